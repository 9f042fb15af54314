"""The sparse path gives what the dense one does."""

import json
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import long_network, random_network
from scipy import sparse

import plantrec as pr
from plantrec.diagnosis.algebra._fronts import Factor, Tree


@pytest.fixture
def both_ways(monkeypatch):
    def both_ways(model, meters, readings, **options):
        dense = pr.reconcile(model, meters, readings, **options)
        with monkeypatch.context() as patch:
            patch.setattr("plantrec.model._equations.LARGE", 0)
            return pr.reconcile(model, meters, readings, **options), dense

    return both_ways


def faulty(network, seed, faults):
    rng = np.random.default_rng(seed)
    readings = network.readings(rng)
    for tag in rng.choice(readings.columns, faults, replace=False):
        readings[tag] += rng.choice([-1, 1]) * rng.uniform(5, 20) * network.sigma[network.names.index(tag)]
    return readings


def assert_same(found, expected, **tolerance):
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False)).keys() == expected.to_dict().keys()
    for table, columns in (("variables", ["value", "sigma"]), ("meters", ["z", "vdi2048"]), ("balances", ["z"])):
        ours, theirs = (getattr(result, table)[columns].to_numpy() for result in (found, expected))
        assert ours == pytest.approx(theirs, nan_ok=True, **{"rel": 1e-5, "abs": 1e-6} | tolerance), table
    assert found.variables["class"].tolist() == expected.variables["class"].tolist()
    assert found.global_test == pytest.approx(expected.global_test)


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_inverts_and_finds_the_rank(seed):
    rng = np.random.default_rng(seed)
    rows = sparse.random(700, 1500, 0.004, random_state=seed, format="csr") + sparse.eye(700, 1500)
    gram, vectors = rows @ rows.T, sparse.random(700, 40, 0.005, random_state=seed, format="csc")
    factor, expected = Factor(Tree(gram), gram), vectors.T @ np.linalg.solve(gram.toarray(), vectors.toarray())
    assert factor.diagonal(vectors) == pytest.approx(np.diag(expected))
    assert factor.block(np.arange(700), vectors.toarray()) == pytest.approx(expected)
    assert gram @ factor.solve(side := rng.standard_normal(700)) == pytest.approx(side)
    repeated = sparse.vstack([rows, rows[:5] + rows[300:305]])
    assert Factor(Tree(repeated @ repeated.T), repeated @ repeated.T, reveal=True).dependent.sum() == 5


@pytest.mark.parametrize("solver", ["auto", "casadi"])
@pytest.mark.parametrize("seed", range(6))
def test_least_squares_and_its_statistics(both_ways, seed, solver):
    network = long_network(seed, 250, unmeasured=seed / 12)
    model, meters = network.plant(factor=(factor := 10.0 ** (3 * seed - 9)))
    model.again = pyo.Constraint(expr=2 * next(iter(model.nodes.values())).mass_balance.body == 0)
    found, expected = both_ways(model, meters, factor * faulty(network, seed, 1), estimator="wls", solver=solver)
    assert_same(found, expected, abs=1e-6 * min(factor, 1))
    assert [sorted(group or []) for group in found.meters["group"]] == [
        sorted(g or []) for g in expected.meters["group"]
    ]


def test_formulas_second_meters_exact_inputs_correlations_and_a_nonlinear_equation(both_ways):
    network = long_network(0, 200, unmeasured=0.1)
    (model, meters), readings = network.plant(), network.readings(np.random.default_rng(0))
    flow, (a, b, c, d) = {tag: meter.measures for tag, meter in meters.items()}, list(meters)[:4]
    model.power = pyo.Var()
    model.pump = pyo.Constraint(expr=model.power == flow[a] ** 2)
    meters |= {
        "twin": pr.Meter(flow[a], sigma=1),
        "sum": pr.Meter(flow[b] + flow[c], sigma=1),
        d: pr.Meter(flow[d], exact=True),
    }
    readings = readings.assign(twin=readings[a] + 1, sum=readings[b] + readings[c])
    options = {"correlations": [(a, b, 0.5)], "results": {"share": flow[a] / flow[c]}, "estimator": "wls"}
    assert_same(*both_ways(model, meters, readings, **options))


def test_bounds_and_contradictions(both_ways):
    network = long_network(1, 200, unmeasured=0.1)
    (model, meters), readings = network.plant(), network.readings(np.random.default_rng(0))
    found, expected = both_ways(model, meters, readings.assign(**{readings.columns[0]: -500}), estimator="wls")
    assert found.variables["value"].to_numpy() == pytest.approx(
        expected.variables["value"].to_numpy(), abs=1e-4, nan_ok=True
    )
    assert found.global_test == pytest.approx(expected.global_test)
    model.odd = pyo.Constraint(expr=next(iter(model.nodes.values())).mass_balance.body == 1)
    assert "odd" in both_ways(model, meters, readings)[0].periods["message"].iloc[0]


@pytest.mark.parametrize("estimator", ["cauchy", "hampel"])
def test_a_rho_function(both_ways, estimator):
    network = random_network(0, nodes=60, paths=70)
    readings = network.readings(np.random.default_rng(0))
    readings[["S5", "S100"]] *= 3
    assert_same(
        *both_ways(*network.plant(), readings, estimator=estimator), rel=1e-3
    )  # look-alikes' shifts are sized slightly differently


@pytest.mark.parametrize("seed", range(5))
def test_fault_probabilities_and_bayes(both_ways, seed):
    network = long_network(seed, 300, unmeasured=0.1)
    readings = faulty(network, seed, 4)
    readings.iloc[0, 7] *= [1, 0, 10, 1000, 1][seed]
    found, expected = both_ways(*network.plant(), readings)
    assert json.dumps(found.to_dict(), allow_nan=False)
    ours, theirs = (result.meters["fault_probability"].to_numpy() for result in (found, expected))
    assert ours == pytest.approx(theirs, abs=0.05, nan_ok=True)
    ours, theirs = found.variables.dropna(subset="value"), expected.variables.dropna(subset="value")
    assert ((ours["value"] - theirs["value"]).abs() < 0.25 * theirs["sigma"]).all()
    # Both ways approximate the doubt that the many unlikely faults add, and they do it differently.
    ratios = np.abs(np.log(ours["sigma"] / theirs["sigma"]))
    assert (ratios.median() < 0.05, ratios.max() < 0.45) == (True, True)


def test_no_dense_square_matrix_is_formed():
    network = long_network(0, 4000, unmeasured=0.1)
    reconciler, readings = network.reconciler(), faulty(network, 0, 10)
    tracemalloc.start()
    result = reconciler.solve(readings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2
    found = result.variables.assign(truth=network.truth).dropna(subset="value")
    assert ((found["value"] - found["truth"]).abs() <= 1.96 * found["sigma"]).mean() > 0.94
