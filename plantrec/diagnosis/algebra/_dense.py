"""The dense form of a Fit, for one window of a few hundred unknowns or for a stack of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import (
    VANISHED,
    Linearisation,
    Patches,
    apply,
    diagonals,
    each_row,
    most_tied,
    padded,
    row_index,
    rows_of,
)
from plantrec.diagnosis.algebra._rank import TRACE_TOLERANCE
from plantrec.diagnosis.algebra._stacks import invert_stacked, normal_matrices, sandwiched
from plantrec.diagnosis.algebra._structure import Structure

_WORST_CONDITION = 1e8  # of normal equations, which then still leave eight digits
_LEAST_REDUNDANCY = 1e-8  # W σ² of a checked meter, below which normal equations have lost its digits
_MOST_ROUNDING = 1e-11  # W σ² of an unchecked meter
_BLIND_PROBES = 3  # random directions, which stand for all that no meter sees


@dataclass(frozen=True, eq=False)
class Directions:
    """The moves that keep the equations and that the meters see, and what they do to the meters and the outputs."""

    response: Floats  # (rows, meters, directions); 0 for a meter that is not `used`
    basis: Floats  # (rows, outputs, directions)
    observable: Flags  # (rows, outputs)
    used: Flags  # (meters,)
    redundant: Flags  # (meters,)
    blind: Floats  # (outputs, directions that no meter sees)

    @classmethod
    def of(cls, model: Linearisation, used: Flags) -> Self:
        structure = Structure(model.equations.dense(), model.meters.dense()[used], model.scale)
        outputs = model.outputs.dense()
        finite = np.isfinite(outputs).all(axis=1)
        outputs[~finite] = 0
        response = np.zeros((len(used), structure.seen.shape[1]))
        redundant = np.zeros(len(used), dtype=bool)
        response[used] = structure.response
        redundant[used] = structure.redundant
        observable = structure.observable(outputs) & finite
        scaled = outputs * structure.scale
        basis = scaled @ structure.seen
        blind = scaled @ structure.blind
        return cls(response[None], basis[None], observable[None], used, redundant, blind)

    def take(self, rows: Indices) -> Self:
        return replace(
            self,
            response=rows_of(self.response, rows),
            basis=rows_of(self.basis, rows),
            observable=rows_of(self.observable, rows),
        )


@dataclass(frozen=True, eq=False)
class _Solved:
    matrix: Floats  # W
    gain: Floats
    variance: Floats
    dof: Indices
    needed: Flags  # the missing readings without which a direction is lost

    def take(self, rows: Indices) -> Self:
        return type(self)(
            matrix=rows_of(self.matrix, rows),
            gain=rows_of(self.gain, rows),
            variance=rows_of(self.variance, rows),
            dof=rows_of(self.dof, rows),
            needed=rows_of(self.needed, rows),
        )


@dataclass(frozen=True, eq=False)
class StoredColumns:
    matrix: Floats

    def columns(self, rows: Indices, meters: Indices) -> Floats:
        return np.asarray(self.matrix[row_index(self.matrix, rows), meters])


class DenseFit:
    """A `Fit`. Least squares is solved with all the meters of `directions`, and those `missing` in a row are then
    taken out by rank-one updates; so `sigma` is finite for them too. Rows with the same sigmas share the first step.
    """

    gains_are_whole = True

    def __init__(self, directions: Directions, sigma: Floats, missing: Flags | None = None) -> None:
        self._directions = directions
        if (sigma == sigma[:1]).all():
            sigma = sigma[:1]
        self._sigma = np.where(directions.used, sigma, np.inf)
        self._missing = missing if missing is not None and missing.any() else None

    @cached_property
    def sigma(self) -> Floats:
        return self._sigma if self._missing is None else np.where(self._missing, np.inf, self._sigma)

    @cached_property
    def precision(self) -> Floats:
        return np.array(diagonals(self._solved.matrix))

    @property
    def dof(self) -> Indices:
        return self._solved.dof

    @property
    def variance(self) -> Floats:
        return self._solved.variance

    @cached_property
    def alike(self) -> Indices:
        if not self.precision.size:
            return np.zeros(self.precision.shape, dtype=int)
        lengths = np.sqrt(np.where(self.precision > 0, self.precision, np.inf) * (1 - VANISHED))
        parallel = np.abs(self._solved.matrix) >= lengths[:, :, None] * lengths[:, None, :]
        return np.where(self.precision > 0, parallel.argmax(axis=2), -1)

    @property
    def blind(self) -> Floats:
        blind = self._directions.blind
        return np.asarray(blind @ np.random.default_rng(0).standard_normal((blind.shape[1], _BLIND_PROBES)))

    @property
    def sound(self) -> Flags:
        """Whether each row's figures can be believed. A stack takes its structure from one row, and loses digits."""
        directions = self._directions
        matrix, _, variance = self._with_all
        redundancy = diagonals(matrix) * np.where(directions.used, self._sigma, 0) ** 2
        least = _LEAST_REDUNDANCY if len(matrix) > 1 else 0.0
        as_expected = np.where(directions.redundant, redundancy > least, np.abs(redundancy) < _MOST_ROUNDING)
        return np.asarray(as_expected.all(axis=1) & np.isfinite(variance).all(axis=1))

    @property
    def loses_directions(self) -> Flags:
        """The rows whose missing readings leave a value undetermined."""
        return np.asarray(self._solved.needed.any(axis=1))

    def pull(self, gaps: Floats) -> Floats:
        return apply(self._solved.matrix, gaps)

    def moves(self, gaps: Floats) -> Floats:
        return apply(self._solved.gain, gaps)

    def columns(self, rows: Indices, meters: Indices) -> Floats:
        return self.kept().columns(rows, meters)

    def gains(self, row: int, outputs: Indices) -> Floats:
        gain = self._solved.gain
        return np.asarray(gain[row % len(gain), outputs])

    def passed_on(self, variances: Floats) -> Floats:
        return apply(self._solved.gain**2, variances)

    def variance_under(self, weights: Floats) -> Floats:
        if len(weights) == 1:
            return self._variance_alone(weights)
        read = np.isfinite(self.sigma)
        inverse = np.where(read, weights, self._solved.needed) / self._sigma**2
        covariance = _covariances(self._directions.response, inverse)
        variance = np.maximum(sandwiched(self._directions.basis, covariance), 0)
        for row in np.flatnonzero(np.isnan(covariance).any(axis=(1, 2))):
            variance[row] = self.take(np.array([row]))._variance_alone(weights[[row]])[0]
        return np.where(np.isnan(self.variance), np.nan, variance)

    def widened(self, variances: Floats) -> "DenseFit":
        if not variances.any():
            return self
        return DenseFit(self._directions, np.sqrt(self._sigma**2 + variances), self._missing)

    def take(self, rows: Indices) -> "DenseFit":
        missing = None if self._missing is None else rows_of(self._missing, rows)
        part = DenseFit(self._directions.take(rows), rows_of(self._sigma, rows), missing)
        if "_solved" in vars(self):  # it is cached, so the part need not solve again
            part._solved = self._solved.take(rows)
        return part

    def strongest_nearby(self, strength: Floats) -> Floats:
        return np.broadcast_to(strength.max(axis=1, keepdims=True), strength.shape)

    def neighbours(self, row: int, meter: int, count: int) -> Indices:
        column = self.columns(np.array([row]), np.array([meter]))[0]
        return most_tied(column, self.precision[row % len(self.precision)], meter, count)

    def precision_among(self, row: int, meters: Indices) -> Floats:
        matrix = self._solved.matrix
        return np.asarray(matrix[row % len(matrix)][np.ix_(meters, meters)])

    def patches(self, rows: Indices, members: Sequence[Indices]) -> Patches:
        matrix, gain = self._solved.matrix, self._solved.gain
        meters = padded(members)
        real = meters >= 0
        precision = matrix[row_index(matrix, rows)[:, None, None], meters[:, :, None], meters[:, None, :]]
        by_meter = gain.transpose(0, 2, 1)
        gain = by_meter[row_index(gain, rows)[:, None], meters].transpose(0, 2, 1)
        both = real[:, :, None] & real[:, None, :]
        return Patches(rows, meters, precision * both, self._all_outputs(rows), gain * real[:, None, :])

    def whole(self, rows: Indices) -> Patches:
        meters = np.flatnonzero(self._directions.redundant)
        precision = rows_of(self._solved.matrix, rows)
        gain = rows_of(self._solved.gain, rows)
        if len(meters) < precision.shape[1]:
            precision = precision[:, meters][:, :, meters]
            gain = gain[:, :, meters]
        members = np.broadcast_to(meters, (len(rows), len(meters)))
        return Patches(rows, members, precision, self._all_outputs(rows), gain)

    def kept(self) -> StoredColumns:
        return StoredColumns(self._solved.matrix)

    def _all_outputs(self, rows: Indices) -> Indices:
        count = self._directions.basis.shape[1]
        return np.broadcast_to(np.arange(count), (len(rows), count))

    def _variance_alone(self, weights: Floats) -> Floats:
        dropped = (weights == 0) & self._directions.used
        missing = dropped if self._missing is None else dropped | self._missing
        return DenseFit(self._directions, self._sigma / np.sqrt(np.where(weights > 0, weights, 1)), missing).variance

    @cached_property
    def _with_all(self) -> tuple[Floats, Floats, Floats]:
        """W, G and the outputs' variances, before the missing readings are taken out."""
        directions = self._directions
        inverse = 1 / self._sigma
        if len(directions.response) == len(inverse) == 1:
            return _by_rotations(directions.response[0], directions.basis, inverse[0])
        return _by_normal_equations(directions.response, directions.basis, inverse)

    @cached_property
    def _solved(self) -> _Solved:
        directions = self._directions
        matrix, gain, variance = self._with_all
        if not directions.redundant.all():
            matrix = matrix * np.outer(directions.redundant, directions.redundant)
        dof = np.array([directions.used.sum() - directions.response.shape[2]])
        variance = np.where(directions.observable, variance, np.nan)
        solved = _Solved(matrix, gain, variance, dof, np.zeros((1, len(directions.used)), dtype=bool))
        return solved if self._missing is None else _without(solved, self._missing, self._sigma)


