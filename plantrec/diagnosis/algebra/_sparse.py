"""The sparse form of a Fit, for one window of any size. Imported late, since it needs SciPy.

With C the checks among the meters and S = C V Cᵀ, W = Cᵀ S⁻¹ C − U Uᵀ. The second term is what the unknowns that all
periods share absorb; they are kept out of the elimination, which they would fill.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.algebra._fit import Patches, padded
from plantrec.diagnosis.algebra._fronts import Factor, solve_symmetric
from plantrec.diagnosis.algebra._rank import TRACE_TOLERANCE, decompose
from plantrec.diagnosis.algebra._reduction import Reduction
from plantrec.diagnosis.algebra._slopes import spans

_ABSORBED = 1e-8  # of a meter's precision: if the shared unknowns leave less, nothing checks it
_NUDGE = 1e-3  # small enough for a difference to be a derivative, and far above rounding error
_DROWNED = 1e5  # a ratio of variances: reconciling then takes off all but that share, and as many digits
_ROUNDING = 1e-14
_BLIND_PROBES = 3  # random directions, which stand for all that no meter sees


@dataclass(frozen=True, eq=False)
class _Border:
    """The shared unknowns have the covariance `root` rootᵀ, and nothing sees them move along `blind`."""

    root: Floats
    blind: Floats
    absorbed: Floats  # U


@dataclass(frozen=True, eq=False)
class SolvedColumns:
    """Keeps the checks, and solves again for each column. For a model without shared unknowns."""

    checks: Any
    variances: Floats

    def columns(self, rows: Indices, meters: Indices) -> Floats:
        distinct, place = np.unique(meters, return_inverse=True)
        matrix = self.checks @ sparse.diags(self.variances) @ self.checks.T
        solved = solve_symmetric(matrix, self.checks[:, distinct].toarray())
        return np.asarray((self.checks.T @ solved).T[place])


class SparseFit:
    """A `Fit` with one row."""

    gains_are_whole = False

    def __init__(self, reduction: Reduction, sigma: Floats) -> None:
        self._reduction = reduction
        self._checks = reduction.checks
        self.sigma = np.where(reduction.used, sigma, np.inf)
        self._variances = np.where(reduction.used, sigma[0], 0.0) ** 2

    @cached_property
    def precision(self) -> Floats:
        alone = self._factor.diagonal(self._checks)
        left = alone - np.sum(self._border.absorbed**2, axis=1)
        return np.where(left > _ABSORBED * alone, left, 0.0)[None]

    @property
    def dof(self) -> Indices:
        return np.array([self._checks.shape[0] - self._border.root.shape[1]])

    @cached_property
    def variance(self) -> Floats:
        reduction = self._reduction
        border = self._border
        drift = self._drift(border.blind)
        through_meters = drift - reduction.border_forms @ border.blind
        terms = abs(reduction.border_forms) @ np.abs(border.blind) + np.abs(through_meters)
        steady = np.all(np.abs(drift) <= TRACE_TOLERANCE * terms, axis=1)
        return np.where(reduction.observable & steady, self._raw_variance, np.nan)[None]

    @cached_property
    def alike(self) -> Indices:
        return np.where(self.precision > 0, self._reduction.alike, -1)

    @property
    def blind(self) -> Floats:
        rng = np.random.default_rng(0)
        own = self._reduction.blind
        shared = self._drift(self._border.blind)
        return np.asarray(sum(part @ rng.standard_normal((part.shape[1], _BLIND_PROBES)) for part in (own, shared)))

    def pull(self, gaps: Floats) -> Floats:
        absorbed = self._border.absorbed
        pull = self._checks.T @ self._factor.solve(self._checks @ gaps.T) - absorbed @ (absorbed.T @ gaps.T)
        return np.asarray(pull.T)

    def moves(self, gaps: Floats) -> Floats:
        reduction = self._reduction
        border = self._border
        reconciled = gaps - self._variances * self.pull(gaps)
        shared = -border.root @ (border.absorbed.T @ gaps.T)
        return np.asarray((reduction.forms @ reconciled.T + reduction.border_forms @ shared).T)

    def columns(self, rows: Indices, meters: Indices) -> Floats:
        units = np.zeros((len(meters), len(self._variances)))
        units[np.arange(len(meters)), meters] = 1
        return self.pull(units)

    def gains(self, row: int, outputs: Indices) -> Floats:
        reduction = self._reduction
        border = self._border
        forms = reduction.forms[outputs].toarray()
        through_border = reduction.border_forms[outputs] @ border.root @ border.absorbed.T
        return np.asarray(forms - self.pull(forms * self._variances) - through_border)

    def passed_on(self, variances: Floats) -> Floats:
        """G D Gᵀ is the derivative of the outputs' covariance along D, so one more factorisation gives it."""
        if not variances.any():
            return np.zeros(self.variance.shape)
        step = _NUDGE / max(float(np.max(variances * self.precision)), 1.0)
        return np.asarray(np.maximum(self.widened(step * variances)._raw_variance - self._raw_variance, 0)[None] / step)

    def variance_under(self, weights: Floats) -> Floats:
        reduction = self._reduction.reading(self._reduction.used & (weights[0] > 0))
        return SparseFit(reduction, self.sigma / np.sqrt(np.where(weights > 0, weights, 1))).variance

    def widened(self, variances: Floats) -> "SparseFit":
        return SparseFit(self._reduction, np.sqrt(self.sigma**2 + variances)) if variances.any() else self

    def take(self, rows: Indices) -> "SparseFit":
        return self

    def strongest_nearby(self, strength: Floats) -> Floats:
        checks = self._checks
        meters = np.repeat(np.arange(checks.shape[1]), np.diff(checks.indptr))
        of_checks = np.zeros(checks.shape[0])
        nearby = strength[0].copy()
        np.maximum.at(of_checks, checks.indices, strength[0, meters])
        np.maximum.at(nearby, meters, of_checks[checks.indices])
        return np.asarray(nearby[None])

    def neighbours(self, row: int, meter: int, count: int) -> Indices:
        near = self._reduction.around(meter, count)
        return np.asarray(near[self.precision[0, near] > 0])

    def precision_among(self, row: int, meters: Indices) -> Floats:
        rows, vectors = _columns_of(self._checks, meters)
        absorbed = self._border.absorbed[meters]
        return np.asarray(self._factor.block(rows, vectors) - absorbed @ absorbed.T)

    def patches(self, rows: Indices, members: Sequence[Indices]) -> Patches:
        """A patch's gain leaves out what its faults do to meters outside it, which they are hardly tied to."""
        meters = padded(members)
        blocks = [self.precision_among(0, each) for each in members]
        local = [self._local_gain(each, block) for each, block in zip(members, blocks, strict=True)]
        outputs = padded([moved for moved, _ in local])
        precision = np.zeros((*meters.shape, meters.shape[1]))
        gain = np.zeros((*outputs.shape, meters.shape[1]))
        for patch, (block, (moved, part)) in enumerate(zip(blocks, local, strict=True)):
            precision[patch, : len(block), : len(block)] = block
            gain[patch, : len(moved), : len(block)] = part
        return Patches(rows, meters, precision, outputs, gain)

    def whole(self, rows: Indices) -> Patches:
        return self.patches(rows, [np.flatnonzero(self.precision[0])] * len(rows))

    def kept(self) -> SolvedColumns:
        return SolvedColumns(self._checks, self._variances)

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self._reduction.tree, self._checks @ sparse.diags(self._variances) @ self._checks.T)

    @cached_property
    def _border(self) -> _Border:
        slopes = self._reduction.border_checks
        ties = self._reduction.ties
        count = slopes.shape[1]
        if not count:
            return _Border(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((len(self._variances), 0)))
        information = self._factor.whiten(slopes)
        lengths = np.linalg.norm(information, axis=0)
        scale = np.divide(1, lengths, out=self._reduction.border_scale.copy(), where=lengths > 0)
        # Of the moves that keep the ties, the checks see some and are blind to the rest.
        ties = ties * scale
        _, values, right = decompose(ties / np.linalg.norm(ties, axis=1, keepdims=True), full=len(ties) < count)
        free = right[:, len(values) :]
        _, values, right = decompose(information * scale @ free, full=len(information) < count)
        seen, blind = np.split(free @ right, [len(values)], axis=1)
        root = scale[:, None] * seen / values
        blind = scale[:, None] * np.where(np.abs(blind) > TRACE_TOLERANCE, blind, 0.0)
        return _Border(root, blind, self._checks.T @ self._factor.solve(slopes @ root))

    def _drift(self, directions: Floats) -> Floats:
        """How the reconciled outputs move when the shared unknowns are moved along these directions."""
        reduction = self._reduction
        if not directions.size:
            return np.zeros((reduction.forms.shape[0], directions.shape[1]))
        pull = self._checks.T @ self._factor.solve(reduction.border_checks @ directions)
        return np.asarray(reduction.border_forms @ directions - reduction.forms @ (self._variances[:, None] * pull))

    @cached_property
    def _raw_variance(self) -> Floats:
        """The variance of the readings' sums, less what reconciling takes off, plus what the shared unknowns add."""
        reduction = self._reduction
        ceilings = self._ceilings()
        if np.any(self._variances > 2 * ceilings):
            return SparseFit(reduction, np.minimum(self.sigma, np.sqrt(ceilings)))._raw_variance
        removed = np.zeros(reduction.forms.shape[0])
        in_checks = self._checks @ sparse.diags(self._variances) @ reduction.forms[reduction.compound].T
        removed[reduction.compound] = self._factor.diagonal(in_checks)
        # An output that is one meter's value needs only that meter's precision.
        single = reduction.forms[~reduction.compound]
        alone = self.precision[0] + np.sum(self._border.absorbed**2, axis=1)
        removed[~reduction.compound] = single.power(2) @ (self._variances**2 * alone)
        own = np.maximum(reduction.forms.power(2) @ self._variances - removed, 0)
        return np.asarray(own + np.sum(self._drift(self._border.root) ** 2, axis=1))

    def _ceilings(self) -> Floats:
        """For each meter, a variance at which it tells as good as nothing, since one check alone knows far better.

        A larger one changes no output's variance, but would leave no digits for it.
        """
        ceilings = np.full(len(self._variances), np.inf)
        entries = self._checks.tocoo()
        squares = entries.data**2
        terms = squares * self._variances[entries.col]
        totals = np.bincount(entries.row, terms, entries.shape[0])[entries.row]
        others = np.maximum(totals - terms, _ROUNDING * totals)
        without_shared = ~self._reduction.border_checks.any(axis=1)[entries.row]
        drowned = without_shared & (terms > _DROWNED * others) & (np.bincount(entries.row)[entries.row] > 1)
        np.minimum.at(ceilings, entries.col[drowned], _DROWNED * others[drowned] / squares[drowned])
        return ceilings

    def _local_gain(self, meters: Indices, precision: Floats) -> tuple[Indices, Floats]:
        reduction = self._reduction
        border = self._border
        moved, forms = _columns_of(reduction.forms_by_meter, meters, also=reduction.border_outputs)
        gain = forms @ (np.eye(len(meters)) - self._variances[meters, None] * precision)
        if border.root.size:
            gain -= reduction.border_forms[moved] @ border.root @ border.absorbed[meters].T
        return moved, gain


def _columns_of(matrix: Any, columns: Indices, also: Indices | None = None) -> tuple[Indices, Floats]:
    """Of a matrix that is stored by columns: the rows in which these have entries, and that dense part of it."""
    counts = matrix.indptr[columns + 1] - matrix.indptr[columns]
    entries = spans(matrix.indptr[columns], counts)
    entry_rows = matrix.indices[entries]
    entry_columns = np.repeat(np.arange(len(columns)), counts)
    rows = np.unique(entry_rows if also is None else np.append(entry_rows, also))
    part = np.zeros((len(rows), len(columns)))
    part[np.searchsorted(rows, entry_rows), entry_columns] = matrix.data[entries]
    return rows, part
