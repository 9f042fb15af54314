"""Random flow networks, and their least-squares answer by textbook formulas."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg

import plantrec as pr
from plantrec.flowsheets import Flowsheet


@dataclass
class Network:
    ends: list
    truth: np.ndarray
    sigma: np.ndarray
    measured: np.ndarray

    @cached_property
    def names(self):
        return [f"S{index}" for index in range(len(self.ends))]

    @property
    def incidence(self):
        nodes = sorted({node for pair in self.ends for node in pair} - {None})
        return np.array([[(to == node) - (source == node) for source, to in self.ends] for node in nodes], dtype=float)

    def plant(self, order=None, factor=1.0, lower=0.0):
        flowsheet, meters = Flowsheet(), {}
        for index in range(len(self.ends)) if order is None else order:
            source, target = self.ends[index]
            stream = flowsheet.add_stream(self.names[index], source=source, target=target, lower=lower)
            if self.measured[index]:
                meters[stream.name] = pr.Meter(stream.flow, sigma=self.sigma[index] * factor)
        return flowsheet.build(), meters

    def reconciler(self, **options):
        return pr.Reconciler(*self.plant(**options))

    def readings(self, rng, rows=1):
        noisy = self.truth + self.sigma * rng.standard_normal((rows, len(self.truth)))
        return pd.DataFrame(noisy, columns=self.names).loc[:, self.measured]

    def textbook(self, readings):
        """Values, sigmas (NaN if unobservable), the χ² statistic and its degrees of freedom."""
        basis = linalg.null_space(self.incidence)
        seen = basis[self.measured] / self.sigma[self.measured, None]
        inverse, rank = linalg.pinv(seen, atol=1e-9, return_rank=True)
        scaled = readings / self.sigma[self.measured]
        hidden = np.linalg.norm(basis - basis @ inverse @ seen, axis=1) > 1e-7
        values, sigma = basis @ inverse @ scaled, np.linalg.norm(basis @ inverse, axis=1)
        statistic = np.sum((scaled - seen @ inverse @ scaled) ** 2)
        return np.where(hidden, np.nan, values), np.where(hidden, np.nan, sigma), statistic, len(scaled) - rank


def long_network(seed, streams, unmeasured=0.0, reach=12):
    """Like `random_network`, but each path stays among neighbouring nodes, as in a real plant of any size."""
    rng, flows, nodes = np.random.default_rng(seed), {}, max(streams // 3, reach)
    while len(flows) < streams:
        first, flow = rng.integers(nodes), rng.uniform(20, 100)
        stops = [None, *(f"N{first + step}" for step in rng.choice(reach, rng.integers(3, 8), replace=False)), None]
        for pair in pairwise(stops):
            flows[pair] = flows.get(pair, 0) + flow
    return _network(flows, rng, unmeasured)


def _network(flows, rng, unmeasured):
    truth = np.array(list(flows.values()))
    return Network(
        list(flows), truth, truth * rng.uniform(0.005, 0.02, len(truth)), rng.random(len(truth)) >= unmeasured
    )


def random_network(seed, nodes=7, paths=7, unmeasured=0.0):
    """Flows are sums over random paths from outside to outside, so they balance and are positive."""
    rng, flows = np.random.default_rng(seed), {}
    for _ in range(paths):
        stops = [None, *(f"N{node}" for node in rng.choice(nodes, rng.integers(2, 5), replace=False)), None]
        flow = rng.uniform(20, 100)
        for pair in pairwise(stops):
            flows[pair] = flows.get(pair, 0) + flow
    return _network(flows, rng, unmeasured)