def _by_rotations(response: Floats, basis: Floats, inverse_sigma: Floats) -> tuple[Floats, Floats, Floats]:
    """By QR, which keeps its digits however widely the sigmas differ."""
    used = np.flatnonzero(inverse_sigma)
    rank = response.shape[1]
    whitened = response * inverse_sigma[:, None]
    heavy_first = used[np.argsort(-np.linalg.norm(whitened[used], axis=1))]
    rotation, triangle = np.linalg.qr(whitened[heavy_first], mode="complete")
    rotated = np.zeros((len(used), len(inverse_sigma)))
    rotated[:, heavy_first] = rotation.T * inverse_sigma[heavy_first]
    estimates, checks = np.split(rotated, [rank])
    root = basis @ np.linalg.inv(triangle[:rank])
    return (checks.T @ checks)[None], root @ estimates, np.sum(root**2, axis=2)


def _by_normal_equations(response: Floats, basis: Floats, inverse_sigma: Floats) -> tuple[Floats, Floats, Floats]:
    weights = inverse_sigma**2
    covariance = _covariances(response, weights)
    weighted = response * weights[:, :, None]
    estimates = covariance @ weighted.transpose(0, 2, 1)
    matrix = -weighted @ estimates
    diagonals(matrix)[:] += weights
    return matrix, basis @ estimates, np.maximum(sandwiched(basis, covariance), 0)


