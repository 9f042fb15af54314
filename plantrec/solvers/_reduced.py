"""The misfit as a function of the parameters alone, for many sets of parameters at once.

It serves to find starts, so it takes each period alone and each meter's centre as one independent reading.
"""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.solvers._problem import Problem

_MOST_INNER_STEPS = 6
_SETTLED = 1e-3  # the relative change of the misfit at which the periods' own variables are near enough
_SLACK = 1e-10  # keeps dependent equations and unseen variables from making a period's matrix singular
_TOWARDS_BOUND = 0.9  # of the way, in one step
_HUGE = 1e100  # beyond this, squares and products overflow


@dataclass(frozen=True, eq=False)
class Members:
    """Sets of parameters, each with its errors in sigmas and their slopes. The first axis runs over the sets."""

    parameters: Floats
    errors: Floats
    slopes: Floats
    misfit: Floats  # χ²; infinite where the model cannot be evaluated

    def __getitem__(self, chosen: Indices | Flags) -> "Members":
        return Members(self.parameters[chosen], self.errors[chosen], self.slopes[chosen], self.misfit[chosen])

    def take_better(self, places: Indices, rivals: "Members") -> Flags:
        """Put each rival in its place if it fits better, and say which did."""
        better = rivals.misfit < self.misfit[places]
        for name in ("parameters", "errors", "slopes", "misfit"):
            getattr(self, name)[places[better]] = getattr(rivals, name)[better]
        return np.asarray(better)


