"""All sets of faults, shared out among the explanations that have weight."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from plantrec._arrays import Flags, Indices
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.reconciliation.faults._costs import Explanation

# A rival that costs so much more than the best has no weight in a period, whatever its poor linearisation says.
_HOPELESS = 40.0


@dataclass(frozen=True, eq=False)
class Branch:
    """The sets of faults that hold all of `given` and none of `barred`, weighed at one explanation's answer."""

    explanation: Explanation
    given: Flags
    barred: Flags
    counts: Flags  # for each period: whether this branch is one of its own


def shared_out(kept: list[Explanation], open_members: Flags, period_of: Indices) -> list[Branch]:
    """So that no set of faults is in two branches, of each two the later bars a member of the earlier; unless it
    holds them all, and then the earlier bars one of the later's."""
    in_all = np.all([each.left_out for each in kept], axis=0)
    periods = len(kept[0].costs)
    given = [each.left_out & ~(open_members & in_all) for each in kept]
    barred = [np.zeros(len(period_of), dtype=bool) for _ in kept]
    lowest = kept[0].costs + kept[0].penalty
    counts = [(each.costs + each.penalty < lowest + _HOPELESS) | (periods == 1) for each in kept]
    for earlier, later in combinations(range(len(kept)), 2):
        different = np.unique(period_of[given[earlier] != given[later]])
        counts[later] &= np.isin(np.arange(periods), different)
        for period in different.tolist():
            only_earlier = np.flatnonzero(given[earlier] & ~given[later] & (period_of == period))
            only_later = np.flatnonzero(given[later] & ~given[earlier] & (period_of == period))
            if barred[later][only_earlier].any() or barred[earlier][only_later].any():
                continue
            if len(only_earlier):
                barred[later][_largest_fault(kept[earlier], only_earlier)] = True
            else:
                barred[earlier][_largest_fault(kept[later], only_later)] = True
    return [Branch(*parts) for parts in zip(kept, given, barred, counts, strict=True)]


def _largest_fault(explanation: Explanation, meters: Indices) -> int:
    assert explanation.linearised
    return int(meters[np.argmax(explanation.linearised.z[0, meters])])


def beliefs_in(branch: Branch, beliefs: Beliefs) -> Beliefs:
    """For the faults that the branch leaves open."""
    return beliefs.excluding((branch.given | branch.barred)[None])
