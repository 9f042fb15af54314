"""From least squares to a robust estimator's lowest minimum."""

from collections.abc import Iterable, Iterator

import numpy as np

from plantrec._arrays import Indices
from plantrec.diagnosis._elimination import likeliest_sets
from plantrec.estimators import Fair, LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._linear import Linearised
from plantrec.solvers._problem import Guess, Problem, Solution
from plantrec.solvers._solver import Solver

_SETS_TRIED = 3
_SAME_OBJECTIVE = 1e-6


def walk(solver: Solver, problem: Problem, loss: Loss, centred: Linearised) -> Solution:
    """Least squares, then a convex ρ, then the target; also from the likeliest sets of faulty meters.

    `centred` is the least-squares solution for each meter's centre.
    """
    replicated = len(problem.readings) > len(problem.periods) or problem.systematic.any()
    start = _near(problem, centred.solution) if replicated else centred.solution.guess
    if loss.quadratic and not replicated:
        return centred.solution
    if loss.convex or solver.route.searches:
        return solver.minimise(problem, loss, start)
    convex = solver.minimise(problem, Fair()._loss, start)
    walked = solver.minimise(problem, loss, convex.guess) if convex.converged else convex
    if len(problem.periods) > 1:
        joint = walked if walked.converged else solver.minimise(problem, loss, start)
        return _improved_by_period(solver, problem, loss, joint)
    # A set of meters comes first in a tie, because which set is chosen does not hang on rounding error.
    found = list(_from_likeliest_sets(solver, problem, loss, centred))
    if replicated or not walked.converged:
        found.append(solver.minimise(problem, loss, start))
    return _lowest([*found, walked])


def tie_break(problem: Problem) -> Indices:
    """Each meter's place in the alphabet."""
    return np.argsort(np.argsort(np.array(list(problem.equations.inventory.meters), dtype=str)))


def _lowest(solutions: Iterable[Solution]) -> Solution:
    best, *others = solutions
    for solution in others:
        if solution.objective < best.objective - _SAME_OBJECTIVE:
            best = solution
    return best


def _near(problem: Problem, solution: Solution) -> Guess:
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
    sets = likeliest_sets(centred.evidence(0), linear.fit.noise, loss.rho, tie_break(problem)[meters])
    for left_out in sets[:_SETS_TRIED]:
        reduced = centred.problem.of([centred.problem.periods[0].without(meters[list(left_out)])])
        without = solver.minimise(reduced, LeastSquares()._loss)
        if without.converged:
            yield solver.minimise(problem, loss, _near(problem, without))


def _improved_by_period(solver: Solver, problem: Problem, loss: Loss, joint: Solution) -> Solution:
    """Search each doubtful period alone with the parameters held, and solve all together again if one gains."""
    for _ in range(3):
        if not joint.converged:
            break
        points, hidden = joint.guess.points.copy(), joint.guess.hidden.copy().reshape(len(problem.periods), -1)
        held = problem.holding(points[0, problem.equations.own :])
        gained = False
        for index in np.flatnonzero(joint.costs > loss.rho(2.5)).tolist():
            single = held.of([problem.periods[index]])
            plain = solver.minimise(single, LeastSquares()._loss)
            found = (
                list(_from_likeliest_sets(solver, single, loss, Linearised(single, plain))) if plain.converged else []
            )
            if found and (best := _lowest(found)).converged and best.costs[0] < joint.costs[index] - 1e-3:
                points[index], hidden[index], gained = best.guess.points[0], best.guess.hidden, True
        if not gained:
            break
        joint = _lowest([joint, solver.minimise(problem, loss, Guess(points, hidden.ravel()))])
    return joint
