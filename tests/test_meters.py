import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import random_network
from scipy import stats

import plantrec as pr
from plantrec.diagnosis._thresholds import chi_square_threshold, normal_threshold


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.a, model.b, model.c = pyo.Var(), pyo.Var(), pyo.Var()
    model.node = pyo.Constraint(expr=model.a + model.b == model.c)
    return model


def all_three(model, **options):
    return {name: pr.Meter(model.component(name), **options) for name in "abc"}


def test_each_way_to_state_an_uncertainty(model):
    meters = {
        "a": pr.Meter(model.a, sigma="2%"),
        "b": pr.Meter(model.b, interval95=0.98),
        "c": pr.Meter(model.c, interval95="9.8 %"),
        "d": pr.Meter(model.c, sigma=3, systematic=4),
    }
    result = pr.reconcile(model, meters, {"a": -50, "b": 70, "c": 20, "d": 20})
    assert result.meters["reading_sigma"].tolist() == pytest.approx([1, 0.5, 1, 5])


def test_the_three_tests_on_one_node(model):
    result = pr.reconcile(model, all_three(model, sigma=2), {"a": 1, "b": 2, "c": 9}, estimator="cauchy")
    assert result.balances.loc["node", ["before", "after", "z"]].tolist() == pytest.approx([-6, 0, 3**0.5])
    assert result.meters["z"].tolist() == pytest.approx([3**0.5] * 3)
    assert result.global_test["statistic"] == pytest.approx(3)


def test_thresholds_are_those_of_the_distributions():
    for dof in (1, 2, 3, 10, 51, 5000):
        assert chi_square_threshold(dof) == pytest.approx(stats.chi2.isf(0.05, dof), rel=1e-9)
    assert (1 - 2 * stats.norm.sf(normal_threshold(28))) ** 28 == pytest.approx(0.95)


def test_two_meters_on_one_variable_check_each_other(model):
    meters = {"x": pr.Meter(model.a, sigma=1), "y": pr.Meter(model.a, sigma=2), "b": pr.Meter(model.b, sigma=1)}
    result = pr.reconcile(model, meters, {"x": 10, "y": 15, "b": 1}, estimator="wls")
    assert result.variables.loc["a", ["value", "sigma"]].tolist() == pytest.approx([11, 0.8**0.5])
    assert result.variables["class"].tolist() == ["redundant", "nonredundant", "observable"]


def test_meters_on_expressions(model, route):
    meters = {
        "celsius": pr.Meter(model.a - 273.15, sigma=0.5),
        "pressure_drop": pr.Meter(model.b**2, sigma=0.8),
        "c": pr.Meter(model.c, sigma=1),
    }
    result = pr.reconcile(model, meters, {"celsius": 26.85, "pressure_drop": 16, "c": 304}, solver=route)
    assert result.variables["value"].tolist() == pytest.approx([300, 4, 304])
    off = pr.reconcile(model, meters, {"celsius": 26.85, "pressure_drop": 16, "c": 306}, solver=route)
    assert off.balances.loc["node", "z"] == pytest.approx(2 / (0.5**2 + 0.1**2 + 1) ** 0.5)


def test_exact_and_missing_readings_row_by_row(model, route):
    meters = all_three(model, sigma=1) | {
        "a": pr.Meter(model.a, exact=True),
        "gap": pr.Meter(model.b - model.a, exact=True),
    }
    readings = pd.DataFrame(
        {"a": [1, None, 1, None], "b": [2, 2, 2, None], "c": [5, 5, 5, None], "gap": [None, None, 0.5, None]}
    )
    result = pr.reconcile(model, meters, readings, estimator="wls", solver=route)
    found = result.variables["value"].to_numpy().reshape(4, 3)
    assert found == pytest.approx(np.array([[1, 3, 4], [3, 2, 5], [1, 1.5, 2.5], [np.nan] * 3]), nan_ok=True)
    assert result.periods["dof"].tolist() == [1, 0, 2, 0]
    assert result.variables["sigma"].iloc[0] == pytest.approx(0, abs=1e-14)


def test_correlated_meters_get_generalised_least_squares(model, route):
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    sigma, readings, balance = np.array([1, 2, 0.5]), np.array([10, 20, 33.0]), np.array([1, 1, -1])
    covariance = correlation * np.outer(sigma, sigma)
    direction, variance = covariance @ balance, balance @ covariance @ balance
    meters = {
        name: pr.Meter(model.component(name), sigma=s, value=y)
        for name, s, y in zip("abc", sigma, readings, strict=True)
    }
    result = pr.reconcile(
        model, meters, estimator="wls", solver=route, correlations=[("a", "b", 0.6), ("c", "a", -0.3)]
    )
    assert result.variables["value"].to_numpy() == pytest.approx(readings + direction * 3 / variance)
    assert result.variables["sigma"].to_numpy() ** 2 == pytest.approx(sigma**2 - direction**2 / variance)
    assert [result.balances.loc["node", "z"], *result.meters["z"]] == pytest.approx([3 / variance**0.5] * 4)


def test_a_rejected_meter_does_not_infect_its_correlated_partner(route):
    network = random_network(2, paths=14)
    reconciler = pr.Reconciler(*network.plant(), correlations=[("S3", "S4", 0.9), ("S4", "S5", 0.3)])
    readings = network.readings(np.random.default_rng(2))
    wild, absent = (
        reconciler.solve(readings.assign(S3=value), estimator="hampel", solver=route) for value in (900, None)
    )
    for column in ("value", "sigma"):
        assert wild.variables[column].to_numpy() == pytest.approx(absent.variables[column].to_numpy(), rel=1e-6)


