"""Solved periods, linearised and handed to the diagnosis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._elimination import Evidence
from plantrec.diagnosis._fit import Fit, Noise, SharedFit
from plantrec.diagnosis.algebra._structure import Structure
from plantrec.measurements._correlation import Correlation
from plantrec.measurements._periods import Period
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._system import Local


@dataclass(frozen=True, eq=False)
class Weighting:
    """Which meters count, and the covariance of those that do."""

    used: Flags
    noise: Noise


def stated_weighting(period: Period, correlation: Correlation) -> Weighting:
    used, sigma = period.measured, period.centre_sigma
    return Weighting(used, Noise((sigma * correlation.own)[used], correlation.root(sigma)[used]))


class Linear:
    """One period at its solution. With `limited`, the bounds and inequalities it rests on count as equations."""

    def __init__(self, local: Local, scale: Floats, weighting: Weighting, *, limited: bool = False) -> None:
        system, equations = local.system, local.system.equations
        self.local, self.scale, self.weighting, self.used = local.denoised(scale), scale, weighting, weighting.used
        self.free = system.movable | (np.arange(len(scale)) >= equations.own)
        self.at_bound = local.at_bound
        self.pressing = np.flatnonzero(local.pressing(scale))
        rows = np.concatenate([system.equalities, self.pressing]) if limited else system.equalities
        # A linear model's algebra is the same at every point, so consecutive periods most often share it.
        noise, memo = weighting.noise, system.state.memo
        key = equations, system.key, self.used.tobytes(), noise.own.tobytes(), noise.common.tobytes()
        if limited or not equations.linear:
            self.fit = self._fit(rows, noise, limited)
        elif memo.get("fit key") == key:
            self.fit = memo["fit"]
        else:
            self.fit = self._fit(rows, noise, limited)
            memo |= {"fit key": key, "fit": self.fit}

    def _fit(self, rows: Indices, noise: Noise, limited: bool) -> Fit:
        system, equations, scale = self.local.system, self.local.system.equations, self.scale
        pinned = (system.held | (self.at_bound & limited))[self.free]
        jacobian = self.local.jacobian(np.concatenate([rows, equations.meters[self.used]]), self.free)
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError("a slope is not finite")
        constraints = np.vstack([jacobian[: len(rows)], np.eye(len(pinned))[pinned]])
        structure = Structure(constraints, jacobian[len(rows) :], scale[self.free], equations.shared)
        return Fit(structure, noise)

    @cached_property
    def outputs(self) -> Floats:
        """The gradients of the unknowns, of what the meters measure, and of the results, in that order."""
        equations = self.local.system.equations
        functions = self.local.jacobian(np.concatenate([equations.meters, equations.results]), self.free)
        return np.vstack([np.eye(len(self.free))[:, self.free], functions])

    def spread_out(self, values: Floats, fill: float = np.nan) -> Floats:
        """Values for the meters in use, as values for all meters."""
        spread = np.full(len(self.used), fill, dtype=float)
        spread[self.used] = values
        return spread


class Linearised:
    """All periods of a solved problem. The solution was found without the meters in `left_out`, but they count here."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        weightings: Sequence[Weighting] | None = None,
        *,
        limited: bool = False,
        left_out: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.problem, self.solution, self.left_out = problem, solution, left_out or [()] * len(problem.periods)
        weightings = weightings or [stated_weighting(period, problem.correlation) for period in problem.periods]
        parts = zip(problem.systems, solution.guess.points, solution.scale, weightings, strict=True)
        self.periods = [
            Linear(system.at(point), scale, weighting, limited=limited) for system, point, scale, weighting in parts
        ]
        self.shared = SharedFit([period.fit for period in self.periods], problem.state.prior_sigma)
        self._evidence: dict[int, Evidence] = {}

    def adjustments(self, index: int) -> Floats:
        """Reading minus reconciled value, for the meters in use."""
        return np.compress(self.periods[index].used, self.problem.periods[index].centre - self.solution.measured[index])

    def imbalances(self, index: int) -> Floats:
        return np.asarray(self.periods[index].fit.checks @ self.adjustments(index))

    def fitted(self, index: int) -> Flags:
        """Which of the meters in use the solution took into account."""
        return ~np.isin(np.flatnonzero(self.periods[index].used), self.left_out[index])

    def spread(self, index: int) -> tuple[Floats, Floats]:
        """The outputs' gradients and standard deviations. An output without a finite gradient has none."""
        linear = self.periods[index]
        finite = np.isfinite(linear.outputs.sum(axis=1))
        outputs = np.where(finite[:, None], linear.outputs, 0.0)
        return outputs, np.where(finite, self.shared.spread(linear.fit, outputs), np.nan)

    def evidence(self, index: int) -> Evidence:
        if index not in self._evidence:
            self._evidence[index] = self._weigh(index)
        return self._evidence[index]

    def _weigh(self, index: int) -> Evidence:
        linear, adjustments = self.periods[index], self.adjustments(index)
        checks, precision = linear.fit.checks, self.shared.precision(linear.fit)
        # The parameters have answered the readings that were fitted, and would still give way to the others.
        fitted = self.fitted(index)
        pull = checks.T @ (checks @ (adjustments * fitted)) + precision @ (adjustments * ~fitted)
        return Evidence.of(precision, pull * (np.diag(precision) > 0))

    @cached_property
    def tie_break(self) -> Indices:
        """Each meter's place in the alphabet."""
        return np.argsort(np.argsort(np.array(list(self.problem.equations.inventory.meters), dtype=str)))

    @property
    def limits_bind(self) -> bool:
        """Whether a bound or an inequality has raised the least-squares objective."""
        if not any(period.at_bound.any() or len(period.pressing) for period in self.periods):
            return False
        own = self.problem.equations.own
        unlimited = sum(float(np.sum(self.imbalances(index) ** 2)) for index in range(len(self.periods)))
        raised = 2 * self.solution.costs.sum() > unlimited * (1 + 1e-9) + 1e-6
        return bool(raised or self.periods[0].at_bound[own:].any())
