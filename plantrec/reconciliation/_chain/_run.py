"""A run with tanks. Each period is tried by itself, and those that can be solved are then solved together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec._errors import listing
from plantrec.measurements._table import Table
from plantrec.reconciliation._answers import Answer, Failure, answers, is_sparse, solve_together
from plantrec.reconciliation._chain._joint import Joint, Link, check_size
from plantrec.reconciliation._chain._tanks import Tanks
from plantrec.reconciliation._history import History
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._record import Solved
from plantrec.reconciliation._run import Ledger, refusals
from plantrec.reconciliation.methods._catalogue import choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver
from plantrec.solvers._system import System


class ChainedRun:
    """`solver` makes a new solver, since what one remembers holds for one set of equations."""

    def __init__(
        self, tanks: Tanks, solver: Callable[[], Solver], problem: Problem, method: Method, table: Table
    ) -> None:
        check_size(problem, sparse=method._sparse)
        self._tanks, self._solver, self._problem, self._method = tanks, solver, problem, method
        self._hours: Floats = tanks.hours(table)
        self._follows: Flags = np.zeros(1, dtype=bool) if table.follows is None else table.follows
        self._alone = tanks.by_themselves(problem, self._follows)
        periods = [] if is_sparse(self._alone, method) else self._alone.periods
        self._history = History(tanks.alone.inventory, periods, tanks.meters, tanks.carried.tolist())
        self._tied = tanks.links(problem.periods, self._follows)
        self._failures: dict[int, Failure] = {}
        self._solved: dict[int, Solved] = {}
        self._warnings: list[str] = []

    @np.errstate(all="ignore")
    def record(self, profiler: Solver | None) -> Record:
        problem, ledger = self._problem, Ledger(self._problem, self._solver().route.name, profiler)
        refused = refusals(problem)
        self._solve_each([index for index in range(len(problem.periods)) if index not in refused])
        self._retry_after_failures()
        self._failures |= refused
        self._lasting = self._history.lasting()
        for group, answer in self._stretches(sorted(self._solved)):
            ledger.add(group, answer)
        if gaps := [problem.periods[index].label for index in np.flatnonzero(~self._follows)[1:]]:
            self._warnings.append(f"The stocks are not carried over the gap before period {listing(gaps, most=5)}.")
        record = ledger.record(self._failures, self._history)
        return record | {"warnings": record["warnings"] + self._warnings}

    def _solve_each(self, indices: Sequence[int]) -> None:
        by_length: dict[float, list[int]] = {}
        for index in indices:
            by_length.setdefault(self._hours[index], []).append(index)
        # Only its tests are wanted, and whether it can be solved; on a linear model least squares tells both.
        solver, method = self._solver(), choose_method("wls") if self._alone.equations.linear else self._method
        for hours, alike in by_length.items():
            problem = replace(self._alone, state=self._tanks.lasting(self._alone.equations, self._alone.state, hours))
            for group, answer in answers(solver, problem, method, alike, self._failures):
                self._solved |= zip(group, answer.periods, strict=True)
                for index, clue in zip(group, answer.clues, strict=False):
                    self._history.add(index, clue)

    def _retry_after_failures(self) -> None:
        """What spoiled one period may be its closing reading, which must not spoil the next."""
        again = [index for index in self._failures if index - 1 in self._failures and self._follows[index]]
        periods = list(self._alone.periods)
        for index in again:
            periods[index] = periods[index].without(self._tanks.carried)
            del self._failures[index]
        self._alone = self._alone.of(periods)
        self._solve_each(sorted(again))

    def _stretches(self, waiting: list[int]) -> Iterator[tuple[list[int], Answer]]:
        """All at once. If that fails, the longest run from the start that does not, and then the rest likewise."""
        while waiting:
            count, answer = len(waiting), self._together(waiting)
            if not isinstance(answer, Answer) and not self._problem.equations.shared:
                count, answer = self._longest_start(waiting)
            group, waiting = waiting[:count], waiting[count:]
            if isinstance(answer, Answer):
                yield group, answer
            else:
                self._failures |= dict.fromkeys(group, answer)
            if waiting:
                label = self._problem.periods[waiting[0]].label
                self._warnings.append(f"Period {label} cannot be solved with the stocks before it, and starts afresh.")

    def _longest_start(self, indices: list[int]) -> tuple[int, Answer | Failure]:
        good, bad, best = 1, len(indices), self._together(indices[:1])
        while bad - good > 1 and isinstance(best, Answer):
            if isinstance(answer := self._together(indices[: (middle := (good + bad) // 2)]), Answer):
                good, best = middle, answer
            else:
                bad = middle
        return good, best

    def _together(self, indices: list[int]) -> Answer | Failure:
        problem, present, links = self._problem, set(indices), []
        for index in indices:
            period, state = (
                problem.periods[index],
                self._tanks.lasting(problem.equations, problem.state, self._hours[index]),
            )
            system, tied = (
                System.of(problem.equations, state, period.centre),
                self._tied[index] & (index - 1 in present),
            )
            lasting = self._lasting[index] if len(self._lasting) else np.zeros(len(self._alone.equations.meters))
            links.append(Link(self._solved[index], system, period, tied, lasting))
        joint = Joint(self._tanks, self._alone, links)
        if not isinstance(answer := solve_together(self._solver(), joint.problem, [0], self._method), Answer):
            return answer[0], "Not solved: it can be by itself, but not with the stocks of the periods around it."
        self._warnings += answer.periods[0].values.warnings
        return replace(answer, periods=list(joint.split(answer.periods[0])))
