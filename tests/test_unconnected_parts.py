"""Results and correlations that span unconnected parts of a plant, against generalised least squares by hand."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import linalg

import plantrec as pr

# Three splitters, of which the first two are twins; and a lone meter.
TRUTH = np.array([100, 60, 40, 80, 30, 50, 20, 5, 15, 9.0])
SIGMA = np.array([1, 0.8, 0.6, 1, 0.8, 0.6, 0.3, 0.1, 0.4, 0.2])
TAGS = [f"F{index}" for index in range(10)]
BASIS = linalg.block_diag(*[[[1, 1], [1, 0], [0, 1]]] * 3, 1)
FORMULAS = {
    "sum": lambda flow: flow[0] + 2 * flow[4] - flow[6] + flow[9] + 7,
    "twins": lambda flow: flow[1] - flow[4] - 3,
    "ratio": lambda flow: flow[1] / (flow[3] + flow[7]),
    "product": lambda flow: flow[8] * flow[9],
}


def splitters(results, correlations=()):
    model = pyo.ConcreteModel()
    flow = model.flow = pyo.Var(range(10), bounds=(0, None))
    model.split = pyo.Constraint([0, 3, 6], rule=lambda _, first: flow[first] == flow[first + 1] + flow[first + 2])
    meters = {tag: pr.Meter(flow[index], sigma=SIGMA[index]) for index, tag in enumerate(TAGS)}
    linked = [(TAGS[first], TAGS[second], each) for first, second, each in correlations]
    return pr.Reconciler(model, meters, results={name: FORMULAS[name](flow) for name in results}, correlations=linked)


def by_hand(readings, correlations):
    """The flows and their covariance."""
    matrix, read = np.eye(10), ~np.isnan(readings)
    for first, second, each in correlations:
        matrix[first, second] = matrix[second, first] = each
    weights = np.linalg.inv((matrix * np.outer(SIGMA, SIGMA))[np.ix_(read, read)])
    spread = np.linalg.inv(BASIS[read].T @ weights @ BASIS[read])
    return BASIS @ spread @ BASIS[read].T @ weights @ readings[read], BASIS @ spread @ BASIS.T


def noisy(rows):
    return pd.DataFrame(np.random.default_rng(0).normal(TRUTH, SIGMA, (rows, 10)), columns=TAGS)


@pytest.mark.parametrize("correlations", [[], [(0, 3, 0.7)], [(1, 9, -0.5), (4, 7, 0.4)]], ids=str)
@pytest.mark.parametrize("results", [["sum", "twins"], ["ratio"], list(FORMULAS)], ids="+".join)
def test_a_result_over_several_parts_has_its_value_and_sigma(results, correlations):
    readings = noisy(4)
    readings.loc[1, "F0"] = readings.loc[2, "F4"] = np.nan
    periods = splitters(results, correlations).solve(readings, estimator="wls").to_dict()["periods"]
    for period, row in zip(periods, readings.to_numpy(), strict=True):
        flows, covariance = by_hand(row, correlations)
        assert [period["meters"][tag]["reconciled"] for tag in TAGS] == pytest.approx(flows, rel=1e-6)
        assert [period["meters"][tag]["sigma"] for tag in TAGS] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-5)
        for name in results:
            formula, found = FORMULAS[name], period["variables"][name]
            slopes = np.array([formula(flows + 1e-20j * step).imag / 1e-20 for step in np.eye(10)])
            assert found["value"] == pytest.approx(formula(flows), rel=1e-6)
            assert found["sigma"] == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-5)


@pytest.mark.parametrize("estimator", ["bayes", "hampel", "serial-elimination"])
def test_a_sum_over_parts_adds_their_values_and_variances_under_any_estimator(estimator):
    readings = noisy(3)
    readings.loc[1, "F1"] += 15
    variables = splitters(["twins"]).solve(readings, estimator=estimator).variables
    first, second, both = (variables.loc[name] for name in ("flow[1]", "flow[4]", "twins"))
    assert both["value"].to_numpy() == pytest.approx(first["value"].to_numpy() - second["value"].to_numpy() - 3)
    assert both["sigma"].to_numpy() == pytest.approx(np.hypot(first["sigma"].to_numpy(), second["sigma"].to_numpy()))


def test_a_result_is_unknown_if_one_of_its_parts_is():
    readings = noisy(2)
    readings.loc[1, "F9"] = np.nan
    variables = splitters(["sum", "twins"]).solve(readings, estimator="wls").variables
    assert variables.loc["sum", "value"].isna().tolist() == [False, True]
    assert variables.loc["sum", "class"].iloc[1] == "unobservable"
    assert variables.loc["twins", "value"].notna().all()