class Reduced:
    """Of the chosen periods. Their own variables are reconciled by Gauss-Newton steps from `points`."""

    def __init__(self, problem: Problem, points: Floats, scale: Floats, chosen: Indices) -> None:
        equations = problem.equations
        systems = [problem.systems[index] for index in chosen]
        periods = [problem.periods[index] for index in chosen]
        self._problem, self._points = problem, points[chosen]
        movable = np.array([system.movable for system in systems])
        self._columns = np.flatnonzero(movable.any(axis=0))
        self._scale = (scale[chosen] * movable)[:, self._columns]
        self._lower = np.array([system.lower[self._columns] for system in systems])
        self._upper = np.array([system.upper[self._columns] for system in systems])
        self._inputs = np.array([system.state.inputs for system in systems])
        self._applies = np.array([system.applies & equations.equality for system in systems])
        self._meters = np.flatnonzero(np.any([period.measured for period in periods], axis=0))
        sigma = np.array([np.where(period.measured, period.centre_sigma, np.inf) for period in periods])
        self._sharpness = 1 / sigma[:, self._meters]
        self._readings = np.nan_to_num([period.centre[self._meters] for period in periods])
        self._targets = np.nan_to_num([system.target for system in systems])
        self._prior_weight = np.sqrt(len(chosen) / len(problem.periods)) / problem.state.prior_sigma
        self._is_straight = not equations.nonlinear_columns[self._columns].any()

    def at(self, parameters: Floats) -> Members:
        own, columns = self._problem.equations.own, self._columns
        points = np.tile(self._points, (len(parameters), 1, 1))
        points[:, :, own:] = parameters[:, None, :]
        earlier = np.full(len(parameters), np.nan)
        for _ in range(1 if self._is_straight else _MOST_INNER_STEPS):
            steps, errors, slopes = self._reconciled(points)
            misfit = np.nan_to_num((errors**2).sum(axis=1), nan=np.inf, posinf=np.inf)
            unsettled = np.isfinite(misfit) & ~(np.abs(misfit - earlier) <= _SETTLED * misfit)
            if not unsettled.any():
                break
            worse, earlier = np.fmax(misfit, earlier), misfit
            misfit = np.where(unsettled, worse, misfit)
            room = (_TOWARDS_BOUND * (bound - points[:, :, columns]) for bound in (self._lower, self._upper))
            points[:, :, columns] += np.clip(steps * self._scale, *room)
        prior_errors = np.nan_to_num(parameters - self._problem.state.prior) * self._prior_weight
        prior_slopes = np.tile(np.diag(self._prior_weight), (len(parameters), 1, 1))
        errors, slopes = np.hstack([errors, prior_errors]), np.hstack([slopes, prior_slopes])
        return Members(parameters.copy(), errors, slopes, misfit + (prior_errors**2).sum(axis=1))

    def _reconciled(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """With the model linearised at the points: the variables' steps, the errors left, and the errors' slopes."""
        equations, count = self._problem.equations, len(self._columns)
        table, sound = self._linearised(points)
        conditions = table[:, :, equations.conditions] * self._applies[:, :, None]
        conditions[..., count] -= self._targets
        reach = np.abs(conditions[..., :count]).max(axis=-1, keepdims=True, initial=0)
        conditions /= np.where(reach > 1 / _HUGE, reach, 1.0)
        meters = table[:, :, equations.meters[self._meters]]
        meters[..., count] -= self._readings
        meters *= self._sharpness[:, :, None]
        # Lagrange's equations for each set and period, with one right-hand side for the gaps and one a parameter.
        normal = meters[..., :count].swapaxes(-1, -2) @ meters
        order = count + len(equations.conditions)
        matrix = np.zeros((*points.shape[:2], order, order))
        matrix[..., :count, :count] = normal[..., :count]
        matrix[..., count:, :count] = conditions[..., :count]
        matrix[..., :count, count:] = conditions[..., :count].swapaxes(-1, -2)
        diagonal = np.arange(order)
        matrix[..., diagonal, diagonal] *= 1 + _SLACK
        matrix[..., diagonal, diagonal] += np.where(diagonal < count, _SLACK**2, -_SLACK)
        answer = np.linalg.solve(matrix, -np.concatenate([normal[..., count:], conditions[..., count:]], axis=-2))
        at_meters = meters[..., count:] + meters[..., :count] @ answer[..., :count, :]
        unmet = np.sqrt(_SLACK) * answer[..., count:, :]  # nearly 0, but for an equation among the parameters alone
        left = np.concatenate([at_meters, unmet], axis=-2).reshape(len(points), -1, 1 + equations.shared)
        sound &= (np.abs(left) < _HUGE).all(axis=(1, 2))
        left[~sound] = np.nan
        return answer[..., :count, 0], left[..., 0], left[..., 1:]

    def _linearised(self, points: Floats) -> tuple[Floats, Flags]:
        """(sets, periods, functions, ·): the variables' scaled slopes, the value, then the parameters' slopes.

        Also which sets could be evaluated. The others are given zeros.
        """
        equations, count = self._problem.equations, len(self._columns)
        if (self._inputs == self._inputs[0]).all():
            flat = equations.evaluate_rows(points.reshape(-1, points.shape[2]), self._inputs[0])
            flat = flat.reshape(*points.shape[:2], -1)
        else:
            pairs = zip(points.swapaxes(0, 1), self._inputs, strict=True)
            flat = np.stack([equations.evaluate_rows(*pair) for pair in pairs], axis=1)
        place = np.full(points.shape[2], -1)
        place[self._columns] = np.arange(count)
        place[equations.own :] = count + 1 + np.arange(equations.shared)
        functions = len(equations.conditions) + len(equations.meters)
        entries = np.flatnonzero((place[equations.columns] >= 0) & (equations.rows < functions))
        slopes = flat[..., equations.size + entries]
        table = np.zeros((*points.shape[:2], functions, count + 1 + equations.shared))
        # x^b has no slope in b at x = 0, though it is 0 for every b.
        table[:, :, equations.rows[entries], place[equations.columns[entries]]] = np.where(np.isnan(slopes), 0, slopes)
        table[..., :count] *= self._scale[:, None, :]
        table[..., count] = flat[..., :functions]
        sound = (np.abs(table) < _HUGE).all(axis=(1, 2, 3))
        table[~sound] = 0
        return table, np.asarray(sound)
