"""The conditions and bounds of one period, and the model evaluated at a point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.model._equations import Equations, State

_TOLERANCE = 1e-9  # of the size of an equation's terms


@dataclass(frozen=True, eq=False)
class System:
    """An exact reading holds its variable through equal bounds. A condition with a NaN target does not apply."""

    equations: Equations
    state: State
    lower: Floats
    upper: Floats
    target: Floats

    @classmethod
    def of(cls, equations: Equations, state: State, readings: Floats) -> Self:
        lower, upper = state.lower.copy(), state.upper.copy()
        for meter in equations.inventory.holders:
            if not np.isnan(readings[meter]):
                lower[equations.direct[meter]] = upper[equations.direct[meter]] = readings[meter]
        conditions = equations.inventory.conditions
        target = [0.0 if condition.meter is None else readings[condition.meter] for condition in conditions]
        return cls(equations, state, lower, upper, np.where(state.dropped, np.nan, target))

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """The same for systems whose linear equations have the same slopes."""
        return self.held.tobytes(), self.applies.tobytes(), self.state.inputs.tobytes()

    @cached_property
    def held(self) -> Flags:
        return np.asarray(self.lower == self.upper)

    @cached_property
    def movable(self) -> Flags:
        """The period's own variables that are not held."""
        return np.asarray(~self.held & (np.arange(len(self.held)) < self.equations.own))

    @cached_property
    def applies(self) -> Flags:
        return np.asarray(~np.isnan(self.target))

    @cached_property
    def equalities(self) -> Indices:
        return np.flatnonzero(self.applies & self.equations.equality)

    def unbounded(self) -> Self:
        return replace(
            self, lower=np.where(self.held, self.lower, -np.inf), upper=np.where(self.held, self.upper, np.inf)
        )

    def at(self, point: Floats) -> "Local":
        return Local(self, point, *self.equations.evaluate(point, self.state.inputs))


@dataclass(frozen=True, eq=False)
class Local:
    """The stacked functions and their slopes at one point."""

    system: System
    point: Floats
    values: Floats
    slopes: Floats
    input_terms: Floats

    @property
    def measured(self) -> Floats:
        """What each meter would read."""
        return np.asarray(self.values[self.system.equations.meters])

    def jacobian(self, rows: Indices, columns: Flags) -> Floats:
        equations = self.system.equations
        matrix = np.zeros((equations.size, len(self.point)))
        matrix[equations.rows, equations.columns] = self.slopes
        return np.compress(columns, matrix[rows], axis=1)

    def sparse_jacobian(self, rows: Indices, columns: Flags) -> Any:
        from scipy import sparse

        equations = self.system.equations
        matrix = sparse.csr_matrix(
            (self.slopes, (equations.rows, equations.columns)), (equations.size, len(self.point))
        )
        return matrix[rows][:, columns]

    @property
    def at_bound(self) -> Flags:
        system = self.system
        return np.asarray(~system.held & ((self.point == system.lower) | (self.point == system.upper)))

    @cached_property
    def steepness(self) -> Floats:
        """The slopes' magnitudes, with those that are not finite as 0."""
        return np.where(np.isfinite(self.slopes), np.abs(self.slopes), 0.0)

    @cached_property
    def sizes(self) -> Floats:
        """How large each function's terms are, which sets its rounding error."""
        equations = self.system.equations
        terms = np.bincount(equations.rows, self.steepness * np.abs(self.point[equations.columns]), equations.size)
        return np.asarray(terms + np.where(np.isfinite(self.input_terms), self.input_terms, 0.0))

    def reach(self, scale: Floats) -> Floats:
        """How far each function moves when one free unknown moves by its scale."""
        equations, reach = self.system.equations, np.zeros(len(self.values))
        np.maximum.at(reach, equations.rows, self.steepness * np.where(self.system.held, 0, scale)[equations.columns])
        return reach

    @cached_property
    def excess(self) -> Floats:
        """By how much each condition is broken; NaN where it cannot be evaluated."""
        system = self.system
        gap = self.values[system.equations.conditions] - system.target
        return np.where(system.applies, np.where(system.equations.equality, gap, np.maximum(gap, 0)), 0.0)

    def tolerance(self, scale: Floats) -> Floats:
        return np.asarray(_TOLERANCE * (self.sizes + 100 * self.reach(scale))[self.system.equations.conditions])

    def broken(self, scale: Floats) -> Flags:
        return ~(np.abs(self.excess) <= self.tolerance(scale))

    def names(self, conditions: Flags) -> list[str]:
        return [self.system.equations.inventory.conditions[row].name for row in np.flatnonzero(conditions)]

    def pressing(self, scale: Floats) -> Flags:
        """The inequalities that hold with nothing to spare."""
        equations = self.system.equations
        return np.asarray(~equations.equality & (self.values[equations.conditions] >= -self.tolerance(scale)))

    def denoised(self, scale: Floats) -> "Local":
        """The same, with 0 for each slope that a move the size of the solver's error would outweigh.

        The slope of F·T in T is such a one when F is 0. Left in, it would make T look observable.
        A slope that is not finite on a bound is taken from just inside.
        """
        system = self.system
        if not system.equations.nonlinear_rows.any():
            return self
        slopes, change = self.slopes, np.zeros(len(self.slopes))
        for draw in np.random.default_rng(0).uniform(0.2, 1, (2, len(scale))):
            step = draw * (1e-7 * scale + 1e-13 * np.abs(self.point))
            moved = np.where(self.point + step <= system.upper, self.point + step, self.point - step)
            nearby = system.at(np.clip(moved, system.lower, system.upper)).slopes
            with np.errstate(invalid="ignore"):
                change = np.fmax(change, np.where(np.isfinite(self.slopes), np.abs(nearby - self.slopes), 0))
            slopes = np.where(np.isfinite(slopes), slopes, nearby)
        return Local(system, self.point, self.values, np.where(np.abs(slopes) <= change, 0, slopes), self.input_terms)
