"""The batched path reaches IPOPT's answer, or a lower objective."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from networks import random_network
from quiet import assert_quiet_as_singly, watch_lone_rows

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.estimators._catalogue import by_name
from plantrec.reconciliation._trials import solve_trials

PROBLEMS = Path(__file__).parent / "problems"
CASES = {name: PROBLEMS / f"{name}.toml" for name in ("serth-heenan", "cooling-water-unmeasured", "pai-fisher")}
CASES["nylon6-cstr"] = example_path("nylon6-cstr")


def draws(name, count, percent=False):
    """Noise about the case's own answer, and up to two biases a row."""
    case, rng = pr.load_case(CASES[name]), np.random.default_rng(0)
    meters = case.run(estimator="wls").meters
    sigma = meters["reading_sigma"].to_numpy() * (0.1 if name == "pai-fisher" else 1)
    biased = rng.random((count, len(sigma))).argsort(axis=1) < rng.integers(0, 2 + (len(sigma) > 9), (count, 1))
    readings = meters["reconciled"].to_numpy() + sigma * (
        rng.standard_normal(biased.shape) + biased * rng.uniform(4, 12, biased.shape)
    )
    stated = [f"{100 * s / value}%" if percent else s for s, value in zip(sigma, meters["reconciled"], strict=True)]
    stated = {tag: replace(meter, sigma=s) for (tag, meter), s in zip(case.meters.items(), stated, strict=True)}
    sigma = sigma * readings / meters["reconciled"].to_numpy() if percent else sigma
    return pr.Reconciler(case.model, stated), dict(zip(meters.index, readings.T, strict=True)), sigma


@pytest.mark.parametrize("estimator", ["wls", "fair", "cauchy", "hampel"])
@pytest.mark.parametrize(("name", "percent"), [*((name, False) for name in CASES), ("serth-heenan", True)])
def test_many_rows_at_once(name, percent, estimator, monkeypatch):
    reconciler, readings, sigma = draws(name, 30, percent)
    slow, passed_on = solve_trials(reconciler, readings, estimator, "casadi"), watch_lone_rows(monkeypatch)
    fast = solve_trials(reconciler, readings, estimator)
    assert fast.solved.all()
    assert len(passed_on) <= 6
    errors = [(np.column_stack(list(readings.values())) - each.reconciled) / sigma for each in (fast, slow)]
    ours, theirs = (by_name(estimator).rho(each).sum(axis=1) for each in errors)
    assert (ours <= theirs + 1e-6).all()
    same = np.abs(errors[0] - errors[1]).max(axis=1) < 1e-4  # the others are lower, or tied between look-alikes
    assert same.mean() >= 0.5
    assert (np.abs(fast.value - slow.value)[same] <= 1e-3 * slow.sigma[same]).all()
    # A nonlinear model's look-alikes are found at a slightly different point.
    assert fast.sigma[same] == pytest.approx(
        slow.sigma[same], rel=0.2 if name in ("pai-fisher", "nylon6-cstr") else 1e-4
    )
    assert fast.score[same] == pytest.approx(slow.score[same], abs=1e-3)
    assert (fast.flagged == slow.flagged)[same].all()


def test_rows_that_hit_a_bound_or_lack_a_reading_go_to_ipopt():
    network = random_network(3, unmeasured=0.1)
    frame = network.readings(np.random.default_rng(0), 9)
    frame.iloc[2, 0], frame.iloc[5, 1] = -1e4, np.nan
    reconciler, readings = network.reconciler(), {tag: column.to_numpy() for tag, column in frame.items()}
    fast, slow = (solve_trials(reconciler, readings, "wls", solver) for solver in ("auto", "casadi"))
    assert np.nanmin(fast.value[2]) == 0
    assert fast.value == pytest.approx(slow.value, abs=1e-6, nan_ok=True)
    solvers = reconciler.solve(frame, estimator="wls").periods["solver"]
    assert (solvers == "batched").tolist() == [row != 2 for row in range(9)]


@pytest.mark.parametrize("name", ["hampel", "contaminated-normal", "biweight", "logistic"])
def test_a_formula_gives_the_same_for_many_errors_as_for_few(name):
    errors, loss = np.linspace(-9, 9, 1001), by_name(name)._loss
    assert loss.all_at(errors) == pytest.approx(np.hstack([loss.all_at(part) for part in np.array_split(errors, 50)]))


@pytest.mark.parametrize("estimator", ["bayes", "wls", "cauchy"])
@pytest.mark.parametrize("percent", [False, True])
def test_quiet_periods_at_once_are_as_each_alone(estimator, percent, monkeypatch):
    network = random_network(4, unmeasured=0.2)
    (model, meters), frame = network.plant(), network.readings(np.random.default_rng(0), 50)
    meters = {tag: replace(meter, sigma="1.5%") for tag, meter in meters.items()} if percent else meters
    frame.iloc[3, 0], frame.iloc[5, 1] = np.nan, 2 * frame.iloc[5, 1]
    first, second = (meter.measures for meter in list(meters.values())[:2])
    reconciler = pr.Reconciler(model, meters, results={"ratio": first / second})
    assert_quiet_as_singly(reconciler, frame, estimator, range(16), monkeypatch)


@pytest.mark.parametrize("estimator", ["bayes", "wls", "hampel"])
@pytest.mark.parametrize("name", ["pai-fisher", "nylon6-cstr"])
def test_quiet_periods_of_a_nonlinear_model_are_as_each_alone(name, estimator, monkeypatch):
    reconciler, readings, _ = draws(name, 24)
    assert_quiet_as_singly(reconciler, readings, estimator, range(19), monkeypatch, 1e-9)


def test_a_result_that_is_unobservable_in_some_rows_is_null_in_those(write):
    text = (
        '[streams]\nA = { to = "n" }\nB = { from = "n" }\n[variables]\nx = {}\n[results]\nk = "max(A - 150, 0) * x"\n'
    )
    case = pr.load_case(write(text + "[meters]\nA = { sigma = 1 }\nB = { sigma = 1 }"))
    flows = np.linspace(101, 200, 60)
    found = case.run(data={"A": flows, "B": flows}).variables.loc["k", "value"]
    assert found.isna().tolist() == (flows > 150).tolist()
