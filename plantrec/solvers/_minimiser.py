"""Minimising a window: by Newton's steps in NumPy where `--solver auto` allows and they are safe, and else by IPOPT."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._dense import DenseFit
from plantrec.estimators import LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.solvers._batched import Batch
from plantrec.solvers._linearised import Algebra, Linearised, is_large
from plantrec.solvers._problem import Guess
from plantrec.solvers._solutions import BATCHED, Solutions
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import as_read
from plantrec.solvers._templates import Templates, can_batch, within_own_bounds
from plantrec.solvers._window import Window

_SETTLED = 1e-6  # standard deviations
_ROUGH = 0.3  # how near a step that only gives a start has to come
_CLOSED = 1e-9  # of the size of an equation's terms


class Minimiser:
    """For one part of a plant, in one run. `remembered` may outlive it; see `Templates`."""

    def __init__(self, solver: Solver, *, newton: bool, remembered: dict[Any, Any]) -> None:
        self.solver, self._algebra = solver, Algebra()
        self.templates = Templates(solver, remembered) if newton else None
        self._stack: Batch | None = None
        self._near: tuple[Window, Solutions, list[Batch | None]] | None = None

    @property
    def stacked(self) -> bool:
        """Whether it serves rows side by side. Whatever it declines is then taken up again alone."""
        return self._stack is not None

    def for_stack(self, batch: Batch) -> Self:
        other = copy(self)
        other._stack = batch
        return other

    def near(self, window: Window, solutions: Solutions) -> Self:
        """For further solves of a nonlinear lone row, which start from this solution or close to it."""
        other = copy(self)
        other._near = window, solutions, []
        return other

    @property
    def local(self) -> Self:
        """For the many side solves of a fault search, which need no global search."""
        other = copy(self)
        other.solver = self.solver.local
        return other

    def least_squares(self, window: Window, start: Solutions | None = None) -> Solutions:
        return self.minimise(window, LeastSquares()._loss, start)

    def minimise(
        self,
        window: Window,
        loss: Loss,
        start: Solutions | None = None,
        *,
        rough: bool = False,
        ceiling: Floats | None = None,
    ) -> Solutions:
        """Each row's minimum nearest its start; without one, from the readings.

        A `rough` one only serves as a start. A row whose objective is known to stay above its `ceiling` may be left
        unsolved.
        """
        found = self._by_newton(window, loss, start, _ROUGH if rough else _SETTLED)
        if found is None:
            waiting = np.arange(len(window))
        else:
            found, kept = found
            hopeless = (
                np.zeros(len(window), dtype=bool) if ceiling is None else found.solved & (found.objective > ceiling)
            )
            found = found if rough else found.only(kept)
            waiting = np.flatnonzero(~found.solved & ~hopeless)
            if self.stacked and start is None and not window.plant.equations.linear:
                return found
        for row in waiting[:, None]:
            alone = self._by_ipopt(window.take(row), loss, start and start.take(row))
            if found is None:
                found = alone.take(np.zeros(len(window), dtype=int))
            found = found.replacing(row, alone)
        assert found is not None
        return found

    def linearise(self, window: Window, solutions: Solutions, pinned: Indices | None = None) -> Linearised:
        """The outputs that are `pinned` count as equations. That is for a lone row."""
        window = window.centred()
        if self._stack is None:
            return Linearised(window, solutions, self._algebra.fit(window, solutions, pinned))
        directions = self._stack.directions(window.plant, solutions.points)
        missing = directions.used & ~window.measured[:, 0]
        fit = DenseFit(directions, np.where(missing, self._stack.sigma, window.sigma[:, 0]), missing)
        return Linearised(window, solutions, fit)

    def believes(self, linearised: Linearised) -> Flags:
        """Whether each row's algebra holds. A stack shares one structure, which a nonlinear row on a bound has not."""
        fit, solutions = linearised.fit, linearised.solutions
        if not (self.stacked and isinstance(fit, DenseFit)):
            return solutions.solved
        if linearised.window.plant.equations.linear:
            return np.asarray(solutions.solved & fit.sound)
        return np.asarray(solutions.solved & fit.sound & (solutions.routes == BATCHED) & ~fit.loses_directions)

    def _by_ipopt(self, window: Window, loss: Loss, start: Solutions | None) -> Solutions:
        problem = window.problem(0)
        guess = None
        if start is not None:
            guess = problem.guess(start.points[0])
            if start.hidden is not None and len(start.hidden) == len(guess.hidden):
                guess = Guess(guess.points, start.hidden)
            elif window.replicates is not None and (offset := problem.systematic > 0).any():
                # From the centres to the replicates: each offset takes up its meter's adjustment.
                gaps = np.nan_to_num(window.readings - start.values[:, :, problem.equations.meters])[0, 0]
                problem.split(guess.hidden)[1][:] = (gaps / (problem.systematic * problem.correlation.own))[offset]
        found = self.solver.minimise(problem, loss, guess)
        if found.converged and len(window.links):  # the solver leaves the two ends of a link a rounding error apart
            points = found.guess.points.copy()
            points.ravel()[window.links[:, 1]] = points.ravel()[window.links[:, 0]]
            found = replace(found, guess=Guess(points, found.guess.hidden))
        return Solutions.of(window, found)

    def _by_newton(
        self, window: Window, loss: Loss, start: Solutions | None, tolerance: float
    ) -> tuple[Solutions, Flags] | None:
        """The minima without the bounds, and the rows in which they keep them; or None, if this way does not apply."""
        if self.templates is None or not (self.stacked or within_own_bounds(window).all()):
            return None
        if batch := self._batch(window, start):
            return batch.solutions(window, loss, start, tolerance)
        simple = not (window.stand_ins or window.replicates or window.plant.equations.shared)
        if (
            simple
            and window.plant.equations.linear
            and len(window) == 1
            and (is_large(window) or not can_batch(window))
        ):
            return self._by_sparse_newton(window, loss, start, tolerance)
        return None

    def _batch(self, window: Window, start: Solutions | None) -> Batch | None:
        if self._stack or not (self.templates and can_batch(window)):
            return self._stack
        if window.plant.equations.linear:
            return self.templates.linear(window)
        if self._near and start is not None:
            around, solutions, made = self._near
            if not made:
                made.append(self.templates.at(around, solutions))
            return made[0]
        return self.templates.at_own_values(window) if len(window) == 1 else None

    def _by_sparse_newton(
        self, window: Window, loss: Loss, start: Solutions | None, tolerance: float
    ) -> tuple[Solutions, Flags] | None:
        from plantrec.solvers._sparse_newton import minimise_linear

        first = start or _cold_start(window)
        points, scale = first.points[0], first.scale[0]
        reduction = self._algebra.reduction(window, points, scale, constant=True)
        found = minimise_linear(window, reduction, loss, points, scale, tolerance / 10, warm=start is not None)
        if found is None:
            return None
        values, slopes = window.evaluate(found[None])
        solutions = Solutions.at(window, loss, found[None], scale[None], values)
        return solutions, np.array([_obeys(window, found, scale, values[0], slopes[0])])


def _cold_start(window: Window) -> Solutions:
    """For a linear window any point will do, so the first period's readings serve for all."""
    point = as_read(window.some([0]).problem(0).systems[0], window.readings[0, 0])[0]
    points = np.where(window.held[0], window.bounds[0][0], np.tile(point, (window.periods, 1)))
    points.ravel()[window.links[:, 1]] = points.ravel()[window.links[:, 0]]
    return Solutions.near(window, points[None])


def _obeys(window: Window, points: Floats, scale: Floats, values: Floats, slopes: Floats) -> bool:
    """Whether one row keeps its bounds and all its conditions, those that were left out as dependent too."""
    equations, (lower, upper) = window.plant.equations, window.bounds
    sizes = np.zeros(values.shape)
    np.add.at(sizes.T, equations.rows, (np.abs(slopes) * (np.abs(points) + scale)[:, equations.columns]).T)
    excess = np.nan_to_num(values[:, equations.conditions] - window.targets[0])
    holds = np.where(equations.equality, np.abs(excess) <= _CLOSED * sizes[:, equations.conditions], excess <= 0)
    return bool(holds.all() and np.all((points >= lower[0]) & (points <= upper[0])))
