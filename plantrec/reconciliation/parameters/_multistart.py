"""Estimating the parameters from many starts, to find the lowest minimum and to say whether it has rivals."""

from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import listing
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.estimators import Cauchy, LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.methods._robust import Robust
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import model_start

_WIDE = 100  # the ratio of two bounds beyond which starts are spread by their logarithms


@dataclass(eq=False)
class _Minimum:
    solution: Solution
    parameters: Floats
    sigma: Floats  # NaN for a parameter that is not identified
    starts: int = 1

    def holds(self, parameters: Floats, objective: float) -> bool:
        level = abs(objective - self.solution.objective) <= 1e-3 + 1e-6 * objective
        return level and not (np.abs(parameters - self.parameters) > 0.1 * self.sigma).any()


@np.errstate(all="ignore")
def multistart(solver: Solver, problem: Problem, method: Method, count: int) -> tuple[Problem, Record, list[str]]:
    """The problem with its parameters started at the lowest minimum; the record of the search; and warnings."""
    own, names = problem.equations.own, problem.equations.names[problem.equations.own :]
    # A procedure has no objective of its own, and least squares alone would let a wild reading choose.
    loss, minima = method.estimator._loss if isinstance(method, Robust) else Cauchy()._loss, list[_Minimum]()
    for start in _starts(problem, count):
        if (solution := _descend(solver, _started(problem, start), loss)).converged:
            parameters = solution.guess.points[0, own:]
            if known := next((each for each in minima if each.holds(parameters, solution.objective)), None):
                known.starts += 1
            elif minimum := _described(problem, solution):
                minima.append(minimum)
    minima.sort(key=lambda each: round(each.solution.objective, 3))  # the stated start wins a tie
    found = [
        {
            "objective": each.solution.objective,
            "starts": each.starts,
            "parameters": dict(zip(names, each.parameters.tolist(), strict=True)),
        }
        for each in minima
    ]
    record = {"starts": count, "failed": count - sum(each.starts for each in minima), "minima": found}
    return (_started(problem, minima[0].parameters) if minima else problem), record, _warnings(found, count)


def _starts(problem: Problem, count: int) -> Floats:
    """The stated start, then a Latin hypercube: between the bounds, or else within a factor of 10 of that start."""
    own, rng = problem.equations.own, np.random.default_rng(0)
    stated, lower, upper = (
        each[own:] for each in (model_start(problem.systems[0]), problem.state.lower, problem.state.upper)
    )
    shares = (
        rng.permuted(np.tile(np.arange(count - 1), (len(stated), 1)), axis=1).T + rng.random((count - 1, len(stated)))
    ) / (count - 1)
    size, signs = np.where(stated == 0, 1, stated), np.where(rng.random(shares.shape) < 0.3, -1, 1)
    spread = size * 10 ** (2 * shares - 1)
    spread = np.where((signs * spread > lower) & (signs * spread < upper), signs * spread, spread)
    inside = np.where(
        (lower > 0) & (upper > _WIDE * lower), lower * (upper / lower) ** shares, lower + (upper - lower) * shares
    )
    # What falls beyond a lone bound is mirrored in it.
    spread = np.where(spread < lower, 2 * lower - spread, np.where(spread > upper, 2 * upper - spread, spread))
    return np.vstack([stated, np.where(np.isfinite(upper - lower), inside, spread)])


def _started(problem: Problem, parameters: Floats) -> Problem:
    start = np.concatenate([problem.state.start[: problem.equations.own], parameters])
    return replace(problem, state=replace(problem.state, start=start))


def _descend(solver: Solver, problem: Problem, loss: Loss) -> Solution:
    plain = solver.minimise(problem, LeastSquares()._loss)
    return plain if loss.quadratic else solver.minimise(problem, loss, plain.guess if plain.converged else None)


def _described(problem: Problem, solution: Solution) -> _Minimum | None:
    try:
        shared = Linearised(problem, solution).shared
    except np.linalg.LinAlgError:
        return None
    sigma = np.where(shared.identified, np.linalg.norm(shared.root, axis=1), np.nan)
    return _Minimum(solution, solution.guess.points[0, problem.equations.own :], sigma)


def _warnings(minima: list[Record], count: int) -> list[str]:
    rivals = [each for each in minima[1:] if 2 * (each["objective"] - minima[0]["objective"]) < chi_square_threshold(1)]
    warnings = [
        "Another minimum fits about as well, and the sigmas do not allow for it: "
        f"{listing(f'{name} = {value:.6g}' for name, value in each['parameters'].items())}."
        for each in rivals[:3]
    ]
    if minima and minima[0]["starts"] == 1 and len(minima) > 1:
        warnings.append(
            f"Only 1 of the {count} starts found the lowest minimum, so there may be a lower one. Try more."
        )
    return warnings
