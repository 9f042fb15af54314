"""The posterior of a nonlinear window whose likely explanations lie far apart.

A linearisation holds only near its own point. So each rival explanation is solved and weighed at its own answer, and
the results are mixed; the linearisations never are. In a window of several periods, each period's rivals are tried in
the same solves, and mixed by that period's own weights.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import scores
from plantrec.diagnosis.faults._elimination import Elimination
from plantrec.diagnosis.faults._posterior import weigh
from plantrec.reconciliation.faults._bends import bends
from plantrec.reconciliation.faults._branches import Branch, shared_out
from plantrec.reconciliation.faults._costs import Explanation
from plantrec.reconciliation.faults._explanations import Explanations
from plantrec.reconciliation.faults._search import SAME_DIGITS, behind_stopped_flows, eliminated, leads
from plantrec.solvers._linearised import Linearised

WORTH_A_FAULT = 2.5  # a meter's statistic
_LIKE_THE_MEMBER = 0.5  # of a member's squared statistic: a meter that reaches this may be its rival on the curve
_LIKE_ACROSS_PERIODS = 0.8  # the same where one poor rival would spoil the solve for other periods
_CLOSE = 25.0  # in χ²: or one that comes this close
_HARDLY_CARRIED = 1e-3  # of a fault: a rival in another period that is expected to carry less is passed over
_MOST_RIVALS = 10  # in a period, in a round
_MOST_LOOK_ALIKES = 40  # beyond those, in a lone period
_AS_GOOD_AS_FREE = 1e6  # times the variance with which the other meters know a fault
_FEW_FAULTS = 2  # with no more in a lone period, there is time for all their rivals
_FAR = 100  # standard deviations of a reading
_NO_METER = -1
_MOST_SPLITS = 6  # each costs two solves of the whole window
_MOST_ROUNDS = 3
_FEW_METERS = 12  # so few are each tried as the one fault
_MOST_MEMBERS = 12  # in a period: beyond these, faults are weighed in the linear model


def branches(tried: Explanations) -> list[Branch]:
    """Solve the best explanation's rivals, and share out all sets of faults among those that have weight."""
    window = tried.window
    best = tried.best()
    assert best
    if window.periods == 1 and best.left_out.any():
        _try_distant_rivals(tried, best)
    for _ in range(_MOST_ROUNDS):
        best = tried.best()
        assert best
        may_hide = best.left_out.any() or best.trickles.any()
        if may_hide and window.periods == 1 and not window.plant.equations.linear:
            tried.attempt_running(behind_stopped_flows(best), best)
        rivals, open_members = _rivals(tried, best)
        variants = _together(best.left_out, rivals, window.period_of)
        tried.attempt(variants, best)
        if window.periods > 1:
            variants = _with_failures_halved(tried, best, variants)
            solved = [each for each in map(tried.get, [best.left_out, *variants]) if each]
            tried.attempt([tried.cheapest_of_each_period(solved)], best)
        if tried.best() is best:
            break
    if window.periods == 1:
        _retry_poor_look_alikes(tried)
        kept = tried.within_reach()
    else:
        kept = [best, *(each for each in map(tried.get, variants) if each and tried.look_at(each))]
    return shared_out(kept, open_members, window.period_of)


def _try_distant_rivals(tried: Explanations, best: Explanation) -> None:
    """Those that the best answer's own linearisation may not show."""
    possible = np.isfinite(tried.beliefs.log_odds[0]) & np.isfinite(tried.window.flat_sigma[0])
    if possible.sum() <= _FEW_METERS:
        sets = list(np.eye(len(possible), dtype=bool)[possible])
    elif best.left_out.sum() <= _FEW_FAULTS:
        plain = tried.plain
        sets = [*leads(tried.at_the_readings), *leads(plain.linearised if plain else None)]
    else:
        return
    tried.attempt([each for each in sets if possible[each].all()], best)


def _retry_poor_look_alikes(tried: Explanations) -> None:
    """A look-alike that fits far worse than the meter it stands for may be in a false minimum. The linear model's
    answer for it is a start on the right side."""
    best = tried.best()
    assert best
    linearised = best.linearised
    assert linearised
    if tried.window.plant.equations.linear or best.left_out.sum() > _FEW_FAULTS:
        return
    alike = linearised.fit.alike[0]
    for member in np.flatnonzero(best.left_out).tolist():
        for other, faults in _swaps(tried, best, member):
            rival = tried.get(_swapped(best.left_out, member, other))
            if other == _NO_METER or alike[other] != alike[member] or rival is None:
                continue
            is_poor = 2 * (rival.solutions.objective[0] - best.solutions.objective[0]) > _CLOSE
            start = linearised.answer_less(faults[None])
            lower, upper = tried.window.bounds
            if is_poor and np.all((start >= lower) & (start <= upper) | ~tried.window.plant.equations.streams):
                tried.attempt_again(rival.left_out, best.solutions.starting_at(np.clip(start, lower, upper)))


