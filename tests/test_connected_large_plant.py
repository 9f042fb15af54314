"""Every feature works on one connected plant of over 3,000 unknowns, and agrees with sparse least squares by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import plantrec as pr

# A header: at each stage a little joins or leaves, and the rest runs on through a pump.
STAGES = 1010
NAMES = ["in", *(f"{kind}{stage}" for stage in range(STAGES) for kind in ("side", "on", "pumped"))]
SIGN = np.where(np.arange(STAGES) % 2, -1, 1)
SIGMA = pd.Series(np.random.default_rng(0).uniform(0.5, 1.5, len(NAMES)), NAMES)
TRUTH = pd.Series(np.append(100.0, np.tile([30, 130, 130, 30, 100, 100], STAGES // 2)), NAMES)


@cache
def incidence():
    matrix = sparse.lil_matrix((2 * STAGES, len(NAMES)))
    for stage in range(STAGES):
        matrix[2 * stage, 3 * stage : 3 * stage + 3] = [1, SIGN[stage], -1]
        matrix[2 * stage + 1, 3 * stage + 2 : 3 * stage + 4] = [1, -1]
    return matrix.tocsr()


def header():
    model = pyo.ConcreteModel()
    flow = model.flow = pyo.Var(NAMES, bounds=(0, None))

    def tee(_, stage):
        return flow[NAMES[3 * stage]] + int(SIGN[stage]) * flow[f"side{stage}"] == flow[f"on{stage}"]

    model.tee = pyo.Constraint(range(STAGES), rule=tee)
    model.pump = pyo.Constraint(range(STAGES), rule=lambda _, stage: flow[f"on{stage}"] == flow[f"pumped{stage}"])
    return model, {name: pr.Meter(flow[name], sigma=SIGMA[name]) for name in NAMES}


@cache
def reconciler():
    return pr.Reconciler(*header())


def noisy(rows=1, scale=1.0):
    return pd.DataFrame(np.random.default_rng(1).normal(TRUTH, scale * SIGMA, (rows, len(NAMES))), columns=NAMES)


def imbalance_solver(sigma):
    return splu((incidence() @ sparse.diags(sigma.to_numpy() ** 2) @ incidence().T).tocsc()).solve


def by_hand(readings, without=()):
    """x = y - V Aᵀ (A V Aᵀ)⁻¹ A y. A meter that is left out has a huge variance."""
    sigma = SIGMA.mask(SIGMA.index.isin(without), 1e4)
    return readings - sigma**2 * (incidence().T @ imbalance_solver(sigma)(incidence() @ readings))


def weight(tag):
    """Of a bias on this meter: W = aᵀ (A V Aᵀ)⁻¹ a."""
    column = incidence()[:, NAMES.index(tag)].toarray().ravel()
    return column @ imbalance_solver(SIGMA)(column)


@pytest.mark.parametrize("estimator", ["serial-elimination", "mimt", "glr"])
def test_a_classical_procedure_is_least_squares_without_the_faulty_meters(estimator):
    readings, faults = noisy(scale=0.8), {"on7": 25, "side500": -20, "pumped501": 30, "on1000": -18}
    readings[list(faults)] += list(faults.values())
    meters = reconciler().solve(readings, estimator=estimator).meters
    assert set(meters.index[meters["flagged"].astype(bool)]) == set(faults)
    assert meters["reconciled"].to_numpy() == pytest.approx(by_hand(readings.iloc[0], list(faults)), abs=1e-3)


def test_a_meters_offset_is_estimated_as_a_parameter():
    model, meters = header()
    model.offset = pyo.Var(initialize=0)
    meters["on600"] = pr.Meter(model.flow["on600"] + model.offset, sigma=SIGMA["on600"])
    readings = noisy(rows=2, scale=0.8)
    readings["on600"] += 12
    mean = readings.mean()
    expected, sigma = mean["on600"] - by_hand(mean, ["on600"])["on600"], (2 * weight("on600")) ** -0.5
    offset = pr.reconcile(model, meters, readings, parameters=[model.offset], estimator="wls").parameters.iloc[0]
    assert offset["value"] == pytest.approx(expected, abs=1e-4 * sigma)
    assert offset["sigma"] == pytest.approx(sigma, rel=1e-4)


def test_check_counts_and_gives_the_sigmas(command, write):
    lines = ["[streams]", 'in = { to = "tee0" }']
    for stage in range(STAGES):
        onward = f', to = "tee{stage + 1}"' if stage < STAGES - 1 else ""
        lines.append(f'side{stage} = {{ {"to" if SIGN[stage] > 0 else "from"} = "tee{stage}" }}')
        lines.append(f'on{stage} = {{ from = "tee{stage}", to = "pump{stage}" }}')
        lines.append(f'pumped{stage} = {{ from = "pump{stage}"{onward} }}')
    lines += ["[meters]", *(f"{name} = {{ sigma = {SIGMA[name]} }}" for name in NAMES if name != "side900")]
    survey = command("check", write("\n".join(lines)), "--json").json
    assert survey["dof"] == 2 * STAGES - 1
    assert survey["variables"]["side900"]["class"] == "observable"
    for name in ("in", "side300", "on640"):
        expected = np.sqrt(SIGMA[name] ** 2 - SIGMA[name] ** 4 * weight(name))
        assert survey["variables"][name]["sigma"] == pytest.approx(expected, rel=1e-5)


def test_the_nodal_test_sees_through_formulas():
    model, meters = header()
    meters["on40"] = pr.Meter(2 * model.flow["on40"] + 5, sigma=2 * SIGMA["on40"])
    meters["on80"] = pr.Meter(model.flow["on80"] ** 2, sigma=200)
    flows = noisy().iloc[0]
    readings = flows.to_dict() | {"on40": 2 * flows["on40"] + 5, "on80": flows["on80"] ** 2}
    balances = pr.reconcile(model, meters, readings, estimator="wls").balances
    sigma = SIGMA.mask(SIGMA.index == "on80", 200 / (2 * flows["on80"]))
    before, spread = incidence() @ flows, np.sqrt(abs(incidence()) @ sigma**2)
    found = balances.loc[[f"{kind}[{stage}]" for stage in range(STAGES) for kind in ("tee", "pump")]]
    assert found["before"].to_numpy() == pytest.approx(before, abs=1e-6)
    assert found["z"].to_numpy() == pytest.approx(np.abs(before) / spread, rel=0.02, abs=1e-6)


def test_the_history_finds_a_bias_that_no_period_shows():
    readings = noisy(rows=16)
    size = 3 / np.sqrt(weight("on333"))
    readings["on333"] += size
    history = reconciler().solve(readings, estimator="wls").history
    assert history[["meters", "kind"]].to_numpy().tolist() == [[["on333"], "bias"]]
    assert history["size"].iloc[0] == pytest.approx(size, rel=0.25)


@pytest.mark.parametrize("estimator", ["wls", "bayes"])
def test_sigmas_that_are_too_small_are_said_to_be(estimator):
    result = reconciler().solve(noisy(scale=4), estimator=estimator)
    assert result.to_dict()["sigma_factor"] == pytest.approx(4, rel=0.1)
    assert any("too small" in warning for warning in result.warnings)
    assert result.meters["suspect"].sum() < 10
