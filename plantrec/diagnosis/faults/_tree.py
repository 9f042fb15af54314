"""The sets of faults among a patch's meters, searched as a tree for many patches at once.

A set S whose faults have the prior variances Λ weighs odds(S) exp(½ dᵀ (W + Λ⁻¹)⁻¹ d) / √det(I + Λ W), with the pull
d and the precision W restricted to S. A node is a set, with the meters that are still open. Its children each add one
of these, and close those that an elder sibling added; so no set is met twice. The meters that are too unlikely to earn
a child stay with the node, and count there as independent of one another. That is the only approximation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import VANISHED, diagonals, each_row, row_index, rows_of
from plantrec.diagnosis.faults._beliefs import Beliefs, log_chance_of_loss
from plantrec.diagnosis.faults._limits import Limits

_TOLERANCE = 3e-4  # the error in a probability that may come from taking one meter as independent at one node
_CHEAP_BELOW = 25  # meters; a smaller patch can afford a closer tolerance, by the square of its size
_BEAM_CELLS = 1000  # children times meters: how many sets are pursued that do not yet explain the readings
_NARROWEST_BEAM = 16
_MOST_CHILDREN = 400  # in a patch, of one size
_HOPE = 2.0  # in the log weight: what two faults may gain together beyond their own gains
# Beyond this many sigmas, all breaches cost the same. Or a vast one would pay for any number of faults, merely
# because their doubt makes it fewer sigmas.
_PLAINEST_BREACH = 12.0
_LARGEST_LOG = 50.0  # odds beyond this are certainty
_TIED = 1e-9  # of the log odds: look-alikes differ by rounding error alone


@dataclass(frozen=True, eq=False)
class Candidates:
    """A row for each patch. `limits` hold the outputs if no meter is faulty, and `variance` is theirs."""

    precision: Floats  # (patches or 1, meters, meters)
    pull: Floats
    beliefs: Beliefs
    gain: Floats  # (patches or 1, outputs, meters)
    limits: Limits
    variance: Floats
    expected: Flags  # a set that is likely for other reasons, which the search must not miss

    def take(self, rows: Indices) -> Self:
        return type(self)(
            precision=rows_of(self.precision, rows),
            pull=self.pull[rows],
            beliefs=self.beliefs.take(rows),
            gain=rows_of(self.gain, rows),
            limits=self.limits.take(rows),
            variance=rows_of(self.variance, rows),
            expected=self.expected[rows],
        )


@dataclass(frozen=True, eq=False)
class Nodes:
    """Sets of one size, in the order of their patches, each with the evidence that it leaves."""

    patch: Indices
    log_weight: Floats
    caution: Floats  # what the log weight gains for the sigmas
    members: Indices  # (nodes, size)
    sizes: Floats  # the posterior means of their faults
    covariance: Floats  # (nodes, size, size)
    response: Floats  # (nodes, size, meters): how far each member's fault gives way to a unit fault on a meter
    pull: Floats  # (nodes, meters)
    precision: Floats
    open: Flags

    @classmethod
    def roots(cls, candidates: Candidates) -> Self:
        count, meters = candidates.pull.shape
        patch = np.arange(count)
        precision = each_row(diagonals(candidates.precision), patch)
        return cls(
            patch=patch,
            log_weight=np.zeros(count),
            caution=np.zeros(count),
            members=np.zeros((count, 0), dtype=int),
            sizes=np.zeros((count, 0)),
            covariance=np.zeros((count, 0, 0)),
            response=np.zeros((count, 0, meters)),
            pull=candidates.pull,
            precision=precision,
            open=(precision > 0) & np.isfinite(candidates.beliefs.log_odds),
        )

    def take(self, which: Indices) -> Self:
        return type(self)(**{name: part[which] for name, part in vars(self).items()})

    def adding(self, whole: Floats, new: Indices, prior: Floats, log_odds: Floats, still_open: Flags) -> Self:
        """Each node with one more member, by a rank-one update. `whole` is the patches' precision."""
        own = np.arange(len(new))
        count = self.members.shape[1]
        column = whole[row_index(whole, self.patch), new]
        if count:  # less what the members' faults take up
            with_members = np.take_along_axis(column, self.members, axis=1)
            column = column - (with_members[:, None, :] @ self.response)[:, 0]

        # The new member's fault.
        variance = 1 / (self.precision[own, new] + 1 / prior)
        size = self.pull[own, new] * variance
        taken_up = column * variance[:, None]

        # How the earlier members' faults give way to it.
        gives_way = self.response[own, :, new]
        response = np.empty((len(new), count + 1, column.shape[1]))
        response[:, :count] = self.response - gives_way[:, :, None] * taken_up[:, None, :]
        response[:, count] = taken_up
        direction = np.column_stack([-gives_way, np.ones(len(new))])
        covariance = direction[:, :, None] * direction[:, None, :] * variance[:, None, None]
        covariance[:, :count, :count] += self.covariance

        # The evidence that is left.
        first = rows_of(diagonals(whole), self.patch)
        precision = np.maximum(self.precision - column * taken_up, 0)
        return type(self)(
            patch=self.patch,
            log_weight=self.log_weight + log_odds,
            caution=self.caution,
            members=np.column_stack([self.members, new]),
            sizes=np.column_stack([self.sizes - gives_way * size[:, None], size]),
            covariance=covariance,
            response=response,
            pull=(self.pull - column * size[:, None]) * (precision > VANISHED * first),
            precision=precision,
            open=still_open,
        )


