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
_OTHER_SIGN = 0.3  # the chance that a start changes sign; the stated sign is the likelier
# Two descents have reached the same minimum if they differ by no more than the solver's error could explain.
_SAME_OBJECTIVE = 1e-3
_SAME_OBJECTIVE_SHARE = 1e-6
_SAME_PARAMETER = 0.1  # of its sigma
_TIE_DIGITS = 3  # objectives that agree to so many decimals tie
_MOST_RIVALS_NAMED = 3


@dataclass(eq=False)
class _Minimum:
    objective: float
    parameters: Floats
    sigma: Floats  # NaN for a parameter that is not identified
    starts: int = 1

    def holds(self, parameters: Floats, objective: float) -> bool:
        level = abs(objective - self.objective) <= _SAME_OBJECTIVE + _SAME_OBJECTIVE_SHARE * objective
        return level and not (np.abs(parameters - self.parameters) > _SAME_PARAMETER * self.sigma).any()


def multistart(window: Window, method: Method, minimiser: Minimiser, count: int) -> tuple[State, Record, list[str]]:
    """The state with the parameters started at the lowest minimum; the record of the search; and warnings."""
    own = window.plant.equations.own
    names = window.plant.equations.names[own:]
    # A procedure has no objective of its own, and least squares alone would let a wild reading choose.
    loss = method.estimator._loss if isinstance(method, Robust) else Cauchy()._loss
    minima = _minima(window, loss, minimiser, count)
    found = [
        {
            "objective": each.objective,
            "starts": each.starts,
            "parameters": dict(zip(names, each.parameters.tolist(), strict=True)),
        }
        for each in minima
    ]
    record = {"starts": count, "failed": count - sum(each.starts for each in minima), "minima": found}
    best = _started(window, minima[0].parameters) if minima else window
    return best.state, record, _warnings(found, count)


def _minima(window: Window, loss: Loss, minimiser: Minimiser, count: int) -> list[_Minimum]:
    """The distinct ones that so many starts reach, the lowest first."""
    minima: list[_Minimum] = []
    for start in _starts(window, count):
        reached = _descend(minimiser, _started(window, start), loss)
        if not reached.solved[0]:
            continue
        parameters = reached.points[0, 0, window.plant.equations.own :]
        known = next((each for each in minima if each.holds(parameters, reached.objective[0])), None)
        if known:
            known.starts += 1
        elif minimum := _described(minimiser, window, reached):
            minima.append(minimum)
    return sorted(minima, key=lambda each: round(each.objective, _TIE_DIGITS))  # the stated start wins a tie


def _starts(window: Window, count: int) -> Floats:
    """The stated start, then a Latin hypercube: between the bounds, or else within a factor of 10 of that start."""
    problem = window.some([0]).problem(0)
    own = window.plant.equations.own
    stated = model_start(problem.systems[0])[own:]
    lower = problem.state.lower[own:]
    upper = problem.state.upper[own:]
    rng = np.random.default_rng(0)
    shares = _latin_hypercube(count - 1, len(stated), rng)

    wide = (lower > 0) & (upper > _WIDE * lower)
    inside = np.where(wide, lower * (upper / lower) ** shares, lower + (upper - lower) * shares)

    spread = np.where(stated == 0, 1, stated) * 10 ** (2 * shares - 1)
    signed = np.where(rng.random(shares.shape) < _OTHER_SIGN, -1, 1) * spread
    spread = np.where((signed > lower) & (signed < upper), signed, spread)
    # What falls beyond a lone bound is mirrored in it.
    below_upper = np.where(spread > upper, 2 * upper - spread, spread)
    spread = np.where(spread < lower, 2 * lower - spread, below_upper)
    return np.vstack([stated, np.where(np.isfinite(upper - lower), inside, spread)])


def _latin_hypercube(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """(count, dimensions), between 0 and 1: each column has one point in each of `count` equal slices."""
    slices = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return np.asarray((slices + rng.random((count, dimensions))) / count)


def _started(window: Window, parameters: Floats) -> Window:
    start = np.concatenate([window.state.start[: window.plant.equations.own], parameters])
    return replace(window, state=replace(window.state, start=start))


def _descend(minimiser: Minimiser, window: Window, loss: Loss) -> Solutions:
    plain = minimiser.least_squares(window)
    if loss.quadratic:
        return plain
    return minimiser.minimise(window, loss, plain if plain.solved[0] else None)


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
        for each in rivals[:_MOST_RIVALS_NAMED]
    ]
    if minima and minima[0]["starts"] == 1 and len(minima) > 1:
        warnings.append(
            f"Only 1 of the {count} starts found the lowest minimum, so there may be a lower one. Try more."
        )
    return warnings
