"""Each branch of rival explanations weighed at its own answer, and the results mixed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.diagnosis.faults._elimination import Elimination
from plantrec.diagnosis.faults._posterior import Posterior, weigh
from plantrec.diagnosis.faults._regions import Given
from plantrec.reconciliation.faults._branches import Branch, beliefs_in
from plantrec.reconciliation.faults._costs import Explanation

# An explanation with a fair chance must not lie far outside the sigmas. With this weight in them it is four off.
_FAIR_CHANCE = 1e-3
_SPANNED = 0.06
_UNKNOWN_FROM = 0.05  # the weight of the branches that do not determine a value, from which it is unobservable
_ROUNDING = 1e-12
_TINY = 1e-300  # keeps a weight of 0 from dividing
_FAINT = 1e-5  # a branch with less weight is dropped, or its sheer distance would make the sigmas


def mixed(branches: Sequence[Branch], beliefs: Beliefs) -> tuple[Posterior, Posterior]:
    """The mixture, and in each period its heaviest branch alone."""
    weighed = [_weighed(branch, beliefs) for branch in branches]
    linearised = branches[0].explanation.linearised
    assert linearised
    posteriors, logs, cautions = (list(part) for part in zip(*weighed, strict=True))
    log_weights = np.where([branch.counts for branch in branches], logs, -np.inf)
    weights = _normalised(log_weights)
    modesty = -np.log([_largest_flows(branch.explanation) for branch in branches])
    other_views = [_normalised(log_weights + cautions), _normalised(log_weights + cautions + modesty)]
    cautious = _within_five_sigmas(np.max([weights, *other_views], axis=0))
    heaviest = 1.0 * (np.arange(len(weights))[:, None] == weights.argmax(axis=0))

    period_of_outputs = np.zeros(linearised.limits.values.shape[1], dtype=int)
    period_of_outputs[linearised.flat.outputs] = np.arange(linearised.window.periods)[:, None]
    places = linearised.window.period_of, period_of_outputs
    return _average(posteriors, weights, cautious, *places), _average(posteriors, heaviest, heaviest, *places)


def _largest_flows(explanation: Explanation) -> Floats:
    """For each period. The weights take every flow to be as likely as any other, which favours vast ones; so the
    sigmas also allow for every order of magnitude being as likely as any other."""
    assert explanation.linearised
    streams = explanation.linearised.window.plant.equations.streams
    return np.asarray(np.abs(explanation.solutions.points[0][:, streams]).max(axis=1, initial=_TINY))


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max(axis=0))
    weights *= weights > _FAINT
    return np.asarray(weights / weights.sum(axis=0))


def _within_five_sigmas(weights: Floats) -> Floats:
    """The weights for the sigmas, which are raised so that no branch with a fair chance lies far outside them.

    A branch's weight rests on how likely its unmeasured values are, which nobody has stated.
    """
    return np.asarray(np.maximum(weights, _SPANNED * weights**2 / (weights**2 + _FAIR_CHANCE**2)))


def _weighed(branch: Branch, beliefs: Beliefs) -> tuple[Posterior, Floats, Floats]:
    """The posterior within a branch, and for each period the log of its weight, and what that gains for the sigmas."""
    linearised = branch.explanation.linearised
    assert linearised
    window = linearised.window
    gaps = linearised.gaps
    meters = np.flatnonzero(branch.given)
    fit = linearised.fit
    sizes = gaps * branch.given
    prior = np.zeros(gaps.shape)
    caution = np.zeros(gaps.shape)
    log_density, prior[0, meters], caution[0, meters] = beliefs.log_density(
        0 * meters, meters, sizes[0, meters], fit.precision[0, meters]
    )
    given = Given.nothing(fit, gaps).adding(branch.given[None], prior, sizes, gaps)
    rest = weigh(given.fit, gaps - given.offset, beliefs_in(branch, beliefs), linearised.limits_in_force)

    # The given faults' share of the weight: their prior at their sizes, times the room that the readings leave them.
    variance, offset = given.variance[0, meters], given.offset[0, meters]
    log_weight = rest.log_weight.copy()
    log_weight[0, meters] += log_density + np.where(offset == 0, sizes[0, meters] ** 2 / variance / 2, 0.0)
    if len(meters):
        root = np.linalg.cholesky(fit.precision_among(0, meters) + np.diag(1 / variance))
        log_weight[0, meters] -= np.log(np.diag(root))

    found = given.offset + given.variance * given.fit.pull(gaps - given.offset - rest.mean)
    spread = given.variance * np.maximum(1 - given.variance * given.fit.precision, _ROUNDING)

    def any_of(row: int, group: Indices) -> float:
        return 1.0 if branch.given[group].any() else rest.any_of(row, group)

    whole = replace(
        rest,
        probability=np.where(branch.given, 1.0, rest.probability),
        size=np.where(branch.given, found, rest.size),
        size_variance=np.where(branch.given, spread, rest.size_variance),
        mean=np.where(branch.given, found, rest.mean),
        any_of=any_of,
    )
    charges = branch.explanation.penalty + _cost_of_unseen_bounds(branch.explanation)
    return whole, window.totals(log_weight)[0] - charges, window.totals(caution)[0]


def _cost_of_unseen_bounds(explanation: Explanation) -> Floats | float:
    """For each period: how far the bounds of values that no meter sees have raised the explanation's objective.

    The search for faults knows only the bounds of values that have a sigma.
    """
    linearised = explanation.linearised
    assert linearised
    limits, fit, window = linearised.limits, linearised.fit, linearised.window
    resting = linearised.unseen_bounds & ((limits.values == limits.lower) | (limits.values == limits.upper))
    only_those_bounds = window.plant.equations.linear or not linearised.resting.any()
    if not (resting.any() and only_those_bounds):
        return 0.0
    left = Elimination(fit, 0, linearised.pull[0])
    for meter in np.flatnonzero(explanation.left_out).tolist():
        if left.precision[meter] > 0:
            left.leave_out(meter)
    unbounded = window.totals((np.where(left.precision > 0, fit.sigma, 0) * left.pull) ** 2)[0] / 2
    return np.asarray(np.maximum(explanation.solutions.costs[0] - unbounded, 0))


def _average(
    posteriors: Sequence[Posterior], weights: Floats, cautious: Floats, of_meters: Indices, of_outputs: Indices
) -> Posterior:
    """`weights` run over the posteriors and the periods, as do the `cautious` ones for the variances.

    The last two give the period of each meter and output."""

    def stacked(name: str) -> Floats:
        return np.vstack([getattr(posterior, name) for posterior in posteriors])

    by_meter, by_output = weights[:, of_meters], weights[:, of_outputs]
    if_faulty = by_meter * (stacked("probability") + _TINY)
    probability = if_faulty.sum(axis=0)
    size = np.sum(if_faulty / probability * stacked("size"), axis=0)
    size_variance = np.sum(if_faulty / probability * (stacked("size_variance") + (stacked("size") - size) ** 2), axis=0)

    known = np.isfinite(stacked("variance") + stacked("values"))
    of_known = by_output * known / np.maximum(np.sum(by_output * known, axis=0), _TINY)
    unknown = np.sum(by_output * ~known, axis=0) > _UNKNOWN_FROM
    values = np.sum(np.where(unknown, by_output, of_known) * np.nan_to_num(stacked("values")), axis=0)
    spread = np.maximum(of_known, cautious[:, of_outputs]) * (stacked("values") - values) ** 2
    variance = np.nansum(of_known * stacked("variance"), axis=0) + np.nansum(spread, axis=0)

    def any_of(row: int, group: Indices) -> float:
        shares = by_meter[:, group[0]]
        return float(
            sum(share * each.any_of(row, group) for share, each in zip(shares, posteriors, strict=True) if share)
        )

    mean = np.sum(by_meter * stacked("mean"), axis=0)
    return Posterior(
        probability=probability[None],
        size=size[None],
        size_variance=size_variance[None],
        mean=mean[None],
        values=values[None],
        variance=np.where(unknown, np.nan, variance)[None],
        log_weight=np.zeros((1, len(mean))),
        any_of=any_of,
    )
