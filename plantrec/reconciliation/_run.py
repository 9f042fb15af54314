"""A run's periods, solved and gathered into one record."""

from collections.abc import Mapping

import numpy as np

from plantrec._errors import InputError
from plantrec.reconciliation._answers import NOT_SOLVED, Answer, Failure, answers, is_sparse, objections
from plantrec.reconciliation._fault_record import move_leaks
from plantrec.reconciliation._history import History
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._record import failed_period, global_test, parameter_records
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.parameters._profile import add_profiles
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver


class Ledger:
    """The records of a problem's periods, as their answers come in. With a `profiler`, parameters are profiled."""

    def __init__(self, problem: Problem, route: str, profiler: Solver | None = None) -> None:
        self._problem, self._route, self._profiler = problem, route, profiler
        self.periods: dict[int, Record] = {}
        self._statistic, self._dof, self._tested = 0.0, 0, False
        self._parameters = parameter_records(problem.equations, None)

    def add(self, group: list[int], answer: Answer) -> None:
        self._statistic, self._dof, self._tested = self._statistic + answer.statistic, self._dof + answer.dof, True
        self.periods |= {
            index: solved.record(answer.route) for index, solved in zip(group, answer.periods, strict=True)
        }
        if answer.estimate and self._problem.equations.shared:
            self._parameters = parameter_records(answer.estimate.final.problem.equations, answer.estimate)
            if self._profiler:
                self._parameters[1].extend(add_profiles(self._profiler, answer.estimate, self._parameters[0]))

    def closed(self, failures: Mapping[int, Failure], *, blank_assumed: bool) -> list[Record]:
        equations = self._problem.equations
        for index, failure in failures.items():
            self.periods[index] = failed_period(equations, self._problem.periods[index], *failure, self._route)
        for record in self.periods.values():
            move_leaks(record, equations.inventory.leaks, blank_assumed=blank_assumed)
        return [self.periods[index] for index in sorted(self.periods)]

    def record(self, failures: Mapping[int, Failure], history: History) -> Record:
        """The parameters, the global test over all solved periods, the periods, their history, and warnings."""
        periods, (parameters, warnings) = self.closed(failures, blank_assumed=True), self._parameters
        trends, factor = history.findings()
        if factor:
            warnings.append(
                f"Over all periods the stated uncertainties look too small, by a factor of about {factor:.2g}."
            )
        return {
            "parameters": parameters,
            "global_test": global_test(float(self._statistic), int(self._dof))
            if self._tested
            else global_test(None, None),
            "periods": periods,
            "history": trends,
            "sigma_factor": factor if len(periods) > 1 else periods[0]["sigma_factor"],
            "warnings": warnings,
        }


@np.errstate(all="ignore")  # a trial point may overflow; whatever is kept is checked
def run(solver: Solver, problem: Problem, method: Method, profiler: Solver | None) -> Record:
    failures, ledger = refusals(problem), Ledger(problem, solver.route.name, profiler)
    history = History(problem.equations.inventory, [] if is_sparse(problem, method) else problem.periods)
    for group, answer in answers(solver, problem, method, _sound(problem, failures), failures):
        ledger.add(group, answer)
        for index, clue in zip(group, answer.clues, strict=False):
            history.add(index, clue)
    return ledger.record(failures, history)


@np.errstate(all="ignore")
def run_trials(solver: Solver, problem: Problem, method: Method) -> list[Record]:
    """Periods that are separate trials: they have no history, and all of them may be refused."""
    failures, ledger = objections(problem), Ledger(problem, solver.route.name)
    for group, answer in answers(solver, problem, method, _sound(problem, failures), failures):
        ledger.add(group, answer)
    return ledger.closed(failures, blank_assumed=False)


def refusals(problem: Problem) -> dict[int, Failure]:
    """The periods whose readings a unit refuses. If that is all of them, the input is bad."""
    if len(failures := objections(problem)) == len(problem.periods):
        raise InputError(failures[0][1].removeprefix(NOT_SOLVED))
    return failures


def _sound(problem: Problem, failures: Mapping[int, Failure]) -> list[int]:
    return [index for index in range(len(problem.periods)) if index not in failures]
