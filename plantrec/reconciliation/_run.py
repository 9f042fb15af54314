"""Solving and diagnosing a run's periods, so that one that fails costs the others nothing."""

from dataclasses import dataclass

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._method import Method
from plantrec.reconciliation._record import Record, Solved, failed_period, global_test, parameter_records
from plantrec.reconciliation._screening import screen
from plantrec.reconciliation._testing import run_tests
from plantrec.solvers._problem import Problem, Solution, Status
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import objection

Failure = tuple[Status, str]


@dataclass(frozen=True, eq=False)
class _Answer:
    """For periods that were solved together."""

    periods: list[Record]
    final: Linearised
    statistic: float
    dof: int


@np.errstate(all="ignore")  # a trial point may overflow; whatever is kept is checked
def run(solver: Solver, problem: Problem, method: Method) -> Record:
    """The parameters, the global test over all solved periods, the periods, and warnings."""
    failures = _objections(problem)
    sound = [index for index in range(len(problem.periods)) if index not in failures]
    records, answers = dict[int, Record](), []
    for group in [sound] if problem.equations.shared else [[index] for index in sound]:
        answer = _answer(solver, problem, group, method)
        if not isinstance(answer, _Answer) and len(group) > 1 and (culprits := _unsolvable(solver, problem, group)):
            failures |= culprits
            group = [index for index in group if index not in culprits]
            answer = _answer(solver, problem, group, method) if group else answer
        if isinstance(answer, _Answer):
            answers.append(answer)
            records |= dict(zip(group, answer.periods, strict=True))
        else:
            failures |= dict.fromkeys(group, answer)
    for index, failure in failures.items():
        records[index] = failed_period(problem.equations, problem.periods[index], *failure, solver.route.name)
    parameters, warnings = parameter_records(problem.equations, answers[0].final if answers else None)
    totals = (sum(answer.statistic for answer in answers), sum(answer.dof for answer in answers))
    return {
        "parameters": parameters,
        "global_test": global_test(*totals) if answers else global_test(None, None),
        "periods": [records[index] for index in sorted(records)],
        "warnings": warnings,
    }


def _objections(problem: Problem) -> dict[int, Failure]:
    """The periods whose readings a unit refuses. If that is all of them, the input is bad."""
    messages = [
        objection(*pair) for pair in zip(problem.systems, (period.centre for period in problem.periods), strict=True)
    ]
    if all(messages):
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
        if isinstance(screening := screen(solver, problem), Solution):
            return screening.status, screening.message
        if isinstance(estimate := method.estimate(solver, problem, screening), Solution):
            return estimate.status, estimate.message
        tests = [run_tests(screening, index, resists_faults=estimate.resists_faults) for index in range(len(group))]
    except np.linalg.LinAlgError as error:
        return Status.FAILED, f"Not solved: the model cannot be linearised at the answer ({error})."
    records = [
        Solved(*parts).record(solver.route.name) for parts in zip(problem.periods, estimate.periods, tests, strict=True)
    ]
    return _Answer(records, estimate.final, 2 * screening.plain.solution.objective, screening.limited.shared.dof)
