"""How good a set of meters is: what fault each would show, whose error counts, and which one to add."""

from statistics import NormalDist

import numpy as np

from plantrec._arrays import Floats
from plantrec.diagnosis._fit import SharedFit
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.reconciliation._linear import Linear
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._record import reported

_POWER = 0.9
_SMALLEST_SHARE = 0.01
_MOST_NEW_METERS = 5


def detectable_biases(precision: Floats) -> Floats:
    """The bias that the measurement test catches nine times in ten; infinite for a meter that nothing checks."""
    variance = np.diag(precision)
    needed = normal_threshold(int(np.count_nonzero(variance))) + NormalDist().inv_cdf(_POWER)
    return np.asarray(np.divide(needed, np.sqrt(variance), out=np.full(len(variance), np.inf), where=variance > 0))


def contributions(linear: Linear, shared: SharedFit, outputs: Floats) -> list[dict[str, float]]:
    """For each output, the share of its variance that comes from each meter, the largest first."""
    tags = np.array(list(linear.local.system.equations.inventory.meters), dtype=str)[linear.used]
    gain, variance = shared.gain(linear.fit, outputs), shared.spread(linear.fit, outputs) ** 2
    shares = gain * linear.fit.noise.times(gain.T).T / np.where(variance > 0, variance, np.nan)[:, None]
    ranked = ([(str(tags[meter]), float(row[meter])) for meter in np.argsort(-row, kind="stable")] for row in shares)
    return [{tag: share for tag, share in row if abs(share) >= _SMALLEST_SHARE} for row in ranked]


def new_meters(linear: Linear, shared: SharedFit, outputs: Floats) -> list[Record]:
    """The best places for one more meter, as good as the one already there or as its neighbours'.

    First counts how many values it makes known; then how much it narrows the results, or lacking any, all variables.
    """
    equations, fit = linear.local.system.equations, linear.fit
    names = reported(equations)
    places, sigma = np.array(list(names), dtype=int), shared.spread(fit, outputs)
    roots = np.hstack([fit.root(outputs), (outputs * fit.structure.scale) @ fit.drift @ shared.root])
    known, results = np.isfinite(sigma[places]), places >= len(equations.unknowns)
    targets = places[known & (sigma[places] > 0) & (results if (results & known).any() else True)]
    blind = (outputs * fit.structure.scale) @ np.hstack([fit.structure.blind, fit.drift @ shared.blind])
    blind /= np.maximum(np.linalg.norm(blind, axis=1, keepdims=True), 1e-300)
    options = []
    for place in places[~results][linear.local.system.movable[places[~results]]]:
        accuracy, revealed, narrowing = float(linear.scale[place]), [], 0.0
        if np.isnan(sigma[place]):
            revealed = [names[other].name for other in places[~known] if abs(blind[other] @ blind[place]) > 1 - 1e-9]
        elif len(targets):
            removed = (roots[targets] @ roots[place]) ** 2 / (sigma[place] ** 2 + accuracy**2) / sigma[targets] ** 2
            narrowing = float(np.mean(1 - np.sqrt(np.maximum(1 - removed, 0))))
        options.append({"measures": names[place].name, "sigma": accuracy, "reveals": revealed, "narrowing": narrowing})
    options.sort(key=_merit)
    return [option for option in options[:_MOST_NEW_METERS] if option["reveals"] or option["narrowing"]]


def _merit(option: Record) -> tuple[int, float, str]:
    return -len(option["reveals"]), -round(option["narrowing"], 9), option["measures"]
