"""Laws that hold on any network."""

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_network

import plantrec as pr
from plantrec.estimators._catalogue import BUILT_IN


def table(result, network):
    return result.variables.loc[network.names, ["value", "sigma"]].to_numpy()


def faulty_readings(network, seed, faults=2):
    rng = np.random.default_rng(seed)
    readings = network.readings(rng)
    for name in rng.choice(readings.columns, faults, replace=False):
        readings[name] += rng.choice([-1, 1]) * rng.uniform(8, 20) * network.sigma[network.names.index(name)]
    return readings


@pytest.mark.parametrize("seed", range(12))
def test_least_squares_is_the_textbook_answer(seed, route):
    network = random_network(seed, unmeasured=seed / 20)
    readings = network.readings(np.random.default_rng(seed))
    result = network.reconciler().solve(readings, estimator="wls", solver=route)
    values, sigma, statistic, dof = network.textbook(readings.to_numpy()[0])
    assert table(result, network) == pytest.approx(np.column_stack([values, sigma]), rel=1e-7, nan_ok=True)
    assert (result.global_test["statistic"], result.global_test["dof"]) == pytest.approx((statistic, dof), abs=1e-7)
    improved = sigma < network.sigma * (1 - 1e-9)
    classes = np.where(network.measured, np.where(improved, "redundant", "nonredundant"), "observable")
    assert result.variables["class"].tolist() == np.where(np.isnan(values), "unobservable", classes).tolist()


@pytest.mark.parametrize("estimator", [*BUILT_IN, "bayes", "mimt"])
@pytest.mark.parametrize("seed", range(2))
def test_balances_close_and_bounds_hold(estimator, seed, route):
    network = random_network(seed)
    readings = faulty_readings(network, seed)
    readings["S1"] = -30.0
    values = network.reconciler().solve(readings, estimator=estimator, solver=route).variables["value"].to_numpy()
    assert network.incidence @ values == pytest.approx(0, abs=1e-10)
    assert (values >= 0).all()


@pytest.mark.parametrize("estimator", ["wls", "cauchy", "hampel", "bayes"])
@pytest.mark.parametrize("seed", range(8))
def test_order_and_units_alter_nothing(estimator, seed):
    network = random_network(seed, unmeasured=0.25)
    readings = faulty_readings(network, seed)
    reference = network.reconciler().solve(readings, estimator=estimator)
    order = np.random.default_rng(seed).permutation(len(network.ends))
    for change in ({"order": order}, {"factor": 1e9}, {"factor": 1e-9}):
        factor = change.get("factor", 1)
        result = network.reconciler(**change).solve(readings * factor, estimator=estimator)
        assert table(result, network) / factor == pytest.approx(table(reference, network), rel=1e-5, nan_ok=True)
        assert result.global_test == pytest.approx(reference.global_test)
        assert result.meters["suspect"].to_dict() == reference.meters["suspect"].to_dict()


@pytest.mark.parametrize("flow_unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("heat_unit", [1e-9, 1e9])
def test_each_quantity_of_a_nonlinear_model_may_have_its_own_unit(flow_unit, heat_unit):
    def mixed(flow_unit, heat_unit):
        model = pyo.ConcreteModel()
        model.flow, model.heat = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(3))
        model.mass = pyo.Constraint(expr=model.flow[0] + model.flow[1] == model.flow[2])
        model.energy = pyo.Constraint(expr=sum(model.flow[i] * model.heat[i] * (1, 1, -1)[i] for i in range(3)) == 0)
        meters = {f"F{i}": pr.Meter(model.flow[i], sigma="2%", value=v * flow_unit) for i, v in ((0, 10), (2, 31))}
        meters |= {
            f"H{i}": pr.Meter(model.heat[i], sigma=heat_unit, value=v * heat_unit) for i, v in enumerate((20, 80, 61))
        }
        found = pr.reconcile(model, meters, estimator="wls").variables[["value", "sigma"]].to_numpy()
        return found / np.repeat([flow_unit, heat_unit], 3)[:, None]

    assert mixed(flow_unit, heat_unit) == pytest.approx(mixed(1, 1), rel=1e-7)


@pytest.mark.parametrize("estimator", ["wls", "hampel", "cauchy"])
def test_intervals_cover_and_tests_keep_their_level(estimator):
    covered, rejected, accused = [], [], []
    for seed in range(6):
        network = random_network(seed, unmeasured=0.15)
        result = network.reconciler().solve(network.readings(np.random.default_rng(seed), 70), estimator=estimator)
        found = result.variables.dropna(subset="value")
        truth = found.index.map(dict(zip(network.names, network.truth, strict=True)))
        covered += list((found["value"] - truth).abs() <= 1.96 * found["sigma"])
        rejected += list(~result.periods["passed"])
        accused += list(result.meters.dropna(subset="z").groupby("period")["suspect"].any())
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.025)
    assert np.mean(accused) <= 0.07


@pytest.mark.parametrize("seed", range(4))
def test_a_repeated_overall_balance_changes_nothing(seed, route):
    network = random_network(seed, unmeasured=0.2)
    readings, (model, meters) = faulty_readings(network, seed, faults=1), network.plant()
    before = pr.reconcile(model, meters, readings, solver=route)
    overall = sum(
        sign * model.streams[name].flow for name, sign in zip(network.names, network.incidence.sum(axis=0), strict=True)
    )
    model.overall = pyo.Constraint(range(30), rule=lambda _, times: (times + 1) * overall == 0)
    after = pr.reconcile(model, meters, readings, solver=route)
    assert table(after, network) == pytest.approx(table(before, network), rel=1e-6, nan_ok=True)
    assert after.global_test == pytest.approx(before.global_test)


@pytest.mark.parametrize("factor", [0, 10, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_hampel_answers_as_if_a_wild_meter_were_absent(seed, factor):
    network = random_network(seed, paths=14)
    reconciler = network.reconciler()
    readings = network.readings(np.random.default_rng(seed))
    parallel = np.isclose(np.abs(np.corrcoef(np.hstack([network.incidence.T, -network.incidence.T]))), 1)
    tag = network.names[np.flatnonzero(parallel.sum(axis=0) == 1)[3]]  # one that has no look-alike
    absent = reconciler.solve(readings.assign(**{tag: np.nan}), estimator="hampel")
    wild = reconciler.solve(readings.assign(**{tag: readings[tag] * factor}), estimator="hampel")
    assert table(wild, network) == pytest.approx(table(absent, network), rel=1e-6)
    assert wild.meters.query("suspect").index.tolist() == [tag]
