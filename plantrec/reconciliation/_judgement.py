"""Which meters of one period are faulty, with what probability, and whether the sigmas can be believed at all."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError
from plantrec.diagnosis._elimination import Evidence, alike_groups, eliminate_serially
from plantrec.diagnosis._fault_sets import Candidates, Limits, width_log_weights
from plantrec.diagnosis._posterior import Posterior, posterior
from plantrec.measurements._periods import Period
from plantrec.model._inventory import Inventory
from plantrec.model._leak import typical_size
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._nodal import Imbalances, nodal_test

_MEDIAN_ABSOLUTE_NORMAL = 0.6745


@dataclass(frozen=True, kw_only=True)
class FaultModel:
    """Each meter has the chance `prior` of a bias, which is normal with `width` times its sigma, and rarely wider."""

    prior: float = 0.05
    width: float = 10.0

    def __post_init__(self) -> None:
        numbers = all(isinstance(value, float | int) for value in (self.prior, self.width))
        if not (numbers and 0 < self.prior < 1 and 1 <= self.width < math.inf):
            raise InputError(
                f"bayes needs 0 < prior < 1 and a width of 1 or more, not {self.prior!r} and {self.width!r}."
            )


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What is reported of one period's faults. Arrays run over all meters; `size` is NaN if it can have none."""

    imbalances: Imbalances
    groups: list[tuple[Indices, float]]  # the checked meters that look alike, and the probability of a fault among them
    understated: float | None
    sigma_factor: float
    probability: Floats
    size: Floats
    size_sigma: Floats
    likelihood_ratio: Floats


def median_factor(scores: Floats, made_so: float = 1e-9) -> float | None:
    """By how much these statistics are too large, if by more than twice."""
    # An imbalance of exactly 0 was made so, as by hours that add up, and says nothing of the meters.
    scores = scores[scores >= made_so]
    factor = float(np.median(scores)) / _MEDIAN_ABSOLUTE_NORMAL if len(scores) else 0.0
    return factor if factor > 2 else None


def fault_priors(inventory: Inventory, meters: Indices, model: FaultModel) -> Floats:
    stated = np.array([meter.prior for meter in inventory.meters.values()], dtype=float)[meters]
    return np.where(np.isnan(stated), model.prior, stated)


def fault_scales(inventory: Inventory, meters: Indices, period: Period, model: FaultModel, factor: float) -> Floats:
    """The unit in which each of these meters' faults is counted."""
    scale, stated = factor * period.fault_scale, list(inventory.meters.values())
    scale[inventory.leaks] = [typical_size(stated[leak]) / model.width for leak in inventory.leaks]
    return np.asarray(scale[meters])


