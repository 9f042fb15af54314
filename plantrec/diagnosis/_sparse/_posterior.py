"""Fault probabilities of a large plant: the likeliest faults first, then the sets in a patch around each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._fault_sets import WIDER, Candidates, Limits, log_normal_cdf
from plantrec.diagnosis._posterior import WARM, posterior
from plantrec.diagnosis._sparse._fit import SparseFit

_LOOKED_AT, _PATCH, _BEAM = 200, 90, 300
_COUPLED = 0.05  # correlation of two statistics


@dataclass(frozen=True, eq=False)
class Meters:
    """In the readings' units. `room` is how far each reading lies above and below its variable's bounds."""

    adjustments: Floats
    log_odds: Floats
    scale: Floats
    width: float
    losses: Flags
    log_weights: Floats
    room: tuple[Floats, Floats]


class SparsePosterior:
    """`extra` variances on the readings, and `correction` to the covariance of their reconciled values, give the
    spread of the posterior mean."""

    def __init__(self, fit: SparseFit, meters: Meters) -> None:
        self._meters, self._plain, count = meters, fit, len(meters.scale)
        self._variances = fit.covariance.diagonal()
        self._open = fit.reduction.redundant & np.isfinite(meters.log_odds)
        self._columns, self._rows = fit.reduction.checks, sparse.csr_matrix(fit.reduction.checks)
        self.extra, self._offset = np.zeros(count), np.zeros(count)
        log_odds = self._anchor()
        self.anchors = self.extra > 0
        self.likeliest = self._offset + self.extra * self._pull
        self.probability = np.where(self._open, np.exp(-np.logaddexp(0, -log_odds)), 0.0)
        self.mean, self._patch = self.probability * self.size, np.full(count, -1)
        self._posteriors: list[tuple[Indices, Any]] = []
        blocks, seeds = [], np.flatnonzero(self.anchors | (log_odds > WARM))
        self._hot = np.isin(np.arange(count), seeds)
        for seed in seeds[np.argsort(-np.where(self.anchors, np.inf, log_odds)[seeds], kind="stable")]:
            if self._patch[seed] < 0:
                blocks.append(sparse.coo_matrix(self._weigh_patch(int(seed))))
        # Each remaining meter counts as one whose normal error is just wide enough to leave the same doubt.
        doubt = self.probability * (self.size_variance + (1 - self.probability) * self.size**2) * (self._patch < 0)
        self.extra = self.extra + doubt / np.maximum(1 - doubt * self._fit.precision, 0.1)
        order = np.concatenate([np.zeros(0, dtype=int), *(members for members, _ in self._posteriors)])
        place = sparse.csr_matrix((np.ones(len(order)), (order, np.arange(len(order)))), shape=(count, len(order)))
        self.correction = place @ sparse.block_diag(blocks) @ place.T if blocks else sparse.csr_matrix((count, count))

    def any_of(self, group: Indices) -> float:
        healthy = np.prod(1 - self.probability[group[self._patch[group] < 0]])
        for patch in set(self._patch[group].tolist()) - {-1}:
            members, found = self._posteriors[patch]
            healthy *= 1 - found.any_of(np.flatnonzero(np.isin(members, group)))
        return float(1 - healthy)

    def _anchor(self) -> Floats:
        """Take as faulty, round by round, each meter that is likelier so than not and worse than its neighbours."""
        meters, self._fit, touches = self._meters, self._plain, abs(self._rows) > 0
        for _ in range(60):
            for _ in range(3 if self._offset.any() else 0):  # a wide fault's size is free
                self._offset += (self._offset != 0) * self.extra * self._fit.pull(meters.adjustments - self._offset)
            self._pull, precision = self._fit.pull(meters.adjustments - self._offset), self._fit.precision
            log_odds, wider = self._additions(precision)
            strength = np.maximum(log_odds, 0) * (1 + 1e-9 * np.arange(len(log_odds)) / len(log_odds))
            nearby = touches.multiply(strength[None, :]).max(axis=1).toarray()[:, 0] if strength.any() else None
            if nearby is None:
                break
            # A gross fault raises statistics far away, so only those near the worst of all are believed.
            new = (strength >= touches.multiply(nearby[:, None]).max(axis=0).toarray()[0]) & (strength > 0)
            new &= strength + 10 > strength.max() / 8
            ordinary = (meters.width * meters.scale) ** 2
            self.extra[new] = np.where(wider > 0, np.maximum(100 / precision, ordinary), ordinary)[new]
            self._offset[new] = ((wider > 0) * self.size)[new]
            self._fit = self._plain.widened(self.extra)
        return log_odds

    def _additions(self, precision: Floats) -> tuple[Floats, Indices]:
        meters, open_ = self._meters, self._open & (self.extra == 0) & (precision > 1e-9 * self._plain.precision)
        priors = (meters.width * meters.scale[:, None] * WIDER) ** 2
        gains = self._pull[:, None] ** 2 / (precision[:, None] + 1 / priors) - np.log1p(
            priors * np.maximum(precision, 0)[:, None]
        )
        gains = gains / 2 + meters.log_weights
        rows, wider = np.arange(len(gains)), gains.argmax(axis=1)
        self.size_variance = 1 / (precision + 1 / priors[rows, wider])
        self.size = self._pull * self.size_variance
        signs = np.where(meters.losses, log_normal_cdf(-self.size / np.sqrt(self.size_variance)) + np.log(2), 0)
        hidden = np.where(self._open & (self.extra == 0), meters.log_odds, -np.inf)
        return np.where(open_, gains[rows, wider] + meters.log_odds + signs, hidden), wider

    def _neighbours(self, seed: int) -> Indices:
        """Meters not yet in a patch, by their distance from the seed through the checks."""
        columns, rows, found, seen = self._columns, self._rows, {seed: None}, set[int]()
        queue = [seed]
        for meter in queue:
            for row in set(columns.indices[columns.indptr[meter] : columns.indptr[meter + 1]].tolist()) - seen:
                seen.add(row)
                fresh = [
                    other
                    for other in rows.indices[rows.indptr[row] : rows.indptr[row + 1]].tolist()
                    if other not in found
                ]
                found |= dict.fromkeys(fresh)
                queue += fresh
            if len(found) >= _LOOKED_AT:
                break
        near = np.array(queue[: 4 * _LOOKED_AT])
        return np.asarray(near[(self._patch[near] < 0) & self._open[near]])

    def _released(self, members: Indices, precision: Floats) -> tuple[Floats, Floats]:
        """The precision and pull among these meters, with the faults taken as given only elsewhere."""
        given = np.flatnonzero(self.anchors[members])
        back = np.linalg.solve(
            np.diag(1 / self.extra[members[given]]) - precision[np.ix_(given, given)], precision[given]
        ).T
        precision, pull = precision + back @ precision[given], self._pull[members] + back @ self._pull[members[given]]
        return precision, pull + precision @ self._offset[members]

    def _weigh_patch(self, seed: int) -> Floats:
        near = self._neighbours(seed)
        anchored = self._fit.precision_among(near)
        chosen = _most_coupled([self._released(near, anchored)[0], anchored], self._hot[near])
        members, meters = near[chosen], self._meters
        (precision, pull), scale = self._released(members, anchored[np.ix_(chosen, chosen)]), meters.scale[members]
        variance = self._variances[members]
        gain = np.eye(len(members)) - variance[:, None] * precision
        room = np.concatenate([meters.room[0][members] - variance * pull, meters.room[1][members] + variance * pull])
        sigma, kept = np.sqrt(variance * np.maximum(np.diag(gain), 1e-9)), np.isfinite(room)
        limits = Limits(room[kept], np.vstack([-gain, gain])[kept] * scale, np.tile(sigma, 2)[kept])
        scaled = precision * np.outer(scale, scale), pull * scale
        found = posterior(
            Candidates(
                *scaled,
                meters.log_odds[members],
                meters.width,
                meters.losses[members],
                limits,
                meters.log_weights[members],
            ),
            beam=_BEAM,
        )
        self._patch[members] = len(self._posteriors)
        self._posteriors.append((members, found))
        self.probability[members], self.mean[members] = found.probability, found.mean * scale
        self.size[members], self.size_variance[members] = found.size * scale, (found.size_sigma * scale) ** 2
        doubt, given = found.covariance * np.outer(scale, scale), np.ix_(*[self.anchors[members]] * 2)
        doubt[given] -= np.linalg.inv(precision[given] + np.diag(1 / self.extra[members[self.anchors[members]]]))
        return np.asarray(gain @ doubt @ gain.T)


def _most_coupled(precisions: list[Floats], hot: Flags) -> Indices:
    """The first meter, and those most tied to it or to another hot one that has joined it."""
    lengths = [np.sqrt(np.maximum(np.diag(each), 1e-300)) for each in precisions]
    ties = np.maximum(
        *(np.abs(each) / np.outer(length, length) for each, length in zip(precisions, lengths, strict=True))
    )
    ties[:, hot] *= 1.5
    chosen, strength = [0], ties[0].copy()
    while len(chosen) < _PATCH:
        strength[chosen] = 0
        if strength.max() < _COUPLED:
            break
        chosen.append(best := int(strength.argmax()))
        strength = np.maximum(strength, ties[best]) if hot[best] else strength
    return np.array(chosen)
