"""Fault probabilities, and the mean and covariance of the faults, for a plant of any size."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis._fault_sets import BEAM, WIDER, Candidates, Limits, Sets, log_normal_cdf, weigh_sets

LARGEST_REGION = 40
WARM = np.log(0.08)  # odds of a fault above which a candidate's neighbours are weighed with it
_COUPLED = 0.08  # correlation of two statistics


@dataclass(frozen=True, eq=False)
class Posterior:
    """`size` and `size_sigma` hold if that candidate is faulty; `mean` and `covariance` average over all sets."""

    probability: Floats
    size: Floats
    size_sigma: Floats
    mean: Floats
    covariance: Floats
    regions: list[tuple[Indices, Sets]]

    def any_of(self, group: Indices) -> float:
        """The probability that at least one of these is faulty."""
        healthy, rest = 1.0, np.asarray(group)
        for members, sets in self.regions:
            healthy *= 1 - sets.weights @ (sets.wider[:, np.isin(members, group)] >= 0).any(axis=1)
            rest = np.setdiff1d(rest, members)
        return float(1 - healthy * np.prod(1 - self.probability[rest]))


@dataclass(frozen=True, eq=False)
class _Given:
    """All candidates, given one set of faults whose sizes are free."""

    candidates: Candidates
    members: Indices
    wider: Indices
    sizes: Floats
    covariance: Floats
    response: Floats  # how much each of the set's faults gives way to a fault on each candidate

    @classmethod
    def of(cls, candidates: Candidates, members: Indices, wider: Indices) -> Self:
        sizes, covariance = (part[0] for part in candidates.sizes(members[None, :], wider[None, :]))
        return cls(candidates, members, wider, sizes, covariance, covariance @ candidates.precision[members])

    @property
    def pull(self) -> Floats:
        return np.asarray(self.candidates.pull - self.sizes @ self.candidates.precision[self.members])

    @property
    def variance(self) -> Floats:
        precision = self.candidates.precision
        variance = np.diag(precision) - np.sum(self.response * precision[self.members], axis=0)
        return self.candidates.floored(variance, np.arange(len(variance)))

    def columns(self, which: Indices) -> Floats:
        precision = self.candidates.precision
        return np.asarray(precision[:, which] - precision[:, self.members] @ self.response[:, which])

    def additions(self) -> tuple[Floats, Indices]:
        """The log odds of one more fault on each candidate, at its best width."""
        pull, variance = self.pull, self.variance
        which, wider = self.candidates.options(pull, variance)
        gains = np.full((len(pull), len(WIDER)), -np.inf)
        gains[which, wider] = self.candidates.gains(pull[which], variance[which], which, wider)
        signs = (log_normal_cdf(-pull / np.sqrt(variance)) + np.log(2)) * self.candidates.losses
        gains[self.members] = -np.inf
        return gains.max(axis=1) + signs, gains.argmax(axis=1)

    def lift(self, which: Indices) -> Floats:
        """All faults that go with a unit fault on each of these, which are outside the set."""
        lifted = np.zeros((len(self.candidates.pull), len(which)))
        lifted[self.members], lifted[which, np.arange(len(which))] = -self.response[:, which], 1
        return lifted

    def outside(self, region: Indices) -> Self:
        kept = ~np.isin(self.members, region)
        return self.of(self.candidates, self.members[kept], self.wider[kept])

    def among(self, region: Indices) -> Candidates:
        whole, limits = self.candidates, self.candidates.limits
        slope = limits.slope[:, region] - limits.slope[:, self.members] @ self.response[:, region]
        moved = np.abs(slope).max(axis=1, initial=0) * whole.width > limits.sigma / 2
        carried = limits.slope[np.ix_(moved, self.members)]
        sigma = np.sqrt(limits.sigma[moved] ** 2 + np.sum(carried @ self.covariance * carried, axis=1))
        near = Limits(limits.room[moved] + carried @ self.sizes, slope[moved], sigma)
        precision, pull = self.columns(region)[region], self.pull[region]
        return Candidates(
            precision, pull, whole.log_odds[region], whole.width, whole.losses[region], near, whole.log_weights[region]
        )


def posterior(candidates: Candidates, largest: int = LARGEST_REGION, beam: int = BEAM) -> Posterior:
    """A small plant is one region. In a large one, each region around a likely fault is weighed with the likeliest
    faults elsewhere taken as given, each remaining candidate alone; and their departures from the likeliest set add.
    """
    count = len(candidates.pull)
    given = _Given.of(candidates, np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    if count <= largest:
        regions = [(np.arange(count), weigh_sets(given.among(np.arange(count)), beam))] if count else []
    else:
        given, regions = _search(given, largest)
    log_odds, wider = given.additions()
    size_variance = 1 / (given.variance + (candidates.width * WIDER[wider]) ** -2)
    probability, size = np.exp(-np.logaddexp(0, -log_odds)), given.pull * size_variance
    lone = np.setdiff1d(np.arange(count), np.concatenate([given.members, *(members for members, _ in regions)]))
    lift, share = given.lift(lone), probability[lone]
    mean = lift @ (share * size[lone])
    covariance = lift * (share * size_variance[lone] + share * (1 - share) * size[lone] ** 2) @ lift.T
    base_mean, base_covariance = _moments(given)
    for members, sets in regions:
        lift, inside = given.outside(members).lift(members), np.ix_(members, members)
        mean += lift @ (sets.mean - base_mean[members])
        covariance += lift @ (sets.covariance - base_covariance[inside]) @ lift.T
        inside_set = sets.wider >= 0
        probability[members] = chance = sets.weights @ inside_set
        seen, chance = chance > 1e-9, np.maximum(chance, 1e-9)
        size[members[seen]] = (sets.mean / chance)[seen]
        scatter = sets.variances + (sets.faults - size[members]) ** 2 * inside_set
        size_variance[members[seen]] = (sets.weights @ scatter / chance)[seen]
    return Posterior(probability, size, np.sqrt(size_variance), base_mean + mean, base_covariance + covariance, regions)


def _moments(given: _Given) -> tuple[Floats, Floats]:
    count = len(given.candidates.pull)
    mean, covariance = np.zeros(count), np.zeros((count, count))
    mean[given.members], covariance[np.ix_(given.members, given.members)] = given.sizes, given.covariance
    return mean, covariance


def _search(given: _Given, largest: int) -> tuple[_Given, list[tuple[Indices, Sets]]]:
    """Add the likeliest fault while one is likelier than not; then let each region choose its own, until none moves."""
    candidates, regions = given.candidates, list[tuple[Indices, Sets]]()
    for _ in range(4):
        while (best := given.additions())[0].max() > 0:
            new = best[0].argmax()
            given = _Given.of(candidates, np.append(given.members, new), np.append(given.wider, best[1][new]))
        before, regions = set(given.members), []
        for members in _regions(given, largest):
            rest = given.outside(members)
            regions.append((members, sets := weigh_sets(rest.among(members))))
            chosen = sets.wider[sets.weights.argmax()]
            together = np.append(rest.members, members[chosen >= 0]), np.append(rest.wider, chosen[chosen >= 0])
            given = _Given.of(candidates, *together)
        if set(given.members) == before:
            break
    return given, regions


def _regions(given: _Given, largest: int) -> list[Indices]:
    """Join the faults and the warm candidates to what their statistics correlate with, the strongest ties first."""
    precision, variance = given.candidates.precision, given.variance
    warm = np.flatnonzero(given.additions()[0] > WARM)
    seeds = np.concatenate([given.members, warm])
    own = np.diag(given.covariance)[:, None]
    released = np.abs(given.response) / np.sqrt(own * variance + given.response**2)  # were that fault not given
    released[:, given.members] = np.abs(given.covariance) / np.sqrt(own * own.T)
    ties = np.vstack([released, np.abs(given.columns(warm).T) / np.sqrt(np.outer(variance[warm], variance))])
    ties[len(own) :, given.members] = 0
    plain = np.abs(precision[seeds]) / np.sqrt(np.outer(precision[seeds, seeds], np.diag(precision)))
    ties = np.maximum(ties, plain)
    ties[:, seeds] *= 1.5  # two likely faults that compete matter more than a bystander
    rows, columns = np.nonzero(ties > _COUPLED)
    regions = {int(seed): [int(seed)] for seed in seeds}
    for edge in np.argsort(-ties[rows, columns], kind="stable"):
        first, second = regions[int(seeds[rows[edge]])], regions.get(int(columns[edge]), [int(columns[edge])])
        if first is not second and len(first) + len(second) <= largest:
            first += second
            regions |= dict.fromkeys(second, first)
    return [np.array(sorted(region)) for region in {id(region): region for region in regions.values()}.values()]