@dataclass(frozen=True, eq=False)
class Leaves:
    """What stays with each node: its own set, and with these odds a further fault on each meter."""

    nodes: Nodes
    log_weight: Floats
    odds: Floats
    priors: Floats


def search(candidates: Candidates) -> Iterator[Leaves]:
    """The nodes, a size at a time. Together they hold all the weight that matters."""
    nodes = Nodes.roots(candidates)
    patches = len(candidates.pull)
    found = np.full(patches, -np.inf)  # the log of the least that each patch's total weight can be
    bounds = _Bounds(candidates)
    guides = np.flatnonzero(candidates.expected.any(axis=1))  # the nodes on the way to the expected sets
    tolerances = np.log(_TOLERANCE * np.clip(nodes.open.sum(axis=1) / _CHEAP_BELOW, 1 / _CHEAP_BELOW, 1) ** 2)
    while len(nodes.patch):
        log_odds, priors = candidates.beliefs.odds(nodes.patch, nodes.pull, nodes.precision)
        signed = np.where(nodes.open, log_odds + _signs(candidates.beliefs, nodes, priors), -np.inf)
        odds = np.exp(np.minimum(signed, _LARGEST_LOG))
        calm = signed.max(axis=1, initial=-np.inf) < 0  # no further fault is likelier than not
        log_weight = nodes.log_weight + bounds.log_chance(nodes) + _log_chance_of_signs(candidates.beliefs, nodes)
        np.maximum.at(found, nodes.patch[calm], (log_weight + np.log1p(odds.sum(axis=1)))[calm])

        parent, new = _children(nodes, signed, odds, found, tolerances[nodes.patch])
        expected_odds = np.where(candidates.expected[nodes.patch[guides]], signed[guides], -np.inf)
        parent, new, guided = _with_guided(parent, new, guides, expected_odds)
        odds[parent, new] = 0
        odds[odds > 1] = 0  # such a fault matters only in a set that is too faint to have children
        yield Leaves(nodes, log_weight + np.log1p(odds).sum(axis=1), odds, priors)

        still_open = _left_open(nodes, parent, new)
        child, prior, log_share, caution = candidates.beliefs.by_width(
            nodes.patch[parent], new, nodes.pull[parent, new], nodes.precision[parent, new]
        )
        gain = log_odds[parent, new][child] + log_share
        nodes = nodes.take(parent[child]).adding(candidates.precision, new[child], prior, gain, still_open[child])
        nodes = replace(nodes, caution=nodes.caution + caution)
        widths = np.flatnonzero(np.isin(child, guided)) if len(guided) else guided
        guides = widths[_best_of_each(child[widths], log_share[widths], np.ones(len(widths), dtype=int))]


