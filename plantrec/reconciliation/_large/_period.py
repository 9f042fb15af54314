"""One period of a large plant, from least squares to the estimator's answer."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._sparse._fit import SparseFit, quadratic
from plantrec.diagnosis._thresholds import chi_square_threshold, normal_threshold
from plantrec.estimators import Fair, LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._large._tangent import SparseTangent, covariance_of
from plantrec.reconciliation._large._tests import for_all_meters, judge, run_tests
from plantrec.reconciliation._linear import stated_weighting
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation.methods._method import Method, Values
from plantrec.reconciliation.methods._robust import DISCOUNTED_BEYOND, Robust, final_weightings, wild_replicates
from plantrec.reconciliation.methods._walk import near
from plantrec.solvers._auto import BATCHED, AutoSolver
from plantrec.solvers._conflict import outside_bounds
from plantrec.solvers._problem import Problem, Solution, Status
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import as_read, scales

_ROUGH = 0.05  # standard deviations: how near the convex step has to come
_NO_WEIGHT = 1e-7


class LargePeriod:
    """Takes `bayes` or a ρ-function."""

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self._solver, self._problem, self._period = solver, problem, problem.periods[0].centred()
        self._centred, self._system, self._used = problem.of([self._period]), problem.systems[0], self._period.measured
        self._linear: SparseTangent | None = None
        if problem.equations.linear and not outside_bounds(self._system):
            local = self._system.at(as_read(self._system, self._period.centre)[0])
            scale = scales(local, np.where(self._used, self._period.centre_sigma, np.nan), self._used)
            self._linear = SparseTangent(local, scale, self._used)

    def solve(self, method: Method) -> tuple[Solved, Solution] | Solution:
        """A Solution alone is a failure."""
        plain = self._minimise(self._centred, LeastSquares()._loss, None)
        if not plain.converged:
            return plain
        tangent, self._adjustments = self._tangent(plain), (self._period.centre - plain.measured[0])[self._used]
        self._fit = SparseFit(
            tangent.reduction, covariance_of(stated_weighting(self._period, self._problem.correlation).noise)
        )
        self._tests = run_tests(tangent, self._fit, self._adjustments)
        self._verdicts, self._faults, self._scaled = judge(
            tangent, self._fit, self._centred, self._adjustments, method._fault_model
        )
        solution = (
            self._walk(method.estimator._loss, plain)
            if isinstance(method, Robust)
            else self._less(self._faults.mean, plain)
        )
        if not solution.converged:
            return solution
        values = (
            self._robust_values(method.estimator._loss, solution)
            if isinstance(method, Robust)
            else self._bayes_values(solution)
        )
        values.warnings.extend(self._bound_warnings(plain))
        return Solved(self._problem.periods[0], values, self._tests, self._verdicts), solution

    def _bound_warnings(self, plain: Solution) -> list[str]:
        """The tests ignore bounds, so readings that only a bound contradicts would pass in silence."""
        tests, bound = self._tests, int(self._system.at(plain.guess.points[0]).at_bound.sum())
        raised = 2 * plain.objective - tests.statistic > chi_square_threshold(max(bound, 1), 0.01)
        passed = tests.statistic < chi_square_threshold(max(tests.dof, 1))
        return ["The readings agree with the balances, but not with the bounds."] if raised and passed else []

    def _tangent(self, solution: Solution) -> SparseTangent:
        return self._linear or SparseTangent(self._system.at(solution.guess.points[0]), solution.scale[0], self._used)

    def _minimise(self, problem: Problem, loss: Loss, start: Solution | None, tolerance: float = 1e-7) -> Solution:
        tangent, period, used = self._linear, problem.periods[0], self._used
        simple = len(problem.readings) == 1 and not any(problem.hidden_sizes)
        if tangent and simple and isinstance(self._solver, AutoSolver):
            errors = None if start is None else ((period.centre - start.measured[0]) / period.centre_sigma)[used]
            measured = tangent.minimise(loss, period.centre[used], period.centre_sigma[used], errors, tolerance)
            if measured is not None:
                local = self._system.at(tangent.point(measured))
                inside = np.all((local.point >= self._system.lower) & (local.point <= self._system.upper))
                # The convex step only gives a start, which need not keep the bounds.
                if (inside or tolerance == _ROUGH) and not local.broken(tangent.scale).any():
                    costs, guess = (
                        problem.costs(loss.rho, local.measured[None, :], np.zeros(0)),
                        problem.guess(local.point[None, :]),
                    )
                    return Solution(
                        Status.CONVERGED,
                        "",
                        guess,
                        tangent.scale[None, :],
                        local.measured[None, :],
                        costs,
                        costs[0],
                        BATCHED,
                    )
        return self._solver.minimise(problem, loss, None if start is None else near(problem, start))

    def _less(self, faults: Floats, plain: Solution) -> Solution:
        """Least squares on the readings less these faults."""
        readings = self._period.centre - np.nan_to_num(for_all_meters(faults, self._used))
        corrected = self._centred.of([replace(self._period, readings=readings[None, :], centre=readings)])
        return self._minimise(corrected, LeastSquares()._loss, plain)

    def _walk(self, loss: Loss, plain: Solution) -> Solution:
        """Through a convex ρ, and from the likeliest faults."""
        starts = [plain]
        if not loss.convex:
            starts = [self._minimise(self._problem, Fair()._loss, plain, _ROUGH)]
            starts += [self._less(self._faults.likeliest, plain)] if self._faults.anchors.any() else []
        found = [self._minimise(self._problem, loss, start) if start.converged else start for start in starts]
        return min(found, key=lambda solution: solution.objective)

    def _values(
        self, solution: Solution, tangent: SparseTangent, covariance: Any, correction: Any, **more: Any
    ) -> Values:
        local = self._system.at(solution.guess.points[0])
        outputs = tangent.outputs(local)
        forms = sparse.csr_matrix(outputs @ tangent.reduction.forms)
        variance = SparseFit(tangent.reduction, covariance).variances(forms)
        variance = np.maximum(variance + quadratic(forms, correction), variance / 10)
        sigma = np.where(tangent.reduction.observable(outputs), np.sqrt(variance), np.nan)
        return Values(local, solution.scale[0], sigma, **more)

    def _bayes_values(self, solution: Solution) -> Values:
        covariance = self._scaled.covariance + sparse.diags(self._faults.extra)
        return self._values(solution, self._tangent(solution), covariance, self._faults.correction)

    def _robust_values(self, loss: Loss, solution: Solution) -> Values:
        weighting, tangent = final_weightings(self._problem, loss, solution, _NO_WEIGHT)[0], self._tangent(solution)
        gaps = (self._period.centre - solution.measured[0])[self._used]
        errors = np.abs(gaps) / self._period.centre_sigma[self._used]
        if not np.array_equal(weighting.used, self._used):
            tangent = SparseTangent(self._system.at(solution.guess.points[0]), solution.scale[0], weighting.used)
        correction, rivals = self._rivals(gaps, (errors > DISCOUNTED_BEYOND) & (not loss.quadratic), solution)
        kept = weighting.used[self._used]
        values = self._values(solution, tangent, covariance_of(weighting.noise), sparse.csr_matrix((kept.sum(),) * 2))
        # The look-alikes' shifts are stated among all meters, those without weight too.
        forms = tangent.outputs(values.local) @ self._fit.reduction.forms
        values = replace(values, sigma=np.sqrt(values.sigma**2 + quadratic(forms, correction)), rivals=rivals)
        if loss.quadratic:
            flagged = self._tests.z > normal_threshold(self._tests.redundant.sum())
            return replace(values, flagged=flagged, warnings=wild_replicates(self._problem, 0))
        return replace(values, flagged=for_all_meters(errors, self._used) > loss.cut_off)

    def _rivals(self, gaps: Floats, discounted: Flags, solution: Solution) -> tuple[Any, list[Indices]]:
        """The covariance of the meters' values over the look-alikes that could carry each discounted meter's fault."""
        checks, meters, system = self._fit.reduction.checks, np.flatnonzero(self._used), self._system
        direct, cells, rivals = system.equations.direct[meters], list[tuple[int, int, float]](), []
        for group in self._fit.reduction.alike_groups() if discounted.any() else []:
            if len(group) > 1 and discounted[group].any():
                meter = group[np.argmax(np.abs(gaps / self._period.centre_sigma[self._used])[group])]
                others = group[group != meter]
                shifts = (
                    -gaps[meter]
                    * (checks[:, [meter]].T @ checks[:, others]).toarray()[0]
                    / checks[:, others].power(2).sum(axis=0).A1
                )
                moved, slack = (
                    solution.measured[0, meters[others]] + shifts,
                    3 * self._period.centre_sigma[meters[others]],
                )
                possible = (direct[others] < 0) | (
                    (moved + slack >= system.lower[direct[others]]) & (moved - slack <= system.upper[direct[others]])
                )
                share = 1 / np.sqrt(1 + possible.sum())
                for other, shift in zip(others[possible], shifts[possible], strict=True):
                    cells += [(meter, len(cells), gaps[meter] * share), (other, len(cells), shift * share)]
                rivals += [meters[np.append(meter, others[possible])]] if possible.any() else []
        rows, columns, values = np.array(cells).reshape(-1, 3).T
        root = sparse.csr_matrix((values, (rows.astype(int), columns.astype(int))), shape=(len(gaps), len(cells)))
        return root @ root.T, rivals