def _rivals(tried: Explanations, best: Explanation) -> tuple[dict[int, list[Flags]], Flags]:
    """For each period, the sets to solve in the place of the best one; and the members whose rivals are left to the
    linear model, since they are near or lie in other periods."""
    linearised = best.linearised
    assert linearised
    period_of = tried.window.period_of
    found: dict[int, list[Flags]] = {}
    open_members = np.zeros(len(period_of), dtype=bool)
    members = np.flatnonzero(best.left_out)
    most = _MOST_LOOK_ALIKES if tried.window.periods == 1 and len(members) <= _FEW_FAULTS else _MOST_RIVALS
    swaps = [(member, _swaps(tried, best, member)) for member in members.tolist()]
    expected = cache(lambda: weigh(linearised.fit, linearised.gaps, tried.beliefs, linearised.limits_in_force).mean[0])
    for member, swapped in swaps:
        period = int(period_of[member])
        room = most - len(found.get(period, ()))
        others = [(other, faults) for other, faults in swapped if other == _NO_METER or period_of[other] == period]
        elsewhere = [(other, faults) for other, faults in swapped if other != _NO_METER and period_of[other] != period]
        local = all(abs(expected()[other]) < _HARDLY_CARRIED * abs(faults[other]) for other, faults in elsewhere)
        # Once one rival has a branch of its own, the member is taken as given in this one. So all need theirs.
        has_a_rival = bool(others) and _is_cleared_by_a_rival(tried, member)
        bent = (bends(linearised, faults[None])[0, period] for _, faults in others)
        if local and room > 0 and (has_a_rival or any(bent)):
            found.setdefault(period, []).extend(_swapped(best.left_out, member, other) for other, _ in others[:room])
        elif swapped and not has_a_rival:
            open_members[member] = True
    for member, other in _rivals_of_runaways(tried, best):
        found.setdefault(int(period_of[member]), []).append(_swapped(best.left_out, member, other))
    for meter in _additions(tried, best):
        found.setdefault(int(period_of[meter]), []).append(_swapped(best.left_out, _NO_METER, meter))
    if tried.window.periods == 1 and (further := eliminated(linearised, tried)).any():
        found.setdefault(0, []).append(further)
    return found, open_members


def _rivals_of_runaways(tried: Explanations, best: Explanation) -> Iterator[tuple[int, int]]:
    """Each member whose value has run off, with each look-alike in its period. No statistic there would show those."""
    linearised = best.linearised
    assert linearised
    alike = linearised.fit.alike[0]
    period_of = tried.window.period_of
    candidates = np.isfinite(tried.beliefs.log_odds[0]) & ~best.left_out & (alike >= 0)
    is_far = np.abs(linearised.gaps[0]) > _FAR * linearised.fit.sigma[0]
    for member in np.flatnonzero(best.left_out & is_far & (linearised.z[0] < WORTH_A_FAULT)).tolist():
        others = np.flatnonzero(candidates & (alike == alike[member]) & (period_of == period_of[member]))
        yield from ((member, other) for other in others[:_MOST_RIVALS].tolist())


def _is_cleared_by_a_rival(tried: Explanations, member: int) -> bool:
    """Whether an explanation of a lone period that may have weight takes this meter to be sound."""
    return tried.window.periods == 1 and any(not each.left_out[member] for each in tried.within_reach())


