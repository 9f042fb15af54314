"""Solving and diagnosing a run's periods, so that one that fails costs the others nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._fault_record import move_leaks
from plantrec.reconciliation._history import History
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._method import Estimate, Method
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._quiet import quiet_periods
from plantrec.reconciliation._record import Solved, failed_period, global_test, parameter_records
from plantrec.reconciliation._screening import screen
from plantrec.reconciliation._testing import run_tests
from plantrec.solvers._auto import BATCHED
from plantrec.solvers._equations import check_dense
from plantrec.solvers._problem import Problem, Solution, Status
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import objection

Failure = tuple[Status, str]


@dataclass(frozen=True, eq=False)
class _Answer:
    """For periods that were solved together."""

    periods: list[Solved]
    route: str
    judgements: list[Judgement]  # for the history; a large plant has none
    estimate: Estimate | None  # for the parameters
    statistic: float
    dof: int


@np.errstate(all="ignore")  # a trial point may overflow; whatever is kept is checked
def run(solver: Solver, problem: Problem, method: Method, *, series: bool = True) -> Record:
    """The parameters, the global test over all solved periods, the periods, their history, and warnings.

    Periods that are no `series` are separate trials: they have no history, and all of them may be refused.
    """
    equations, failures, records = problem.equations, _objections(problem, series), dict[int, Record]()
    history, estimate, totals = (
        History(equations.inventory, problem.periods if series and not _is_sparse(problem, method) else []),
        None,
        np.zeros(2),
    )
    for index, solved in quiet_periods(solver, problem, method, history) if not failures else []:
        records[index] = solved.record(BATCHED)
        totals += solved.tests.statistic, solved.tests.dof
    waiting = [index for index in range(len(problem.periods)) if index not in failures and index not in records]
    for group, answer in _answers(solver, problem, method, waiting, failures):
        estimate, totals = answer.estimate, totals + np.array([answer.statistic, answer.dof])
        for index, solved in zip(group, answer.periods, strict=True):
            records[index] = solved.record(answer.route)
        for index, judged in zip(group, answer.judgements, strict=False):
            history.add(
                index, judged.meters, judged.evidence.precision, judged.evidence.pull, judged.linear.fit.structure.dof
            )
    tested = global_test(float(totals[0]), int(totals[1])) if records else global_test(None, None)
    for index, failure in failures.items():
        records[index] = failed_period(equations, problem.periods[index], *failure, solver.route.name)
    for record in records.values():
        move_leaks(record, equations.inventory.leaks, blank_assumed=series)
    (parameters, warnings), (trends, factor) = parameter_records(equations, estimate), history.findings()
    if factor:
        warnings.append(f"Over all periods the stated uncertainties look too small, by a factor of about {factor:.2g}.")
    return {
        "parameters": parameters,
        "global_test": tested,
        "periods": [records[index] for index in sorted(records)],
        "history": trends,
        "sigma_factor": factor if len(records) > 1 else records[0]["sigma_factor"],
        "warnings": warnings,
    }


def _answers(
    solver: Solver, problem: Problem, method: Method, sound: list[int], failures: dict[int, Failure]
) -> Iterator[tuple[list[int], _Answer]]:
    """Each group of periods that could be solved. The others are added to `failures`."""
    for group in [sound] if problem.equations.shared else [[index] for index in sound]:
        answer = _answer(solver, problem, group, method)
        if not isinstance(answer, _Answer) and len(group) > 1 and (culprits := _unsolvable(solver, problem, group)):
            failures |= culprits
            group = [index for index in group if index not in culprits]
            answer = _answer(solver, problem, group, method) if group else answer
        if isinstance(answer, _Answer):
            yield group, answer
        else:
            failures |= dict.fromkeys(group, answer)


def _objections(problem: Problem, series: bool) -> dict[int, Failure]:
    """The periods whose readings a unit refuses. If that is all of them, the input is bad."""
    if not problem.equations.inventory.requirements:
        return {}
    messages = [
        objection(*pair) for pair in zip(problem.systems, (period.centre for period in problem.periods), strict=True)
    ]
    if series and all(messages):
        raise InputError(messages[0])
    return {index: (Status.FAILED, f"Not solved: {message}") for index, message in enumerate(messages) if message}


def _unsolvable(solver: Solver, problem: Problem, group: list[int]) -> dict[int, Failure]:
    """The periods that cannot be solved even with the parameters to themselves, or else those with a gross fault."""
    alone = {index: solver.minimise(problem.of([problem.periods[index]]), LeastSquares()._loss) for index in group}
    culprits = {index: (each.status, each.message) for index, each in alone.items() if not each.converged}
    if culprits or isinstance(screening := screen(solver, problem.of([problem.periods[i] for i in group])), Solution):
        return culprits
    tags = list(problem.equations.inventory.meters)
    return {
        index: (
            Status.FAILED,
            f"Not solved: {listing(tags[meter] for meter in meters)} reads too wildly for this estimator.",
        )
        for index, meters in zip(group, screening.basis.left_out, strict=True)
        if meters
    }


def _answer(solver: Solver, problem: Problem, group: list[int], method: Method) -> _Answer | Failure:
    problem = problem.of([problem.periods[index] for index in group])
    try:
        if _is_sparse(problem, method):
            return _large_answer(solver, problem, method)
        if isinstance(screening := screen(solver, problem), Solution):
            return screening.status, screening.message
        judgements = [Judgement(screening.basis, index, method._fault_model) for index in range(len(group))]
        if isinstance(estimate := method._estimate(solver, problem, screening, judgements), Solution):
            return estimate.status, estimate.message
        tests = [run_tests(screening, index, resists_faults=estimate.resists_faults) for index in range(len(group))]
    except np.linalg.LinAlgError as error:
        return Status.FAILED, f"Not solved: the model cannot be linearised at the answer ({error})."
    verdicts = [judged.verdicts() for judged in judgements]
    periods = [Solved(*parts) for parts in zip(problem.periods, estimate.periods, tests, verdicts, strict=True)]
    totals = 2 * screening.plain.solution.objective, screening.limited.shared.dof
    return _Answer(periods, estimate.final.solution.route, judgements, estimate, *totals)


def _large_answer(solver: Solver, problem: Problem, method: Method) -> _Answer | Failure:
    from plantrec.reconciliation._large._period import LargePeriod

    if isinstance(found := LargePeriod(solver, problem).solve(method), Solution):
        return found.status, found.message
    solved, solution = found
    return _Answer([solved], solution.route, [], None, solved.tests.statistic, solved.tests.dof)


def _is_sparse(problem: Problem, method: Method) -> bool:
    equations = problem.equations
    if equations.large and not equations.shared and method._sparse:
        return True
    check_dense(equations, "estimating parameters" if equations.shared else str(method._description["name"]))
    return False
