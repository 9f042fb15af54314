"""One explanation of a nonlinear window's readings, and what it costs."""

from dataclasses import dataclass, field

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

_STALLED = 10.0  # standard deviations
_GOOD_FIT = 1e-3  # the level of the test that an explanation must pass to end the search


@dataclass(eq=False)
class Explanation:
    """`costs` are for each period: about minus the log of its weight, from its χ² and its faults' priors."""

    left_out: Flags  # over the flat list
    solutions: Solutions
    costs: Floats
    linearised: Linearised | None = None  # with all the meters, once it was looked at
    looked_at: bool = False
    penalty: Floats | float = 0.0  # as in `Stoppage`
    hides: bool = False
    trickles: Flags = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))  # see `doubtful_trickles`

    @property
    def cost(self) -> float:
        return float(np.sum(self.costs + self.penalty))


def has_stalled(linearised: Linearised, left_out: Flags | bool = False) -> bool:
    """Whether a meter that nothing checks lies far from its reading. Unless a bound holds it, that is no minimum."""
    fit = linearised.fit
    unchecked = (fit.precision[0] == 0) & ~np.asarray(left_out)
    return bool(np.any(unchecked & (np.abs(linearised.gaps[0]) > _STALLED * fit.sigma[0])))


def costs_of(window: Window, beliefs: Beliefs, left_out: Flags, solutions: Solutions) -> Floats | None:
    """`Explanation.costs`, if it was solved."""
    meters = np.flatnonzero(left_out)
    sizes = window.gaps(solutions.points, solutions.values)[0, meters]
    if not (solutions.solved[0] and np.isfinite(sizes).all()):
        return None
    sigma = window.flat_sigma[0, meters]
    log_density = beliefs.log_density(0 * meters, meters, sizes, sigma**-2)[0]
    priors = np.zeros((1, len(left_out)))
    priors[0, meters] = -log_density - np.log(sigma)
    costs: Floats = solutions.costs[0] + window.totals(priors)[0]
    costs[0] += solutions.objective[0] - solutions.costs[0].sum()  # the parameters' priors and the offsets
    return costs


def hoped_cost(explanation: Explanation, best: Explanation, beliefs: Beliefs) -> float:
    """Its cost, less what it gains since the other readings leave its faults' sizes some room."""
    assert best.linearised
    meters = np.flatnonzero(explanation.left_out)
    fit = best.linearised.fit
    sigma = fit.sigma[0, meters]
    sizes = best.linearised.window.gaps(explanation.solutions.points, explanation.solutions.values)[0, meters]
    widest = np.maximum(np.abs(sizes), beliefs.width[0, meters])
    precision = fit.precision[0, meters] + widest**-2
    # A size that is known only roughly may also be a slip of scale, which its exact value was not.
    log_density, _, caution = beliefs.log_density(0 * meters, meters, sizes, precision)
    counted = beliefs.log_density(0 * meters, meters, sizes, sigma**-2)[0]
    gains = log_density - counted + caution - np.log(precision * sigma**2) / 2
    return explanation.cost - float(np.sum(gains))


def fits_well(explanation: Explanation) -> bool:
    """Whether it was looked at, and the meters that it keeps pass the global test."""
    linearised = explanation.linearised
    if linearised is None:
        return False
    dof = max(int(linearised.fit.dof[0] - explanation.left_out.sum()), 1)
    return bool(2 * explanation.solutions.objective[0] < chi_square_threshold(dof, _GOOD_FIT))
