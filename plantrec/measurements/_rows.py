"""Judging readings by the other rows: replicates that are spoiled as a whole, and meters that have frozen."""

import math

import numpy as np

from plantrec._arrays import Floats

_SPOILED = 0.05  # the prior chance of a spoiled row
_WILD_IN_GOOD, _WILD_IN_SPOILED = 0.05, 0.6  # the chance that a cell is wild
_WIDTHS = np.array([10.0, 100.0, 1e4])  # of a wild error, in standard deviations, equally likely
_SHORTEST_FREEZE = 5  # periods


def spoiled_probabilities(errors: Floats) -> Floats:
    """For each row of standardised errors (NaN where missing). One wild cell never spoils a row."""
    squares = np.nan_to_num(errors)[:, :, None] ** 2
    wild = np.logaddexp.reduce(squares / 2 * (1 - _WIDTHS**-2) - np.log(_WIDTHS * len(_WIDTHS)), axis=2)
    wild = np.minimum(wild, 50)  # the log of the odds that a cell is wild

    def likelihood(share: float) -> Floats:
        return np.asarray(
            np.sum(np.logaddexp(math.log1p(-share), math.log(share) + wild), axis=1, where=~np.isnan(errors))
        )

    log_odds = math.log(_SPOILED / (1 - _SPOILED)) + likelihood(_WILD_IN_SPOILED) - likelihood(_WILD_IN_GOOD)
    return np.where(np.sum(wild > 0, axis=1) > 1, np.exp(-np.logaddexp(0, -log_odds)), 0.0)


def frozen_runs(readings: Floats) -> list[tuple[int, int, int]]:
    """(meter, first period, last period) where a reading repeats far longer than that meter's others do.

    A steady 0 is a stream at rest, and a run during which no other meter moves says nothing of this one.
    """
    repeats, runs = readings[1:] == readings[:-1], []
    moved = np.abs(readings[1:] - readings[:-1]) > 0
    for meter in range(readings.shape[1]):
        edges = np.flatnonzero(np.diff(np.concatenate([[0], repeats[:, meter], [0]]).astype(int)))
        for first, last in edges.reshape(-1, 2)[np.diff(edges)[::2] + 1 >= _SHORTEST_FREEZE]:
            length, elsewhere = last - first, int(repeats[:, meter].sum() + moved[:, meter].sum()) - (last - first)
            rate = (repeats[:, meter].sum() - length + 0.5) / (elsewhere + 1)
            unlikely = length * math.log(rate) + math.log(elsewhere + 1) < math.log(1e-3)
            if unlikely and readings[first, meter] != 0 and moved[first:last].any(axis=1).mean() > 0.5:
                runs.append((meter, int(first), int(last)))
    return runs
