"""Correlated meter errors, split into each meter's own part and parts that meters have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError, listing, suggest

_SMALLEST_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation matrix as diag(own²) + common commonᵀ.

    own² is the smallest eigenvalue of each group of linked meters, the largest equal share that leaves the rest a
    covariance. An estimator acts on the own parts, and the common parts are normal. So least squares is exactly
    generalised least squares, and a rejected meter leaves its partners as they would be without it.
    """

    own: Floats  # (meters,)
    common: Floats  # (meters, common parts)

    def of(self, meters: Indices) -> "Correlation":
        """For meters that are correlated with no others."""
        common = self.common[meters]
        return Correlation(self.own[meters], common[:, common.any(axis=0)])


def correlate(meters: Sequence[str], exact: Iterable[str], pairs: Iterable[tuple[str, str, float]]) -> Correlation:
    coefficients = _coefficients(meters, set(exact), pairs)
    own, columns = np.ones(len(meters)), []
    for group in _groups(coefficients):
        matrix = np.array([[coefficients.get((min(i, j), max(i, j)), float(i == j)) for j in group] for i in group])
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < _SMALLEST_EIGENVALUE:
            raise InputError(
                f"the correlations of {listing(meters[i] for i in group)} are impossible together "
                "(their matrix is not positive definite). Weaken them, or add the pairs that they imply."
            )
        own[group] = np.sqrt(values[0])
        columns.append(np.zeros((len(meters), len(group) - 1)))
        columns[-1][group] = vectors[:, 1:] * np.sqrt(values[1:] - values[0])
    return Correlation(own, np.hstack([np.zeros((len(meters), 0)), *columns]))


def _coefficients(
    meters: Sequence[str], exact: set[str], pairs: Iterable[tuple[str, str, float]]
) -> dict[tuple[int, int], float]:
    place = {name: index for index, name in enumerate(meters)}
    found: dict[tuple[int, int], float] = {}
    for first, second, coefficient in pairs:
        for name in (first, second):
            if name not in place:
                raise InputError(f'"{name}" is not a meter.{suggest(name, meters)}')
            if name in exact:
                raise InputError(f'"{name}" is exact, so it has no error to correlate.')
        if first == second:
            raise InputError(f'"{first}" is paired with itself.')
        if not -1 < coefficient < 1:
            raise InputError(f"{first} with {second} must lie strictly between -1 and 1, not {coefficient}.")
        key = min(place[first], place[second]), max(place[first], place[second])
        if found.setdefault(key, coefficient) != coefficient:
            raise InputError(f"{first} with {second} is given twice, as {found[key]} and {coefficient}.")
    return found


def _groups(pairs: Iterable[tuple[int, int]]) -> list[Indices]:
    groups: list[set[int]] = []
    for pair in pairs:
        linked = [group for group in groups if not group.isdisjoint(pair)]
        groups = [group for group in groups if group.isdisjoint(pair)] + [set(pair).union(*linked)]
    return [np.array(sorted(group)) for group in groups]