def replicates(rows, seed=0, sigma=0.1):
    return pd.DataFrame(np.random.default_rng(seed).normal([1, 2, 3], sigma, (rows, 3)), columns=list("abc"))


@pytest.mark.parametrize("systematic", [None, 0.05])
@pytest.mark.parametrize("correlations", [[], [("a", "c", 0.5)]])
def test_least_squares_on_replicates_reconciles_the_means(model, systematic, correlations, route):
    readings, options = replicates(25), {"estimator": "wls", "solver": route, "correlations": correlations}
    many = pr.reconcile(
        model, all_three(model, sigma=0.1, systematic=systematic), readings, rows="replicates", **options
    )
    one = pr.reconcile(model, all_three(model, sigma=np.hypot(0.02, systematic or 0)), readings.mean(), **options)
    for column in ("value", "sigma"):
        assert many.variables[column].to_numpy() == pytest.approx(one.variables[column].to_numpy(), rel=1e-6)


def test_a_day_of_minutes_needs_systematic_to_look_healthy(model):
    readings = replicates(1440) + np.array([0.03, 0.02, -0.03])
    assert not pr.reconcile(model, all_three(model), readings, rows="replicates").global_test["passed"]
    result = pr.reconcile(model, all_three(model, systematic=0.03), readings, rows="replicates", estimator="hampel")
    assert result.global_test["passed"]
    assert result.variables["sigma"].tolist() == pytest.approx([0.03 * (2 / 3) ** 0.5] * 3, rel=0.1)
    assert result.meters["scatter"].tolist() == pytest.approx([0.1] * 3, rel=0.1)


def test_a_biased_meter_among_replicates_is_discounted():
    network = random_network(2, paths=14)
    model, meters = network.plant()
    meters = {tag: pr.Meter(meter.measures, systematic=meter.sigma) for tag, meter in meters.items()}
    readings = network.readings(np.random.default_rng(0), 30)
    result = pr.reconcile(model, meters, readings.assign(S3=readings["S3"] * 2), rows="replicates")
    assert (np.abs(result.variables["value"] - network.truth) < network.sigma).all()
    assert result.meters.query("suspect").index.tolist() == ["S3"]


def test_replicate_intervals_cover_despite_wild_readings(model):
    reconciler, covered, rejected = pr.Reconciler(model, all_three(model)), [], []
    for seed in range(150):
        readings = replicates(40, seed)
        readings.iloc[:3, seed % 3] += 4
        result = reconciler.solve(readings, rows="replicates", estimator="hampel")
        covered += list((result.variables["value"] - [1, 2, 3]).abs() <= 1.96 * result.variables["sigma"])
        rejected.append(not result.global_test["passed"])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)
    assert np.mean(rejected) <= 0.1


@pytest.mark.parametrize("constant", [1.0, 0.0])
def test_a_constant_column_is_uncertain_and_named(model, constant):
    readings = replicates(30).assign(a=constant, c=lambda frame: frame["c"] - 1 + constant)
    result = pr.reconcile(model, all_three(model), readings, rows="replicates")
    assert result.variables.loc["a", "value"] == pytest.approx(constant, abs=0.01)
    assert result.variables.loc["a", "sigma"] > 1e-4
    assert "Constant readings and no sigma for a" in result.warnings[0]


def test_coarse_readings_keep_their_step_and_lose_a_spike(model):
    readings = replicates(30).assign(a=[1.0] * 20 + [1.1] * 9 + [500.0], b=[2.0] * 29 + [500.0])
    result = pr.reconcile(model, all_three(model), readings, rows="replicates")
    assert result.meters["reading"].tolist()[:2] == pytest.approx([1.03, 2], abs=0.005)


def test_a_value_among_replicates_counts_once(model):
    meters = all_three(model, sigma=0.1) | {"c": pr.Meter(model.c, sigma=0.1, value=3)}
    result = pr.reconcile(model, meters, replicates(100)[["a", "b"]], rows="replicates")
    assert result.meters.loc["c", "reading_sigma"] == pytest.approx(0.1)


def test_rounding_does_not_average_out(model):
    readings = pd.DataFrame(
        np.random.default_rng(0).normal([60.3, 40.3, 100.6], 0.2, (200, 3)).round(), columns=list("abc")
    )
    assert pr.reconcile(model, all_three(model), readings, rows="replicates").global_test["passed"]


def test_least_squares_says_when_wild_replicates_pull_it(model):
    readings = replicates(50)
    readings.iloc[:10, 0] += 5
    result = pr.reconcile(model, all_three(model), readings, rows="replicates", estimator="wls")
    assert result.warnings[0].startswith("Wild replicates pull the mean of a off")


def test_series_are_joined_by_their_labels(model):
    readings = {"a": pd.Series({"mon": 1, "tue": 10}), "b": pd.Series({"tue": 20, "mon": 2})}
    found = pr.reconcile(model, all_three(model, sigma=1), readings).variables.loc["c"]
    assert dict(zip(found["period"], found["value"], strict=True)) == pytest.approx({"mon": 3, "tue": 30})