class Judgement:
    """Arrays run over the meters in use, in the readings' units, unless they say otherwise."""

    def __init__(self, basis: Linearised, index: int, model: FaultModel) -> None:
        self.basis, self.index, self.model = basis, index, model
        self.linear, self.period = basis.periods[index], basis.problem.periods[index]
        self.meters = np.flatnonzero(self.linear.used)
        self.evidence: Evidence = basis.evidence(index)
        self.is_leak: Flags = np.isin(self.meters, basis.problem.equations.inventory.leaks)

    @cached_property
    def imbalances(self) -> Imbalances:
        return nodal_test(self.linear.local, self.linear.scale, self.linear.weighting, self.period.centre)

    @cached_property
    def _understatement(self) -> tuple[float | None, bool]:
        groups = len(eliminate_serially(self.evidence, self.basis.tie_break[self.meters]))
        dof = self.linear.fit.structure.dof
        if groups < 4 or self.basis.problem.sigmas_hold:
            return None, False
        nodal = np.isfinite(self.imbalances.z).sum() >= dof / 2  # a fault spoils two balances, but many meters' z
        factor = median_factor(self.imbalances.z if nodal else self.evidence.z)
        if not factor or (not nodal and groups < dof / 4):
            return None, False
        # The prior itself may expect that many faults.
        return factor, groups >= max(6, dof / 4, 2 * float(self._priors.sum()))

    @property
    def understated(self) -> float | None:
        """By what factor the sigmas look too small, if most balances fail."""
        return self._understatement[0]

    @property
    def sigma_factor(self) -> float:
        """What the sigmas are multiplied by for the probabilities: 1, unless faults could not explain the failures."""
        factor, certain = self._understatement
        return factor if factor and certain else 1.0

    @cached_property
    def _priors(self) -> Floats:
        return fault_priors(self.basis.problem.equations.inventory, self.meters, self.model)

    def point(self, faults: Floats) -> Floats:
        """The linearised least-squares answer with these faults taken off the readings."""
        linear, outputs = self.linear, self.linear.outputs[: len(self.linear.local.point)]
        adjustments, fitted = self.basis.adjustments(self.index), self.basis.fitted(self.index)
        unanswered = self.basis.shared.gain(linear.fit, outputs) @ (adjustments * ~fitted - faults)
        return np.asarray(linear.local.point + linear.fit.gain(outputs) @ (adjustments * fitted) + unanswered)

    @cached_property
    def limits(self) -> Limits:
        """The distance of each bounded variable from its bound, as the faults move it."""
        linear, shared, local = self.linear, self.basis.shared, self.linear.local
        outputs = linear.outputs[: len(local.point)]
        gain, sigma = shared.gain(linear.fit, outputs), shared.spread(linear.fit, outputs)
        point = self.point(np.zeros(len(self.meters)))
        room = np.concatenate([point - local.system.lower, local.system.upper - point])
        kept = np.isfinite(room) & np.tile((sigma > 1e-9 * linear.scale) & ~local.system.held, 2)
        return Limits(room[kept], np.vstack([-gain, gain])[kept], self.sigma_factor * np.tile(sigma, 2)[kept])

    @cached_property
    def candidates(self) -> Indices:
        return np.flatnonzero(self.evidence.checked & (self._priors > 0))

    @cached_property
    def scale(self) -> Floats:
        """The unit in which each candidate's fault is counted."""
        inventory = self.basis.problem.equations.inventory
        return fault_scales(inventory, self.meters[self.candidates], self.period, self.model, self.sigma_factor)

    @cached_property
    def posterior(self) -> Posterior:
        """Over the `candidates`, in their `scale`."""
        which, scale, priors, limits = self.candidates, self.scale, self._priors[self.candidates], self.limits
        precision = self.evidence.precision[np.ix_(which, which)] * np.outer(scale, scale) / self.sigma_factor**2
        pull = self.evidence.pull[which] * scale / self.sigma_factor**2
        scaled = Limits(limits.room, limits.slope[:, which] * scale, limits.sigma)
        log_odds = np.log(priors) - np.log1p(-priors)
        weights = width_log_weights(self.period.centre[self.meters[which]] / (self.model.width * scale))
        return posterior(Candidates(precision, pull, log_odds, self.model.width, self.is_leak[which], scaled, weights))

    def for_all_meters(self, values: Floats, fill: float = np.nan) -> Floats:
        """Values for the candidates, as values for all of the model's meters."""
        spread = np.full(len(self.linear.used), fill)
        spread[self.meters[self.candidates]] = values
        return spread

    def verdicts(self) -> Verdicts:
        found, groups = self.posterior, []
        probability = self.for_all_meters(found.probability, 0.0)
        for group in alike_groups(self.evidence):
            several = len(group) > 1 and found.any_of(np.flatnonzero(np.isin(self.candidates, group)))
            groups.append((self.meters[group], several or probability[self.meters[group[0]]]))
        size, sigma = (self.for_all_meters(part * self.scale) for part in (found.size, found.size_sigma))
        ratios = self.linear.spread_out(self.evidence.z**2)
        return Verdicts(self.imbalances, groups, self.understated, self.sigma_factor, probability, size, sigma, ratios)
