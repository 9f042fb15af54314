"""Which rows a `Batch` can serve, and the point at which it is made."""

from dataclasses import replace
from typing import Any

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.estimators import LeastSquares
from plantrec.solvers._batched import Batch
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import scales, start_from_readings
from plantrec.solvers._system import Local
from plantrec.solvers._window import Window

_LARGEST_BATCHED = 400  # unknowns; beyond that, sparse steps are the faster
_WIDEST_SIGMAS = 1e4  # the normal equations square the spread of the weights, so a more uneven plant is left to IPOPT
_LIKE_SIGMAS = 100  # times the first row's, up to which its scales still serve
_FEWEST_CURVED = 50  # unknowns of a nonlinear model; below that, IPOPT costs little
_FEWEST_CURVED_ROWS = 10  # that repay the solve of a typical one
_SIMULATED = 1e-4  # of an equation's terms: how nearly the model's own values must obey it to count as a solution
_MOST_REMEMBERED = 64
_ROUNDING = 1e-12  # what an equation whose terms are all 0 may miss by


def can_batch(window: Window) -> bool:
    """Whether its rows are small lone periods, read once, with independent errors."""
    equations = window.plant.equations
    state = window.state
    parameters_held = (state.lower == state.upper)[equations.own :].all()
    simple = window.periods == 1 and not window.stand_ins and window.replicates is None and window.inputs is None
    return bool(simple and parameters_held and equations.own <= _LARGEST_BATCHED and not equations.large)


def within_own_bounds(window: Window) -> Flags:
    """The rows in which no exact reading contradicts its variable's bounds."""
    lower, upper = window.bounds
    within = (lower >= window.state.lower) & (upper <= window.state.upper)
    return np.broadcast_to(within.all(axis=(1, 2)), len(window))


def typical_row(window: Window) -> Window:
    """Each meter's median reading and sigma. An exact meter counts as read if most rows read it."""
    read = np.isfinite(window.readings[:, 0])
    mostly_read = read.mean(axis=0) > 0.5
    present = window.measured[:, 0].any(axis=0) | mostly_read
    readings = np.where(present, _medians(window.readings[:, 0], read), np.nan)
    sigma = np.where(present, _medians(window.sigma[:, 0], read), 0)
    return replace(window, readings=readings[None, None], sigma=sigma[None, None])


def like_typical(window: Window, typical: Window) -> Indices:
    """The rows that hold the same variables as the typical one, and ask the same of the equations."""
    same_held = (window.held == typical.held).all(axis=(1, 2))
    targets = window.targets
    typical_targets = typical.targets
    same_targets = ((targets == typical_targets) | (np.isnan(targets) & np.isnan(typical_targets))).all(axis=(1, 2))
    return np.flatnonzero(same_held & same_targets & within_own_bounds(window))


class Templates:
    """`remembered` may outlive a run: each of its entries follows from its key alone, so no answer depends on it."""

    def __init__(self, solver: Solver, remembered: dict[Any, Any]) -> None:
        self._solver = solver
        self._remembered = remembered
        self._of_this_run: dict[Any, Batch | None] = {}

    def for_stack(self, typical: Window, rows: int) -> Batch | None:
        """For so many rows that are like this typical one."""
        if not (can_batch(typical) and within_own_bounds(typical)[0]):
            return None
        if typical.plant.equations.linear:
            return self.linear(typical) if rows > 1 else None
        if rows < _FEWEST_CURVED_ROWS:
            return self.at_own_values(typical)
        key = "typical", _as_key(typical.readings, typical.sigma, typical.state.lower, typical.state.inputs)
        if key not in self._of_this_run:
            answer = self._solver.minimise(typical.problem(0), LeastSquares()._loss)
            self._of_this_run[key] = self.at(typical, Solutions.of(typical, answer))
        return self._of_this_run[key]

    def linear(self, window: Window) -> Batch | None:
        """For a linear model, at any point. It serves every meter that any of the rows reads."""
        if len(window) > 1:
            window = typical_row(window)
        system = window.problem(0).systems[0]
        used = window.measured[0, 0]
        sigma = window.sigma[0, 0]
        key = system.key, used.tobytes()
        if key not in self._of_this_run:
            _make_room(self._of_this_run)
            local = system.at(start_from_readings(system, window.readings[0, 0]))
            self._of_this_run[key] = _batch(local, scales(local, np.where(used, sigma, np.nan), used), used, sigma)
        batch = self._of_this_run[key]
        if batch is None:
            return None
        seen = np.linalg.norm(batch.response, axis=1) / sigma[used]
        even = seen.max(initial=0) <= _WIDEST_SIGMAS * seen[seen > 0].min(initial=np.inf)
        alike = np.all(np.abs(np.log(sigma[used] / batch.sigma[used])) < np.log(_LIKE_SIGMAS))
        return batch.serving(system) if even and alike else None

    def at(self, window: Window, solutions: Solutions) -> Batch | None:
        """At one row's solution."""
        if not solutions.solved[0]:
            return None
        local = window.problem(0).systems[0].at(solutions.points[0, 0])
        if local.at_bound.any():
            return None
        return _batch(local, solutions.scale[0, 0], window.measured[0, 0], window.sigma[0, 0])

    def at_own_values(self, window: Window) -> Batch | None:
        """For a large nonlinear model that holds a solution of its equations, as a simulated flowsheet does."""
        equations = window.plant.equations
        state = window.state
        used = window.measured[0, 0]
        if equations.own < _FEWEST_CURVED or np.isnan(state.start).any():
            return None
        system = window.problem(0).systems[0]
        sigma = np.where(used, 4 ** np.round(np.log2(window.sigma[0, 0]) / 2), np.nan)  # rounded, to be met again
        key = system.key, _as_key(sigma, state.start, state.lower, state.upper)
        if key not in self._remembered:
            _make_room(self._remembered)
            local = system.at(state.start)
            solved = np.abs(local.excess) <= _SIMULATED * local.sizes[equations.conditions] + _ROUNDING
            usable = solved[system.target == 0].all()
            self._remembered[key] = _batch(local, scales(local, sigma, used), used, sigma) if usable else None
        batch: Batch | None = self._remembered[key]
        return None if batch is None else batch.serving(system)


def _batch(local: Local, scale: Floats, used: Flags, sigma: Floats) -> Batch | None:
    if not np.isfinite(local.slopes).all():
        return None
    batch = Batch(local, scale, used, sigma)
    return batch if batch.usable else None


def _medians(values: Floats, counted: Flags) -> Floats:
    """Of each column's counted entries; NaN if it has none."""
    ordered = np.sort(np.where(counted, values, np.nan), axis=0)
    counts = counted.sum(axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray((ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2)


def _as_key(*arrays: Floats) -> tuple[bytes, ...]:
    return tuple(array.tobytes() for array in arrays)


def _make_room(cache: dict[Any, Any]) -> None:
    if len(cache) > _MOST_REMEMBERED:
        cache.clear()
