"""The least-squares answer, and the point at which to judge the meters.

A gross fault can drag a nonlinear least-squares answer anywhere, even to no flow at all, where the faulty meter
cannot be checked. So faults are judged at the answer without the likeliest culprits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats
from plantrec.diagnosis._elimination import eliminate_serially, fails
from plantrec.diagnosis._thresholds import chi_square_threshold, normal_threshold
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._linear import Linearised
from plantrec.solvers._collapse import collapsed_meters
from plantrec.solvers._problem import Guess, Problem, Solution
from plantrec.solvers._solver import Solver, linearised_readings

_COST_OF_A_FAULT = 4.0  # in χ², beside a term that grows with its size
_COST_OF_NO_SLOPE = 40.0
_MOST_TRIED_SINGLY = 40
_SUBSETS = 8

Faults = tuple[tuple[int, ...], ...]  # the meters left out of each period


@dataclass(frozen=True, eq=False)
class Screening:
    """All on each meter's centre.

    `limited` is `plain`, or that with the binding bounds as equations if only they contradict the readings.
    `basis` is where faults are judged. Where least squares itself failed, `failure` says how and `basis` stands in.
    """

    plain: Linearised
    limited: Linearised
    basis: Linearised
    failure: Solution | None = None


@dataclass(frozen=True, eq=False)
class _Trial:
    faults: Faults
    solution: Solution
    cost: float


def screen(solver: Solver, problem: Problem) -> Screening | Solution:
    """A Solution is a failure."""
    problem, equations = problem.of([period.centred() for period in problem.periods]), problem.equations
    first = _leave_out(solver, problem, ((),) * len(problem.periods))
    exact = len(problem.periods) == 1 and equations.linear
    plain = Linearised(problem, first.solution) if first.solution.converged else None
    if plain and (exact or not _doubtful(plain)):
        # A gross fault pushes innocent flows onto their bounds, so those count only where the balances find none.
        bound = plain.limits_bind and not any(fails(plain.evidence(index)) for index in range(len(plain.periods)))
        limited = Linearised(problem, first.solution, limited=True) if bound else plain
        return Screening(plain, limited, limited)
    if not plain and (exact or first.solution.proved):
        return first.solution
    best = (_search if len(problem.periods) == 1 else _search_together)(solver.local, problem, first)
    if not any(best.faults):
        return Screening(plain, plain, plain) if plain else first.solution
    basis = Linearised(problem, best.solution, left_out=best.faults)
    if plain:
        return Screening(plain, plain, basis)
    costs = np.array([np.sum(basis.imbalances(index) ** 2) / 2 for index in range(len(problem.periods))])
    stand_in = Linearised(problem, replace(best.solution, costs=costs, objective=costs.sum()), left_out=best.faults)
    return Screening(stand_in, stand_in, basis, first.solution)


def _doubtful(linearised: Linearised) -> bool:
    scores = np.concatenate([linearised.evidence(index).z for index in range(len(linearised.periods))])
    return bool(scores.max(initial=0) > normal_threshold(int(np.count_nonzero(scores))))


def _leave_out(solver: Solver, problem: Problem, faults: Faults, start: Guess | None = None) -> _Trial:
    reduced = problem.of([period.without(meters) for period, meters in zip(problem.periods, faults, strict=True)])
    solution = solver.minimise(reduced, LeastSquares()._loss, start)
    if not solution.converged:
        return _Trial(faults, solution, np.inf)
    cost = 2 * solution.objective
    for period, measured, meters in zip(problem.periods, solution.measured, map(list, faults), strict=True):
        sizes = np.nan_to_num(np.abs(period.centre - measured)[meters] / period.fault_scale[meters], nan=1e9)
        cost += float(np.sum(_COST_OF_A_FAULT + 2 * np.log1p(sizes)))
    if len(faults) == 1 and faults[0]:
        if not _eliminated(problem, solution, faults):
            cost += _COST_OF_NO_SLOPE  # as at zero flow, where the model could not show the fault that is supposed
        if shuts_down(problem, solution):
            cost += _COST_OF_NO_SLOPE
    return _Trial(faults, solution, cost)


def shuts_down(problem: Problem, solution: Solution) -> bool:
    """Whether one period's answer stops a flow against its reading, and so leaves most of the other meters unchecked.

    That explains any wrong assay or temperature by one fault, but is seldom what happened.
    """
    local, centred = problem.systems[0].at(solution.guess.points[0]), problem.of([problem.periods[0].centred()])
    if problem.equations.linear or not collapsed_meters(local, centred.periods[0]).any():
        return False
    if not (running := linearised_readings(centred)):
        return False
    here, usually = (Linearised(centred, each).periods[0].fit.structure.redundant.sum() for each in (solution, running))
    return bool(2 * here < usually)


def _eliminated(problem: Problem, solution: Solution, faults: Faults | None = None) -> tuple[int, ...]:
    linearised = Linearised(problem, solution, left_out=faults)
    meters = np.flatnonzero(linearised.periods[0].used)
    groups = eliminate_serially(linearised.evidence(0), linearised.tie_break[meters])
    return tuple(sorted(int(meters[group[0]]) for group in groups))


def _search(solver: Solver, problem: Problem, first: _Trial) -> _Trial:
    """One period: eliminate at the least-squares answer and at the readings, then again at the best answer so far."""
    tried = {first.faults[0]: first}

    def best_after(*sets: tuple[int, ...]) -> _Trial:
        for meters in sets:
            tried[meters] = tried.get(meters) or _leave_out(solver, problem, (meters,))
        return min(tried.values(), key=lambda trial: round(trial.cost, 6))

    if first.solution.converged and not (found := _eliminated(problem, first.solution)):
        return first
    best = best_after(found) if first.solution.converged else first
    if not _one_fault_explains(best) and (at_readings := linearised_readings(problem)):
        best = best_after(_eliminated(problem, at_readings))
    if (
        not _one_fault_explains(best)
        and len(meters := np.flatnonzero(problem.periods[0].measured)) <= _MOST_TRIED_SINGLY
    ):
        best = best_after(*((int(meter),) for meter in meters))
    for _ in range(3):
        if best.solution.converged:
            best, before = best_after(_eliminated(problem, best.solution, best.faults)), best
            if best is before:
                break
    return best


def _one_fault_explains(trial: _Trial) -> bool:
    limit = chi_square_threshold(max(trial.solution.measured.size, 1))
    misfit = 2 * trial.solution.objective
    return len(trial.faults[0]) == 1 and misfit < limit and trial.cost - misfit < _COST_OF_NO_SLOPE


def _search_together(solver: Solver, problem: Problem, first: _Trial) -> _Trial:
    """Periods that share parameters: clean each with the parameters held, fit those again, and repeat."""
    best, own = first, problem.equations.own
    for parameters in _parameter_starts(solver, problem, first):
        faults = None
        for _ in range(3):
            trial = _clean_each(solver, problem, parameters)
            best = min(best, trial, key=lambda each: each.cost)
            if not trial.solution.converged or trial.faults == faults:
                break
            parameters, faults = trial.solution.guess.points[0, own:], trial.faults
        if best.solution.converged and sum(map(bool, best.faults)) <= len(problem.periods) / 3:
            break
    return best


def _clean_each(solver: Solver, problem: Problem, parameters: Floats) -> _Trial:
    held, trials = problem.holding(parameters), []
    for period in problem.periods:
        single = held.of([period])
        trial = _leave_out(solver, single, ((),))
        trials.append(trial if trial.cost < chi_square_threshold(1, 0.01) else _search(solver, single, trial))
    start = None
    if all(trial.solution.converged for trial in trials):
        start = problem.guess(np.vstack([trial.solution.guess.points for trial in trials]))
    return _leave_out(solver, problem, tuple(trial.faults[0] for trial in trials), start)


def _parameter_starts(solver: Solver, problem: Problem, first: _Trial) -> Iterator[Floats]:
    """Fits to the subsets of periods that agree best among themselves, and then the fit to all."""
    count, rng, fits = len(problem.periods), np.random.default_rng(0), []
    size = min(max(problem.equations.shared + 2, count // 4), count - 1, 25)
    for subset in {tuple(sorted(rng.choice(count, size, replace=False))) for _ in range(_SUBSETS)}:
        part = problem.of([problem.periods[index] for index in subset])
        solution = solver.minimise(part, LeastSquares()._loss)
        if solution.converged and (dof := Linearised(part, solution).shared.dof):
            fits.append((solution.objective / dof, solution))
    for solution in [*(fit for _, fit in sorted(fits, key=lambda pair: pair[0])[:2]), first.solution]:
        if solution.converged:
            yield solution.guess.points[0, problem.equations.own :]
