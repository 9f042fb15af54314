"""From least squares to a robust estimator's lowest minimum."""

from collections.abc import Iterable, Iterator

import numpy as np

from plantrec.diagnosis._elimination import likeliest_sets
from plantrec.estimators import Fair, LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._screening import Screening, shuts_down
from plantrec.solvers._problem import Guess, Problem, Solution
from plantrec.solvers._solver import Solver

_CALM = 1.5  # standard deviations: with no larger error, least squares is already next to the target
SETS_TRIED = 3
_SAME_OBJECTIVE = 1e-6


def walk(solver: Solver, problem: Problem, loss: Loss, screening: Screening) -> Solution:
    """Least squares, then a convex ρ, then the target; also from the likeliest sets of faulty meters."""
    replicated = len(problem.readings) > len(problem.periods) or problem.systematic.any()
    plain, basis = screening.plain.solution, screening.basis.solution
    if loss.quadratic and not replicated:
        return plain
    start, cleaned = (near(problem, solution) for solution in (plain, basis))
    if loss.convex or solver.route.searches:
        return _lowest(solver.minimise(problem, loss, guess) for guess in [cleaned, start][: 1 + (basis is not plain)])
    calm = np.abs(problem.errors(plain.measured, start.hidden)).max(initial=0) < _CALM and loss.weight(_CALM) > 0.5
    # Those from a set of meters come first in a tie, because which set is chosen does not hang on rounding error.
    found = list(_from_likeliest_sets(solver, problem, loss, screening.basis)) if len(problem.periods) == 1 else []
    if calm or replicated or basis is not plain:
        found.append(solver.minimise(problem, loss, cleaned))
    if not calm:
        convex = solver.minimise(problem, Fair()._loss, start)
        found.append(solver.minimise(problem, loss, convex.guess if convex.converged else start))
    single = len(problem.periods) == 1 and basis is not plain and not shuts_down(problem, basis)
    running = [each for each in found if each.converged and not shuts_down(problem, each)] if single else []
    return _lowest(running or found)


def _lowest(solutions: Iterable[Solution]) -> Solution:
    best, *others = solutions
    for solution in others:
        if solution.objective < best.objective - _SAME_OBJECTIVE:
            best = solution
    return best


def near(problem: Problem, solution: Solution) -> Guess:
    """A solution for the centres as a guess for the replicates, with each offset taking up its meter's adjustment."""
    guess, offset = problem.guess(solution.guess.points), problem.systematic > 0
    if not offset.any():
        return guess if len(guess.hidden) != len(solution.guess.hidden) else solution.guess
    gap = np.nan_to_num(problem.periods[0].centre - solution.measured[0])[offset]
    problem.split(guess.hidden)[1][:] = gap / (problem.systematic * problem.correlation.own)[offset]
    return guess


def _from_likeliest_sets(solver: Solver, problem: Problem, loss: Loss, centred: Linearised) -> Iterator[Solution]:
    linear = centred.periods[0]
    meters = np.flatnonzero(linear.used)
    sets = likeliest_sets(centred.evidence(0), linear.fit.noise, loss.rho, centred.tie_break[meters])
    for left_out in sets[:SETS_TRIED]:
        reduced = centred.problem.of([centred.problem.periods[0].without(meters[list(left_out)])])
        without = solver.minimise(reduced, LeastSquares()._loss)
        if without.converged:
            yield solver.minimise(problem, loss, near(problem, without))
