"""Two tanks in a row with a draw between them, and their least-squares answer over a whole run, by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

CASE = """
[streams]
feed = { to = "A", unit = "t" }
middle = { from = "A", to = "tee", unit = "t" }
draw = { from = "tee", unit = "t" }
onward = { from = "tee", to = "B", unit = "t" }
product = { from = "B", unit = "t" }
[nodes]
A = { kind = "tank" }
B = { kind = "tank" }
[meters]
feed = { sigma = 1.0 }
middle = { sigma = 1.5 }
draw = { sigma = 0.5 }
onward = { sigma = 0.8 }
product = { sigma = 1.2 }
LA = { measures = "A.stock", sigma = 2.0 }
LB = { measures = "B.stock", sigma = 3.0 }
"""
SIGMA = pd.Series({"feed": 1.0, "middle": 1.5, "draw": 0.5, "onward": 0.8, "product": 1.2, "LA": 2.0, "LB": 3.0})


def model(count):
    """What the meters read, row by row, from the first two stocks and each period's draw, onward flow and stocks."""
    unknowns = sparse.identity(2 + 4 * count, format="csr")
    draw, onward, first, second = (unknowns[2 + place :: 4] for place in range(4))
    first_change, second_change = first - unknowns[0:-2:4], second - unknowns[1:-2:4]
    meters = [draw + onward + first_change, draw + onward, draw, onward, onward - second_change, first, second]
    by_period = np.arange(len(meters) * count).reshape(len(meters), count).T.ravel()
    return sparse.vstack(meters, format="csr")[by_period]


def truth_and_readings(count, seed=0):
    time = np.arange(count)
    states = [
        30 + 4 * np.sin(time),
        70 + 6 * np.cos(time / 2),
        500 + 60 * np.sin(time / 5),
        400 + 40 * np.cos(time / 7),
    ]
    values = model(count) @ np.append([490, 445], np.column_stack(states))
    truth = pd.DataFrame(values.reshape(count, -1), columns=SIGMA.index)
    return truth, truth + np.random.default_rng(seed).normal(0, SIGMA, truth.shape)


@dataclass
class Answer:
    values: np.ndarray
    sigma: np.ndarray
    statistic: float
    dof: int


def by_hand(readings, periods):
    """The meters' values in all periods, their sigmas in these, and the χ² of the run."""
    count, seen = len(readings), readings[SIGMA.index].to_numpy().ravel()
    read, weights, whole = ~np.isnan(seen), np.tile(1 / SIGMA, count), model(count)
    design, target = (sparse.diags(weights) @ whole)[read], (weights * seen)[read]
    normal = splu((design.T @ design).tocsc())
    best = normal.solve(design.T @ target)
    wanted = whole[np.arange(len(seen)).reshape(count, -1)[periods].ravel()]
    variance = wanted.multiply(normal.solve(wanted.T.toarray()).T).sum(axis=1)
    statistic = np.sum((design @ best - target) ** 2)
    values, sigma = (whole @ best).reshape(count, -1), np.sqrt(np.ravel(variance)).reshape(len(periods), -1)
    return Answer(values, sigma, statistic, design.shape[0] - design.shape[1])


def table(result, column):
    """Periods by meters."""
    return pd.DataFrame({tag: result.meters.loc[[tag], column].to_numpy() for tag in SIGMA.index})
