"""Estimating the parameters from many starts, to find the lowest minimum and to say whether it has rivals."""

from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import listing
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.estimators import Cauchy
from plantrec.estimators._loss import Loss
from plantrec.model._equations import State
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.methods._robust import Robust
from plantrec.reconciliation.results._plain import Record
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._starts import model_start
from plantrec.solvers._window import Window

_WIDE = 100  # the ratio of two bounds beyond which starts are spread by their logarithms


@dataclass(eq=False)
class _Minimum:
    objective: float
    parameters: Floats
    sigma: Floats  # NaN for a parameter that is not identified
    starts: int = 1

    def holds(self, parameters: Floats, objective: float) -> bool:
        level = abs(objective - self.objective) <= 1e-3 + 1e-6 * objective
        return level and not (np.abs(parameters - self.parameters) > 0.1 * self.sigma).any()


def multistart(window: Window, method: Method, minimiser: Minimiser, count: int) -> tuple[State, Record, list[str]]:
    """The state with the parameters started at the lowest minimum; the record of the search; and warnings."""
    own = window.plant.equations.own
    names = window.plant.equations.names[own:]
    # A procedure has no objective of its own, and least squares alone would let a wild reading choose.
    loss, minima = method.estimator._loss if isinstance(method, Robust) else Cauchy()._loss, list[_Minimum]()
    for start in _starts(window, count):
        if (reached := _descend(minimiser, _started(window, start), loss)).solved[0]:
            parameters = reached.points[0, 0, own:]
            if known := next((each for each in minima if each.holds(parameters, reached.objective[0])), None):
                known.starts += 1
            elif minimum := _described(minimiser, window, reached):
                minima.append(minimum)
    minima.sort(key=lambda each: round(each.objective, 3))  # the stated start wins a tie
    found = [
        {
            "objective": each.objective,
            "starts": each.starts,
            "parameters": dict(zip(names, each.parameters.tolist(), strict=True)),
        }
        for each in minima
    ]
    record = {"starts": count, "failed": count - sum(each.starts for each in minima), "minima": found}
    return (_started(window, minima[0].parameters) if minima else window).state, record, _warnings(found, count)


def _starts(window: Window, count: int) -> Floats:
    """The stated start, then a Latin hypercube: between the bounds, or else within a factor of 10 of that start."""
    problem, own, rng = window.some([0]).problem(0), window.plant.equations.own, np.random.default_rng(0)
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


def _started(window: Window, parameters: Floats) -> Window:
    start = np.concatenate([window.state.start[: window.plant.equations.own], parameters])
    return replace(window, state=replace(window.state, start=start))


def _descend(minimiser: Minimiser, window: Window, loss: Loss) -> Solutions:
    plain = minimiser.least_squares(window)
    return plain if loss.quadratic else minimiser.minimise(window, loss, plain if plain.solved[0] else None)


def _described(minimiser: Minimiser, window: Window, found: Solutions) -> _Minimum | None:
    equations = window.plant.equations
    try:
        variance = minimiser.linearise(window, found).fit.variance[0, -equations.shared :]
    except np.linalg.LinAlgError:
        return None
    return _Minimum(float(found.objective[0]), found.points[0, 0, equations.own :], np.sqrt(variance))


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
