"""Solving and diagnosing a run's periods, so that one that fails costs the others nothing."""

from dataclasses import dataclass

import numpy as np

from plantrec.estimators import LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._record import Record, Solved, failed_period, global_test, parameter_records
from plantrec.reconciliation._spread import final_weightings, spread
from plantrec.reconciliation._testing import for_testing, run_tests
from plantrec.reconciliation._walk import walk
from plantrec.solvers._problem import Problem, Solution, Status
from plantrec.solvers._solver import Solver


@dataclass(frozen=True, eq=False)
class _Answer:
    """For periods that were solved together."""

    periods: list[Record]
    final: Linearised | None = None
    statistic: float = 0.0
    dof: int = 0


def run(solver: Solver, problem: Problem, loss: Loss) -> Record:
    """The parameters, the global test over all solved periods, the periods, and warnings."""
    if problem.equations.shared:
        answers = [_together(solver, problem, loss)]
    else:
        answers = [_answer(solver, problem.of([period]), loss) for period in problem.periods]
    solved = [answer for answer in answers if answer.final]
    parameters, warnings = parameter_records(problem.equations, answers[0].final)
    totals = (sum(answer.statistic for answer in solved), sum(answer.dof for answer in solved))
    return {
        "parameters": parameters,
        "global_test": global_test(*totals) if solved else global_test(None, None),
        "periods": [record for answer in answers for record in answer.periods],
        "warnings": warnings,
    }


def _together(solver: Solver, problem: Problem, loss: Loss) -> _Answer:
    """If the periods cannot be solved together, leave out those that cannot be solved even alone."""
    answer = _answer(solver, problem, loss)
    if answer.final or len(problem.periods) == 1:
        return answer
    alone = [solver.minimise(problem.of([period]), LeastSquares()._loss) for period in problem.periods]
    sound = [period for period, solution in zip(problem.periods, alone, strict=True) if solution.converged]
    if len(sound) == len(alone):
        return answer
    answer = _answer(solver, problem.of(sound), loss) if sound else _Answer([])
    records = iter(answer.periods)
    periods = [
        next(records) if solution.converged else _failed(solver, problem.of([period]), solution).periods[0]
        for period, solution in zip(problem.periods, alone, strict=True)
    ]
    return _Answer(periods, answer.final, answer.statistic, answer.dof)


def _answer(solver: Solver, problem: Problem, loss: Loss) -> _Answer:
    centred = problem.of([period.centred() for period in problem.periods])
    least_squares = solver.minimise(centred, LeastSquares()._loss)
    if not least_squares.converged:
        return _failed(solver, problem, least_squares)
    try:
        plain = Linearised(centred, least_squares)
        limited = for_testing(plain)
        solution = walk(solver, problem, loss, plain)
        if not solution.converged:
            return _failed(solver, problem, solution)
        final = (
            plain
            if solution is least_squares
            else Linearised(problem, solution, final_weightings(problem, loss, solution))
        )
        periods = [
            Solved(period, final.periods[index], spread(final, plain, index, loss), run_tests(plain, limited, index))
            for index, period in enumerate(problem.periods)
        ]
    except np.linalg.LinAlgError as error:
        message = f"Not solved: the model cannot be linearised at the answer ({error}), so nothing can be said of it."
        return _failed(solver, problem, Solution.failure(Status.FAILED, message, least_squares.guess))
    records = [period.record(solver.route.name) for period in periods]
    return _Answer(records, final, 2 * least_squares.objective, limited.shared.dof)


def _failed(solver: Solver, problem: Problem, solution: Solution) -> _Answer:
    reason = solution.status, solution.message, solver.route.name
    return _Answer([failed_period(problem.equations, period, *reason) for period in problem.periods])
