"""The quiet periods of a long run, solved and judged all at once.

A period is quiet if it has the usual meters, no likely fault, and no bound within reach. The others are solved singly.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._elimination import Evidence, alike_groups, alike_pairs
from plantrec.diagnosis._fault_sets import log_normal_cdf
from plantrec.diagnosis._few_faults import FewFaults, few_faults
from plantrec.diagnosis._posterior import LARGEST_REGION
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.estimators import LeastSquares
from plantrec.measurements._periods import Period
from plantrec.reconciliation._batched import BatchedRun, Rows, chunks, typical_batch
from plantrec.reconciliation._history import Clue
from plantrec.reconciliation._judgement import Verdicts, fault_priors
from plantrec.reconciliation._linear import stated_weighting
from plantrec.reconciliation._nodal import Imbalances, nodal_response, nodal_test
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation._testing import Tests, adjustment_scores
from plantrec.reconciliation.methods._bayes import Bayes
from plantrec.reconciliation.methods._method import Method, Values
from plantrec.reconciliation.methods._robust import Robust
from plantrec.solvers._auto import AutoSolver
from plantrec.solvers._batched import Batch, apply
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver
from plantrec.solvers._system import Local

_FEWEST_PERIODS = 50
_FEWEST_CURVED_PERIODS = 10  # of a nonlinear model, whose periods cost far more singly
_CHUNK = 500
_QUIET = 0.4  # the most probability of a fault in any group of look-alikes


def quiet_periods(solver: Solver, problem: Problem, method: Method) -> Iterator[tuple[int, Solved, Clue]]:
    equations = problem.equations
    fewest = _FEWEST_PERIODS if equations.linear else _FEWEST_CURVED_PERIODS
    simple = isinstance(method, Bayes | Robust) and not equations.inventory.leaks
    enough = (fewest if equations.linear else 1) <= len(problem.periods) == len(problem.readings)
    if not (simple and enough and isinstance(solver, AutoSolver)):
        return
    arrays = [
        np.array([getattr(period, name) for period in problem.periods]) for name in ("centre", "sigma", "fault_scale")
    ]
    if not (found := typical_batch(solver, problem, *arrays, fewest=fewest)):
        return
    batch, template, rows = found
    rows = rows[(arrays[1] == arrays[2])[np.ix_(rows, batch.used)].all(axis=1)]
    priors = fault_priors(equations.inventory, np.flatnonzero(batch.used), method._fault_model)
    if not 0 < batch.structure.redundant.sum() <= LARGEST_REGION or not priors.all():
        return
    nodal = _nodal_tester(batch, problem, template)
    for chunk in chunks(rows, batch, _CHUNK):
        readings, sigma = (part[np.ix_(chunk, batch.used)] for part in arrays[:2])
        yield from _Chunk(batch, readings, sigma, method, priors).periods(problem, chunk, nodal)


def _nodal_tester(batch: Batch, problem: Problem, template: Period) -> Callable[[Period, Local], Imbalances]:
    """On a linear model, every period's imbalances follow from the template's."""
    equations, used = problem.equations, batch.used

    def singly(period: Period, answer: Local) -> Imbalances:
        return nodal_test(answer, batch.scale, stated_weighting(period, problem.correlation), period.centre)

    if not equations.linear:
        return singly
    weighting = stated_weighting(template, problem.correlation)
    raw, response, complete, pooled = nodal_response(
        batch.system.at(batch.point), batch.scale, weighting, template.centre
    )
    offset, squares = np.where(complete, raw.values[equations.conditions], np.nan), response**2

    def from_template(period: Period, answer: Local) -> Imbalances:
        if pooled and (period.sigma != template.sigma)[used].any():
            return singly(period, answer)
        before, spread = (
            offset + response @ (period.centre - template.centre)[used],
            np.sqrt(squares @ period.sigma[used] ** 2),
        )
        return Imbalances(before, np.abs(before) / np.where(spread > 0, spread, np.nan))

    return from_template


class _Chunk:
    def __init__(self, batch: Batch, readings: Floats, sigma: Floats, method: Method, priors: Floats) -> None:
        self._batch, self._readings, self._sigma, self._method = batch, readings, sigma, method
        self._checked = batch.structure.redundant
        self._run = run = BatchedRun(batch, readings, sigma, np.tile(batch.point, (len(readings), 1)))
        self._plain, scale = run.solve(LeastSquares()._loss), sigma[:, self._checked]
        self._scale, same = scale, slice(len(run.precision))
        precision = run.precision[:, self._checked][:, :, self._checked] * scale[same, :, None] * scale[same, None, :]
        pull, width = run.pull[:, self._checked] * scale, method._fault_model.width
        self._faults: FewFaults = few_faults(precision, pull, np.log(priors / (1 - priors))[self._checked], width)
        self._size = self._faults.mean / self._faults.probability
        self._size_variance = np.einsum("rii->ri", self._faults.moments) / self._faults.probability - self._size**2
        first = int(self._plain.finished.argmax())
        self._groups = alike_groups(Evidence.of(run.precision[first % len(run.precision)], run.pull[first]))
        variance = np.einsum("rii->ri", precision)
        wide = (pull**2 > 9 * variance) & (np.abs(pull) > 2.5 * width * variance)
        probability = self._for_used(self._faults.probability, 0.0)
        likeliest = np.max([probability[:, group].sum(axis=1) for group in self._groups], axis=0)
        self._quiet = self._plain.finished & self._faults.complete & ~wide.any(axis=1) & (likeliest < _QUIET)
        self._quiet &= self._clear_of_bounds()
        if not batch.linear:  # a meter that fails its test is judged at the answer without it
            alike = alike_pairs(precision)
            self._quiet &= (alike == alike[first]).all(axis=(1, 2))
            self._quiet &= self._plain.score.max(axis=1) <= normal_threshold(len(priors[self._checked]))

    def _for_used(self, values: Floats, fill: float = np.nan) -> Floats:
        spread = np.full(self._sigma.shape, fill)
        spread[:, self._checked] = values
        return spread

    def _for_all(self, values: Floats, fill: float = np.nan) -> Floats:
        spread = np.full((len(values), len(self._batch.used)), fill)
        spread[:, self._batch.used] = values
        return spread

    def _clear_of_bounds(self) -> Flags:
        """Whether the faults that would break a bound are too unlikely to matter."""
        system, own = self._batch.system, self._batch.system.equations.own
        slope = self._run.gain()[:, :, self._checked] * self._scale[:, None, :]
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
        faults, plain = self._faults, self._run.plain
        expected = self._for_used(np.where(self._quiet[:, None], faults.mean * self._scale, 0.0), 0.0)
        start = plain.points - apply(self._run.gain(), expected)
        run = BatchedRun(self._batch, self._readings - expected, self._sigma, start)
        found = run.solve(LeastSquares()._loss)
        gain = run.output_gain()[:, :, self._checked] * self._scale[:, None, :]
        covariance = faults.moments - faults.mean[:, :, None] * faults.mean[:, None, :]
        return replace(found, sigma=np.sqrt(found.sigma**2 + np.sum(gain @ covariance * gain, axis=2)))

    def periods(
        self, problem: Problem, indices: Indices, nodal: Callable[[Period, Local], Imbalances]
    ) -> Iterator[tuple[int, Solved, Clue]]:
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
            imbalances = nodal(problem.periods[index], local)
            verdicts = Verdicts(imbalances, groups, None, 1.0, *(part[row] for part in figures))
            clue = Clue(meters, run.precision[row % len(run.precision)], run.pull[row], batch.structure.dof)
            yield index, Solved(problem.periods[index], values, tests, verdicts), clue