def _children(
    nodes: Nodes, log_odds: Floats, odds: Floats, found: Floats, tolerance: Floats
) -> tuple[Indices, Indices]:
    """(node, meter) for each child, by node and then the likeliest first. `tolerance` is the log of each node's.

    Under a calm node, taking a meter as independent errs by about the node's share times its odds squared. A node
    that leaves something unexplained may have children that only a further fault redeems, so a beam of them is kept.
    """
    likeliest = log_odds.max(axis=1, initial=-np.inf)
    calm = likeliest < 0
    lead = nodes.log_weight - found[nodes.patch]
    share = np.minimum(lead + np.log1p(odds.sum(axis=1)), 0)
    least = np.where(calm, (tolerance - share) / 2, tolerance - lead - np.maximum(likeliest, 0) - _HOPE)
    beam = max(_BEAM_CELLS // max(log_odds.shape[1], 1), _NARROWEST_BEAM)
    if beam < log_odds.shape[1] and not calm.all():
        last = np.partition(log_odds[~calm], -beam - 1, axis=1)[:, -beam - 1]
        least[~calm] = np.maximum(least[~calm], last - _TIED * np.abs(last))  # look-alikes stay or go together
    parent, new = np.nonzero(log_odds > least[:, None])
    scores = nodes.log_weight[parent] + log_odds[parent, new]
    groups = 2 * nodes.patch[parent] + calm[parent]  # in each patch, the calm nodes' children compete apart
    kept = _best_of_each(groups, scores, most=np.where(calm[parent], _MOST_CHILDREN, beam))
    order = kept[np.argsort(parent[kept], kind="stable")]
    return parent[order], new[order]


def _with_guided(parent: Indices, new: Indices, guides: Indices, log_odds: Floats) -> tuple[Indices, Indices, Indices]:
    """The children, with each guide's likeliest expected fault as its eldest; and the places of those.

    Among many faults, the beam fills up with sets that gain much at first and end poorly.
    """
    going = log_odds.max(axis=1, initial=-np.inf) > 0
    if not going.any():
        return parent, new, guides[going]
    guides, meters = guides[going], log_odds[going].argmax(axis=1)
    width = log_odds.shape[1]
    others = ~np.isin(parent * width + new, guides * width + meters)
    parent, new = np.append(guides, parent[others]), np.append(meters, new[others])
    order = np.argsort(parent, kind="stable")
    return parent[order], new[order], np.flatnonzero(order < len(guides))


def _best_of_each(groups: Indices, scores: Floats, most: Indices) -> Indices:
    """The places of the `most` highest scores in each group, the highest first."""
    order = np.lexsort((-scores, groups))
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return np.asarray(order[rank < most[order]])


def _left_open(nodes: Nodes, parent: Indices, new: Indices) -> Flags:
    """A child closes its own meter and those of its elder siblings."""
    birth = np.full(nodes.open.shape, len(parent), dtype=np.int32)
    birth[parent, new] = np.arange(len(parent))
    return np.asarray(nodes.open[parent] & (birth[parent] > np.arange(len(parent), dtype=np.int32)[:, None]))


def _signs(beliefs: Beliefs, nodes: Nodes, priors: Floats) -> Floats | float:
    """What the odds of a further leak gain or lose by its sign."""
    if not beliefs.losses.any():
        return 0.0
    variance = 1 / (nodes.precision + 1 / priors)
    return np.where(rows_of(beliefs.losses, nodes.patch), log_chance_of_loss(nodes.pull * variance, variance), 0.0)


def _log_chance_of_signs(beliefs: Beliefs, nodes: Nodes) -> Floats | float:
    """The same for the leaks in each set."""
    if not beliefs.losses.any():
        return 0.0
    losses = np.take_along_axis(each_row(beliefs.losses, nodes.patch), nodes.members, axis=1)
    return np.asarray(np.sum(log_chance_of_loss(nodes.sizes, diagonals(nodes.covariance)), axis=1, where=losses))


class _Bounds:
    """A set whose answer breaks a bound is charged the χ² that keeping the worst one would add.

    One that rests on a bound is not charged, since a shut line is normal.
    """

    def __init__(self, candidates: Candidates) -> None:
        limits = candidates.limits
        bounded = (limits.bounded & (candidates.variance > 0)).any(axis=0)
        self._limits = Limits(limits.values[:, bounded], limits.lower[:, bounded], limits.upper[:, bounded])
        self._variance = candidates.variance[:, bounded]
        self._gain = np.ascontiguousarray(candidates.gain[:, bounded].transpose(0, 2, 1))

    def log_chance(self, nodes: Nodes) -> Floats:
        gain = self._gain[row_index(self._gain, nodes.patch)[:, None], nodes.members]
        moves = -(nodes.sizes[:, None, :] @ gain)[:, 0]
        limits = self._limits.take(nodes.patch).moved(moves)
        broken = np.flatnonzero(((limits.values < limits.lower) | (limits.values > limits.upper)).any(axis=1))
        gain = gain[broken]
        own = rows_of(self._variance, nodes.patch[broken])
        variance = np.where(own > 0, own, np.nan) + np.sum((nodes.covariance[broken] @ gain) * gain, axis=1)
        log_chance = np.zeros(len(nodes.patch))
        if len(broken):
            worst = limits.take(broken).breaches(variance).max(axis=1)
            log_chance[broken] = -(np.minimum(worst, _PLAINEST_BREACH) ** 2) / 2
        return log_chance