def _swaps(tried: Explanations, best: Explanation, member: int) -> list[tuple[int, Floats]]:
    """The meters that could carry this member's fault in the linear model, the likeliest first, and `_NO_METER` if it
    may be no fault at all; each with the faults that the model then holds."""
    linearised = best.linearised
    assert linearised
    window = tried.window
    state, distant = _without_the_other_faults(linearised, best.left_out, member)
    candidates = np.isfinite(tried.beliefs.log_odds[0]) & ~best.left_out
    squares = scores(state.pull, state.precision) ** 2
    own = squares[member]
    share = _LIKE_THE_MEMBER if window.periods == 1 else _LIKE_ACROSS_PERIODS
    least = max(min(share * own, own - _CLOSE), WORTH_A_FAULT**2)
    others = np.flatnonzero(candidates & (squares > least))
    by_name = window.plant.alphabetical[others % len(window.plant.tags)]
    others = others[np.lexsort((by_name, -np.round(np.log(squares[others]), SAME_DIGITS)))]
    alike = linearised.fit.alike[0]
    others = others[(np.arange(len(others)) < _MOST_RIVALS) | (alike[others] == alike[member])]
    found = [(other, distant + state.biases(other)) for other in others[:_MOST_LOOK_ALIKES].tolist()]
    if own < _CLOSE + WORTH_A_FAULT**2:
        found.append((_NO_METER, distant + state.biases(None)))
    return found


def _without_the_other_faults(linearised: Linearised, left_out: Flags, member: int) -> tuple[Elimination, Floats]:
    """The linear model without the faulty meters near this one; and the faults further off, which keep their sizes."""
    period_of = linearised.window.period_of
    near = np.flatnonzero(left_out & (np.abs(period_of - period_of[member]) <= 1))
    if len(near) > _MOST_MEMBERS:
        near = near[np.isin(near, linearised.fit.neighbours(0, member, _MOST_MEMBERS**2))]
    distant = linearised.gaps[0] * left_out
    distant[near] = 0
    pull = linearised.pull[0]
    if distant.any():
        pull = pull - linearised.fit.pull(distant[None])[0]
    state = Elimination(linearised.fit, 0, pull)
    for other in near[near != member].tolist():
        if state.precision[other] > 0:
            state.leave_out(other)
    return state, distant


def _additions(tried: Explanations, best: Explanation) -> Iterator[int]:
    """The further meters that may be faulty, and whose fault would move the answer along a curve."""
    linearised = best.linearised
    assert linearised
    period_of = tried.window.period_of
    precision = linearised.fit.precision
    left = linearised.fit.widened(_AS_GOOD_AS_FREE * best.left_out / np.where(precision > 0, precision, np.inf))
    faults = linearised.gaps * best.left_out
    pull = left.pull(linearised.gaps - faults)
    statistics = scores(pull, left.precision)[0] * (np.isfinite(tried.beliefs.log_odds[0]) & ~best.left_out)
    counts = np.zeros(tried.window.periods, dtype=int)
    seeks_the_first_fault = tried.window.periods == 1 and not best.left_out.any()
    most = 2 * _MOST_RIVALS if seeks_the_first_fault else _MOST_RIVALS // 2
    order = np.argsort(-statistics, kind="stable")
    for meter in order[statistics[order] > WORTH_A_FAULT].tolist():
        if counts[period_of[meter]] < most:
            counts[period_of[meter]] += 1
            further = np.zeros(faults.shape)
            further[0, meter] = pull[0, meter] / left.precision[0, meter]
            if bends(replace(linearised, fit=left), faults + further)[0, period_of[meter]]:
                yield meter


def _swapped(left_out: Flags, member: int, other: int) -> Flags:
    places = np.arange(len(left_out))
    return np.asarray((left_out & (places != member)) | (places == other))


def _together(best: Flags, rivals: dict[int, list[Flags]], period_of: Indices) -> list[Flags]:
    """The first rival of every period in one set, the second in another, and so on."""
    variants = [best.copy() for _ in range(max(map(len, rivals.values()), default=0))]
    for period, sets in rivals.items():
        here = period_of == period
        for variant, rival in zip(variants, sets, strict=False):
            variant[here] = rival[here]
    return variants


def _with_failures_halved(tried: Explanations, best: Explanation, variants: list[Flags]) -> list[Flags]:
    """Those that were solved. One period's impossible rival fails a whole variant, so its halves are tried too."""
    period_of = tried.window.period_of
    solved = []
    waiting = list(variants)
    splits = 0
    while waiting:
        variant = waiting.pop(0)
        periods = np.unique(period_of[variant != best.left_out])
        found = tried.get(variant)
        if found and tried.look_at(found):
            solved.append(variant)
        elif len(periods) > 1 and splits < _MOST_SPLITS:
            splits += 1
            early = period_of < periods[len(periods) // 2]
            halves = [np.where(early, variant, best.left_out), np.where(early, best.left_out, variant)]
            tried.attempt(halves, best)
            waiting += halves
    return solved
