"""Solving and diagnosing periods, so that one that fails costs the others nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plantrec._errors import listing
from plantrec.estimators import LeastSquares
from plantrec.model._equations import check_dense
from plantrec.reconciliation._history import Clue
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._quiet import quiet_periods
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation._screening import screen
from plantrec.reconciliation._testing import run_tests
from plantrec.reconciliation.methods._method import Estimate, Method
from plantrec.solvers._auto import BATCHED
from plantrec.solvers._problem import Problem, Solution, Status
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import objection

Failure = tuple[Status, str]
NOT_SOLVED = "Not solved: "


@dataclass(frozen=True, eq=False)
class Answer:
    """For periods that were solved together."""

    periods: list[Solved]
    route: str
    clues: list[Clue]  # for the history; a large plant has none
    estimate: Estimate | None  # for the parameters
    statistic: float
    dof: int


def answers(
    solver: Solver, problem: Problem, method: Method, sound: list[int], failures: dict[int, Failure]
) -> Iterator[tuple[list[int], Answer]]:
    """Each group of periods that could be solved. The others are added to `failures`."""
    waiting = dict.fromkeys(sound)
    for place, solved, clue in quiet_periods(solver, problem.of([problem.periods[index] for index in sound]), method):
        del waiting[sound[place]]
        yield [sound[place]], Answer([solved], BATCHED, [clue], None, solved.tests.statistic, solved.tests.dof)
    sound = list(waiting)
    for group in [sound] * bool(sound) if problem.equations.shared else [[index] for index in sound]:
        answer = solve_together(solver, problem, group, method)
        if not isinstance(answer, Answer) and len(group) > 1 and (culprits := _unsolvable(solver, problem, group)):
            failures |= culprits
            group = [index for index in group if index not in culprits]
            answer = solve_together(solver, problem, group, method) if group else answer
        if isinstance(answer, Answer):
            yield group, answer
        else:
            failures |= dict.fromkeys(group, answer)


def objections(problem: Problem) -> dict[int, Failure]:
    """The periods whose readings a unit refuses."""
    if not problem.equations.inventory.requirements:
        return {}
    messages = [
        objection(*pair) for pair in zip(problem.systems, (period.centre for period in problem.periods), strict=True)
    ]
    return {index: (Status.FAILED, f"{NOT_SOLVED}{message}") for index, message in enumerate(messages) if message}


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


def solve_together(solver: Solver, problem: Problem, group: list[int], method: Method) -> Answer | Failure:
    problem = problem.of([problem.periods[index] for index in group])
    try:
        if is_sparse(problem, method):
            return _large_answer(solver, problem, method)
        check_dense(
            problem.equations, "estimating parameters" if problem.equations.shared else str(method._description["name"])
        )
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
    clues = [
        Clue(each.meters, each.evidence.precision, each.evidence.pull, each.linear.fit.structure.dof)
        for each in judgements
    ]
    return Answer(periods, estimate.final.solution.route, clues, estimate, *totals)


def _large_answer(solver: Solver, problem: Problem, method: Method) -> Answer | Failure:
    from plantrec.reconciliation._large._period import LargePeriod

    if isinstance(found := LargePeriod(solver, problem).solve(method), Solution):
        return found.status, found.message
    solved, solution = found
    return Answer([solved], solution.route, [], None, solved.tests.statistic, solved.tests.dof)


def is_sparse(problem: Problem, method: Method) -> bool:
    return problem.equations.large and not problem.equations.shared and method._sparse
