"""Leaving meters out of a linearised period, one at a time, by rank-one updates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._fit import Noise
from plantrec.diagnosis._thresholds import normal_threshold

VANISHED = 1e-9  # of a meter's first precision: below this, nothing checks it any more
WORTH_LEAVING_OUT = 2.5  # |z|
BEAM = 4


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the balances say against each meter, once the meters in `left_out` are no longer believed.

    With W the `precision` and r the adjustments, `pull` is W r, and a bias on meter i lowers χ² by pull_i² / W_ii.
    """

    precision: Floats
    pull: Floats
    variance: Floats
    factors: Floats  # W is now precision − factors factorsᵀ
    left_out: tuple[int, ...] = ()
    explained: float = 0.0

    @classmethod
    def of(cls, precision: Floats, pull: Floats) -> Self:
        return cls(precision, pull, np.diag(precision).copy(), np.zeros((len(pull), 0)))

    @property
    def checked(self) -> Flags:
        return np.asarray(self.variance > VANISHED * np.diag(self.precision))

    @property
    def z(self) -> Floats:
        """The size of each meter's statistic; 0 for one that nothing checks."""
        return np.asarray(np.abs(self.pull) / np.sqrt(np.where(self.checked, self.variance, np.inf)))

    def without(self, meter: int) -> Self:
        root = np.sqrt(self.variance[meter])
        factor = (self.precision[:, meter] - self.factors @ self.factors[meter]) / root
        score = self.pull[meter] / root
        return type(self)(
            self.precision,
            self.pull - factor * score,
            self.variance - factor**2,
            np.column_stack([self.factors, factor]),
            (*self.left_out, meter),
            self.explained + score**2,
        )

    def alike(self, meter: int) -> Indices:
        """The meters whose fault the balances cannot tell from this one's, itself included."""
        return np.flatnonzero(self.checked & ~self.without(meter).checked)

    def biases(self, meters: Sequence[int], pull: Floats) -> Floats:
        """The biases on these meters that best explain a pull, with nothing left out."""
        index = list(meters)
        size = np.sqrt(np.diag(self.precision)[index])
        block = self.precision[np.ix_(index, index)] / np.outer(size, size)
        return np.asarray(np.linalg.solve(block, pull[index] / size) / size)


def ranked(scores: Floats, tie_break: Indices) -> Indices:
    """Highest first. Scores equal to rounding error go by `tie_break`, so that the order of the meters is moot."""
    return np.lexsort((tie_break, -np.round(np.log1p(scores), 7)))


def alike_pairs(precision: Floats) -> Flags:
    """Which checked meters the balances cannot tell apart; for one period, or a stack of them."""
    variance = np.einsum("...ii->...i", precision)
    return np.asarray(precision**2 >= (1 - VANISHED) * variance[..., :, None] * variance[..., None, :])


def alike_groups(evidence: Evidence) -> list[Indices]:
    """The checked meters, in groups that the balances cannot tell apart."""
    checked = np.flatnonzero(evidence.checked)
    alike = alike_pairs(evidence.precision[np.ix_(checked, checked)])
    first = alike.argmax(axis=1) if len(checked) else checked
    return [checked[first == meter] for meter in np.unique(first)]


def fails(evidence: Evidence) -> bool:
    """Whether any meter fails the measurement test."""
    return bool(evidence.z.max(initial=0) > normal_threshold(int(evidence.checked.sum())))


def eliminate_serially(
    evidence: Evidence, tie_break: Indices, allowed: Callable[[Evidence, int], bool] = lambda *_: True
) -> list[Indices]:
    """Drop the worst allowed meter while it fails the test. Each step gives it, then its look-alikes."""
    groups = []
    while fails(evidence):
        order, threshold = ranked(evidence.z, tie_break), normal_threshold(int(evidence.checked.sum()))
        worst = next((int(meter) for meter in order[evidence.z[order] > threshold] if allowed(evidence, meter)), None)
        if worst is None:
            break
        groups.append(np.array([worst, *np.setdiff1d(evidence.alike(worst), [worst])]))
        evidence = evidence.without(worst)
    return groups


def likeliest_sets(
    evidence: Evidence, noise: Noise, rho: Callable[[Floats], Floats], tie_break: Indices
) -> list[tuple[int, ...]]:
    """Sets of meters to leave out, by a beam search, the lowest Σρ of the linearised answer first."""

    def cost(state: Evidence) -> tuple[float, float, list[int]]:
        errors = noise.times(state.pull[:, None])[:, 0]
        errors[list(state.left_out)] += evidence.biases(state.left_out, evidence.pull)
        errors /= noise.sigma
        size = float(np.log1p(np.abs(errors).sum()))
        return round(float(rho(errors).sum()), 6), round(size, 6), sorted(tie_break[list(state.left_out)])

    found: dict[frozenset[int], tuple[float, float, list[int]]] = {}
    beam = [evidence]
    while beam:
        children = {
            frozenset((*state.left_out, int(meter))): state.without(int(meter))
            for state in beam
            for meter in ranked(state.z, tie_break)[:BEAM]
            if state.z[meter] > WORTH_LEAVING_OUT
        }
        found |= {key: cost(state) for key, state in children.items()}
        best = sorted(children, key=lambda key: (-round(float(np.log1p(children[key].explained)), 9), found[key]))
        beam = [children[key] for key in best[:BEAM]]
    return [tuple(sorted(key)) for key in sorted(found, key=found.__getitem__)]


def rival_shifts(evidence: Evidence, discounted: Sequence[int]) -> list[tuple[Indices, Floats]]:
    """For each discounted meter that has look-alikes: those meters, and how all meters' values shift if one of them
    carries the fault instead (a column for each)."""
    state, blamed = evidence, []
    for meter in discounted:
        if state.checked[meter]:
            state = state.without(meter)
            blamed.append(meter)
    rivals, errors = [], np.zeros(len(evidence.pull))
    errors[blamed] = evidence.biases(blamed, evidence.pull)
    for meter in blamed if (evidence.checked & ~state.checked).sum() > len(blamed) else []:
        others = [other for other in blamed if other != meter]
        state = evidence
        for other in others:
            state = state.without(other)
        alike = np.setdiff1d(state.alike(meter), [meter])
        shifts = np.zeros((len(errors), len(alike)))
        shifts[meter] = errors[meter]
        for column, rival in enumerate(alike):
            carriers = [*others, rival]
            shifts[carriers, column] -= errors[meter] * evidence.biases(carriers, evidence.precision[:, meter])
        if len(alike):
            rivals.append((np.array([meter, *alike]), shifts))
    return rivals