def _covariances(response: Floats, weights: Floats) -> Floats:
    """The directions'; NaN for a row in which the weights leave one all but free."""
    normal = normal_matrices(response, weights)
    covariance = invert_stacked(normal)
    inflation = diagonals(normal) * diagonals(covariance)
    covariance[~((inflation > 0) & (inflation < _WORST_CONDITION)).all(axis=1)] = np.nan
    return covariance


def _without(full: _Solved, missing: Flags, sigma: Floats) -> _Solved:
    """Taking a meter out subtracts f fᵀ from W and a fᵀ from G. If nothing checks it, what rests on it is lost."""
    count = len(missing)
    most = int(missing.sum(axis=1).max())
    first = diagonals(full.matrix)
    missing_first = np.argsort(~missing, axis=1, kind="stable")
    f = np.zeros((count, most, missing.shape[1]))
    a = np.zeros((count, most, full.gain.shape[1]))
    lost = np.zeros((count, full.gain.shape[1]), dtype=bool)  # outputs
    needed = np.zeros(missing.shape, dtype=bool)
    for step in range(most):  # each row takes out its next missing meter
        rows = np.flatnonzero(missing.sum(axis=1) > step)
        meters = missing_first[rows, step]
        own = np.arange(len(rows))
        earlier = f[rows, :step, meters][:, None, :]
        column = full.matrix[row_index(full.matrix, rows), meters] - (earlier @ f[rows, :step])[:, 0]
        gain = full.gain[row_index(full.gain, rows), :, meters] - (earlier @ a[rows, :step])[:, 0]
        checked = column[own, meters] > VANISHED * each_row(first, rows)[own, meters]
        root = np.sqrt(np.where(checked, column[own, meters], np.inf))[:, None]
        f[rows, step] = column / root
        a[rows, step] = gain / root
        needed[rows, meters] = ~checked
        share = (gain * each_row(sigma, rows)[own, meters, None]) ** 2
        rests_on_it = share > TRACE_TOLERANCE**2 * each_row(full.variance, rows)
        lost[rows] |= ~checked[:, None] & rests_on_it

    matrix = full.matrix - f.transpose(0, 2, 1) @ f
    still_checked = (diagonals(matrix) > VANISHED * first) & ~missing
    matrix *= still_checked[:, :, None] & still_checked[:, None, :]
    gain = (full.gain - a.transpose(0, 2, 1) @ f) * ~missing[:, None, :]
    variance = np.where(lost, np.nan, full.variance + np.sum(a**2, axis=1))
    dof = full.dof - (missing & ~needed).sum(axis=1)
    return _Solved(matrix, gain, variance, dof, needed)
