"""The quiet periods of a long run on a linear model, solved and judged all at once.

A period is quiet if it has the usual meters, no likely fault, and no bound within reach. The others are solved singly.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis._elimination import Evidence, alike_groups
from plantrec.diagnosis._fault_sets import log_normal_cdf
from plantrec.diagnosis._few_faults import FewFaults, few_faults
from plantrec.diagnosis._posterior import LARGEST_REGION
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._batched import BatchedRun, Rows, typical_batch
from plantrec.reconciliation._bayes import Bayes
from plantrec.reconciliation._history import Clue
from plantrec.reconciliation._judgement import Verdicts, fault_priors
from plantrec.reconciliation._linear import Linear, stated_weighting
from plantrec.reconciliation._method import Method, Values
from plantrec.reconciliation._nodal import Imbalances, nodal_response
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation._robust import Robust
from plantrec.reconciliation._testing import Tests, adjustment_scores
from plantrec.solvers._auto import AutoSolver
from plantrec.solvers._batched import Batch, apply
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver
from plantrec.solvers._system import Local

_FEWEST_PERIODS = 50
_CHUNK = 500
_QUIET = 0.4  # the most probability of a fault in any group of look-alikes


def quiet_periods(solver: Solver, problem: Problem, method: Method) -> Iterator[tuple[int, Solved, Clue]]:
    equations = problem.equations
    simple = equations.linear and not equations.inventory.leaks and isinstance(method, Bayes | Robust)
    if not (
        simple and isinstance(solver, AutoSolver) and len(problem.readings) == len(problem.periods) >= _FEWEST_PERIODS
    ):
        return
    arrays = [
        np.array([getattr(period, name) for period in problem.periods]) for name in ("centre", "sigma", "fault_scale")
    ]
    if not (found := typical_batch(solver, problem, *arrays)):
        return
    batch, template, rows = found
    rows = rows[(arrays[1] == arrays[2])[np.ix_(rows, batch.used)].all(axis=1)]
    linear = Linear(batch.system.at(batch.point), batch.scale, stated_weighting(template, problem.correlation))
    raw, response, complete, pooled = nodal_response(linear, template.centre)
    priors = fault_priors(equations.inventory, np.flatnonzero(batch.used), method._fault_model)
    varying = not (arrays[1][rows] == template.sigma)[:, batch.used].all()
    if (pooled and varying) or not 0 < batch.structure.redundant.sum() <= LARGEST_REGION or not priors.all():
        return
    for chunk in (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)):
        readings, sigma = (part[np.ix_(chunk, batch.used)] for part in arrays[:2])
        before = (
            np.where(complete, raw.values[equations.conditions], np.nan)
            + (readings - template.centre[batch.used]) @ response.T
        )
        spread = np.sqrt(sigma**2 @ response.T**2)
        nodal = Imbalances(before, np.abs(before) / np.where(spread > 0, spread, np.nan))
        yield from _Chunk(batch, readings, sigma, method, priors).periods(problem, chunk, nodal)


class _Chunk:
    def __init__(self, batch: Batch, readings: Floats, sigma: Floats, method: Method, priors: Floats) -> None:
        self._batch, self._sigma, self._method, self._checked = batch, sigma, method, batch.structure.redundant
        self._run = run = BatchedRun(batch, readings, sigma, np.tile(batch.point, (len(readings), 1)))
        self._plain, scale = run.solve(LeastSquares()._loss), sigma[:, self._checked]
        self._scale, same = scale, slice(len(run.precision))
        precision = run.precision[:, self._checked][:, :, self._checked] * scale[same, :, None] * scale[same, None, :]
        pull, width = run.pull[:, self._checked] * scale, method._fault_model.width
        self._faults: FewFaults = few_faults(precision, pull, np.log(priors / (1 - priors))[self._checked], width)
        self._size = self._faults.mean / self._faults.probability
        self._size_variance = np.einsum("rii->ri", self._faults.moments) / self._faults.probability - self._size**2
        self._groups = alike_groups(Evidence.of(run.precision[0], run.pull[0]))
        variance = np.einsum("rii->ri", precision)
        wide = (pull**2 > 9 * variance) & (np.abs(pull) > 2.5 * width * variance)
        probability = self._for_used(self._faults.probability, 0.0)
        likeliest = np.max([probability[:, group].sum(axis=1) for group in self._groups], axis=0)
        self._quiet = self._plain.finished & self._faults.complete & ~wide.any(axis=1) & (likeliest < _QUIET)
        self._quiet &= self._clear_of_bounds()

    def _for_used(self, values: Floats, fill: float = np.nan) -> Floats:
        spread = np.full(self._sigma.shape, fill)
        spread[:, self._checked] = values
        return spread

    def _for_all(self, values: Floats, fill: float = np.nan) -> Floats:
        spread = np.full((len(values), len(self._batch.used)), fill)
        spread[:, self._batch.used] = values
        return spread

    def _clear_of_bounds(self) -> Floats:
        """Whether the faults that would break a bound are too unlikely to matter."""
        system, own = self._batch.system, self._batch.system.equations.own
        slope = self._run.gain(np.eye(own)[None])[:, :, self._checked] * self._scale[:, None, :]
        points = self._plain.values[:, :own, None] - slope * self._size[:, None, :]
        spread = np.sqrt(self._plain.sigma[:, :own, None] ** 2 + slope**2 * self._size_variance[:, None, :])
        room = np.minimum(points - system.lower[:, None], system.upper[:, None] - points) / spread
        margins = np.fmin.reduce(room[:, system.movable], axis=1, initial=9)
        return np.asarray(np.sum(self._faults.probability * -np.expm1(log_normal_cdf(margins)), axis=1) < 1e-3)

    def _answers(self) -> Rows:
        if isinstance(self._method, Robust):
            found = self._run.solve(self._method.estimator._loss)
            errors = found.score if not self._method.estimator._loss.quadratic else 0 * found.score
            return replace(found, finished=found.finished & (errors <= 3).all(axis=1))  # beyond that, look-alikes count
        batch, faults = self._batch, self._faults
        shift = apply(self._run.gain(np.eye(len(batch.point))[None]), self._for_used(faults.mean * self._scale, 0.0))
        points = self._run.plain.points - shift
        values, slopes = batch.evaluate(points)
        outputs = self._run.outputs(slopes)
        gain = self._run.gain(outputs)
        doubtful = gain[:, :, self._checked] * self._scale[:, None, :]
        doubt = np.sum(
            doubtful @ (faults.moments - faults.mean[:, :, None] * faults.mean[:, None, :]) * doubtful, axis=2
        )
        sigma = np.sqrt(apply(gain**2, self._sigma**2) + doubt) + 0 * self._plain.sigma
        values = np.hstack([points, values[:, len(batch.system.equations.conditions) :]])
        return replace(self._plain, finished=batch.allowed(points), values=values, sigma=sigma)

    def periods(self, problem: Problem, indices: Indices, nodal: Imbalances) -> Iterator[tuple[int, Solved, Clue]]:
        batch, run, found, system = self._batch, self._run, self._answers(), self._batch.system
        variance, equations, meters = np.einsum("rii->ri", run.precision), system.equations, np.flatnonzero(batch.used)
        z, vdi = map(
            self._for_all, adjustment_scores(run.pull * self._sigma**2, variance * self._sigma**4, self._sigma**2)
        )
        statistic, redundant = np.sum((run.pull * self._sigma) ** 2, axis=1), np.isfinite(z[0])
        sizes = (
            self._for_all(self._for_used(part * self._scale)) for part in (self._size, np.sqrt(self._size_variance))
        )
        figures = [self._for_all(self._for_used(self._faults.probability, 0.0), 0.0), *sizes, z**2]
        groups = [(meters[group], 0.0) for group in self._groups]  # none comes near to being suspect
        flagged = self._for_all(found.flagged, 0) > 0 if isinstance(self._method, Robust) else None
        points = np.where(
            np.isnan(found.values[:, : equations.own]), run.plain.points, found.values[:, : equations.own]
        )
        flat = equations.evaluate_rows(points, system.state.inputs)
        for row in np.flatnonzero(self._quiet & found.finished).tolist():
            index, size = int(indices[row]), equations.size
            local = Local(system, points[row], flat[row, :size], flat[row, size:-size], flat[row, -size:])
            values = Values(local, batch.scale, found.sigma[row], flagged=None if flagged is None else flagged[row])
            tests = Tests(float(statistic[row]), batch.structure.dof, redundant, z[row], vdi[row])
            verdicts = Verdicts(
                Imbalances(nodal.before[row], nodal.z[row]), groups, None, 1.0, *(part[row] for part in figures)
            )
            clue = Clue(meters, run.precision[row % len(run.precision)], run.pull[row], batch.structure.dof)
            yield index, Solved(problem.periods[index], values, tests, verdicts), clue
