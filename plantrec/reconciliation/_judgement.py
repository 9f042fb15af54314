"""Which meters of one period are faulty, with what probability, and whether the sigmas can be believed at all."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError
from plantrec.diagnosis._elimination import Evidence, alike_groups, eliminate_serially
from plantrec.diagnosis._fault_sets import Candidates, Limits
from plantrec.diagnosis._posterior import Posterior, posterior
from plantrec.reconciliation._leak import typical_size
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
        return nodal_test(self.linear, self.period.centre)

    @cached_property
    def groups(self) -> list[Indices]:
        """The checked meters, in groups that the balances cannot tell apart."""
        return alike_groups(self.evidence)

    @cached_property
    def _understatement(self) -> tuple[float | None, bool]:
        groups = len(eliminate_serially(self.evidence, self.basis.tie_break[self.meters]))
        dof = self.linear.fit.structure.dof
        if groups < 4:
            return None, False
        nodal = np.isfinite(self.imbalances.z).sum() >= dof / 2  # a fault spoils two balances, but many meters' z
        scores = self.imbalances.z if nodal else self.evidence.z
        # An imbalance of exactly 0 was made so, as by hours that add up, and says nothing of the meters.
        factor = float(np.median(scores[scores > 1e-9])) / _MEDIAN_ABSOLUTE_NORMAL
        if not factor > 2 or (not nodal and groups < dof / 4):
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
        meters = list(self.basis.problem.equations.inventory.meters.values())
        return np.array(
            [self.model.prior if meters[i].prior is None else meters[i].prior for i in self.meters], dtype=float
        )

    @cached_property
    def limits(self) -> Limits:
        """The distance of each bounded variable from its bound, as the faults move it."""
        linear, shared, local = self.linear, self.basis.shared, self.linear.local
        outputs = linear.outputs[: len(local.point)]
        gain, sigma = shared.gain(linear.fit, outputs), shared.spread(linear.fit, outputs)
        adjustments, fitted = self.basis.adjustments(self.index), self.basis.fitted(self.index)
        point = local.point + linear.fit.gain(outputs) @ (adjustments * fitted) + gain @ (adjustments * ~fitted)
        room = np.concatenate([point - local.system.lower, local.system.upper - point])
        kept = np.isfinite(room) & np.tile((sigma > 1e-9 * linear.scale) & ~local.system.held, 2)
        return Limits(room[kept], np.vstack([-gain, gain])[kept], self.sigma_factor * np.tile(sigma, 2)[kept])

    @cached_property
    def candidates(self) -> Indices:
        return np.flatnonzero(self.evidence.checked & (self._priors > 0))

    @cached_property
    def scale(self) -> Floats:
        """The unit in which each candidate's fault is counted."""
        scale = self.sigma_factor * self.period.fault_scale[self.meters]
        meters = list(self.basis.problem.equations.inventory.meters.values())
        scale[self.is_leak] = [typical_size(meters[leak]) / self.model.width for leak in self.meters[self.is_leak]]
        return np.asarray(scale[self.candidates])

    @cached_property
    def posterior(self) -> Posterior:
        """Over the `candidates`, in their `scale`."""
        which, scale, priors, limits = self.candidates, self.scale, self._priors[self.candidates], self.limits
        precision = self.evidence.precision[np.ix_(which, which)] * np.outer(scale, scale) / self.sigma_factor**2
        pull = self.evidence.pull[which] * scale / self.sigma_factor**2
        scaled = Limits(limits.room, limits.slope[:, which] * scale, limits.sigma)
        log_odds = np.log(priors) - np.log1p(-priors)
        return posterior(Candidates(precision, pull, log_odds, self.model.width, self.is_leak[which], scaled))

    def for_all_meters(self, values: Floats, fill: float = np.nan) -> Floats:
        """Values for the candidates, as values for all of the model's meters."""
        spread = np.full(len(self.linear.used), fill)
        spread[self.meters[self.candidates]] = values
        return spread

    def group_probability(self, group: Indices) -> float:
        places = np.flatnonzero(np.isin(self.candidates, group))
        return self.posterior.any_of(places) if len(places) > 1 else float(self.posterior.probability[places].sum())
