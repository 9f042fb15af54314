import itertools

import numpy as np
import pandas as pd
import pytest
from fault_benchmark import Plant
from networks import random_network
from scipy import stats

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.diagnosis.faults import _posterior, _tree
from plantrec.diagnosis.faults._beliefs import log_chance_of_loss

CHAIN = """
[streams]
F1 = { to = "a" }
F2 = { from = "a", to = "b" }
F3 = { from = "b", to = "c" }
F4 = { from = "c", to = "d" }
F5 = { from = "d", to = "e" }
F6 = { from = "e" }
[meters]
""" + "".join(f"F{i} = {{ value = 100, sigma = 1 }}\n" for i in range(1, 7))


def enumerated(network, readings):
    """Every way in which meters are healthy or have a fault of 10 or 100 sigma, weighed by the imbalances' density."""
    balances, states = network.incidence, np.array(list(itertools.product(range(3), repeat=len(network.sigma))))
    variances = network.sigma**2 * (1 + np.array([0, 1e2, 1e4])[states])
    covariances = np.einsum("ik,sk,jk->sij", balances, variances, balances)
    inverses, imbalance = np.linalg.inv(covariances), balances @ readings
    logs = np.log([1, 1 / 19, 1e-3 / 19])[states].sum(axis=1)
    logs -= (inverses @ imbalance @ imbalance + np.linalg.slogdet(covariances)[1]) / 2
    means = readings - variances * (inverses @ imbalance @ balances)
    squares = variances - variances**2 * np.einsum("ik,sij,jk->sk", balances, inverses, balances)
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    mean = weights @ means
    return weights @ (states > 0), mean, np.sqrt(weights @ (squares + (means - mean) ** 2))


@pytest.mark.parametrize("seed", range(6))
def test_probabilities_values_and_sigmas_are_those_of_enumeration(seed, route):
    network, rng = random_network(seed, nodes=4, paths=3), np.random.default_rng(seed)
    readings = network.readings(rng)
    readings.iloc[0, : seed % 3] += 7 * network.sigma[: seed % 3]
    probability, value, sigma = enumerated(network, readings.to_numpy()[0])
    result = network.reconciler(lower=-np.inf).solve(readings, estimator="bayes", solver=route)
    assert result.meters["fault_probability"].to_numpy() == pytest.approx(probability, abs=0.003)
    assert (np.abs(result.variables["value"] - value) < 0.01 * sigma).all()
    assert result.variables["sigma"].to_numpy() == pytest.approx(sigma, rel=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_by_patches_agrees_with_weighing_the_whole_plant_closely_and_repeats(seed, monkeypatch):
    network, rng = random_network(seed, nodes=36, paths=30), np.random.default_rng(seed)
    reconciler, readings = network.reconciler(lower=-np.inf), network.readings(rng)
    faulty = rng.choice(len(network.sigma), seed % 4, replace=False)
    readings.iloc[0, faulty] += network.sigma[faulty] * rng.choice([-1, 1], seed % 4) * rng.uniform(3, 20, seed % 4)
    searched, again = (reconciler.solve(readings).meters["fault_probability"].to_numpy() for _ in range(2))
    assert np.isfinite(searched).sum() > _posterior.LARGEST_PATCH
    monkeypatch.setattr(_posterior, "LARGEST_PATCH", 500)
    for name, value in (("_TOLERANCE", 1e-6), ("_BEAM_CELLS", 50_000), ("_MOST_CHILDREN", 6000)):
        monkeypatch.setattr(_tree, name, value)
    whole = reconciler.solve(readings).meters["fault_probability"].to_numpy()
    assert searched == pytest.approx(whole, abs=0.05, nan_ok=True)
    assert np.array_equal(searched, again, equal_nan=True)


def test_the_normal_tail_is_near_enough():
    points = np.linspace(-30, 8, 200)
    assert log_chance_of_loss(-points, 1.0) == pytest.approx(np.log(2) + stats.norm.logcdf(points), abs=0.05)


@pytest.mark.parametrize("factor", [0, 10, 1000])
@pytest.mark.parametrize("percent", [False, True])
def test_a_gross_fault_is_found_and_sized_and_the_rest_stays_right(write, factor, percent):
    case = pr.load_case(write(CHAIN.replace("sigma = 1", 'sigma = "1%"') if percent else CHAIN))
    result = case.run(data={"F3": 100 * factor})
    (fault,) = result.to_dict()["periods"][0]["faults"]
    assert (fault["meters"], fault["kind"], fault["probability"]) == (["F3"], "bias", pytest.approx(1))
    assert fault["interval95"][0] < 100 * (factor - 1) < fault["interval95"][1]
    assert result.variables["value"].to_numpy() == pytest.approx(100, abs=0.05)


SPLIT = """
[streams]
F1 = { to = "a" }
F2 = { from = "a" }
F3 = { from = "a" }
F4 = { from = "a", to = "b" }
F5 = { from = "b" }
F6 = { from = "b" }
[meters]
F1 = { value = 300, sigma = 1 }
F2 = { value = 100, sigma = 1 }
F3 = { value = 100, sigma = 1 }
F4 = { value = 120, sigma = 1 }
F5 = { value = 50, sigma = 1 }
"""


def test_look_alikes_share_the_probability_and_the_unchecked_are_not_called_healthy(solve):
    period = solve(SPLIT, estimator="bayes")["periods"][0]
    meters = period["meters"]
    assert [fault["meters"] for fault in period["faults"]] == [["F1", "F2", "F3", "F4"]]
    assert period["faults"][0]["probability"] == pytest.approx(1)
    assert all(
        0.25 <= meters[tag]["fault_probability"] < 0.35 and meters[tag]["suspect"] for tag in meters["F1"]["group"]
    )
    assert (meters["F5"]["suspect"], meters["F5"]["fault_probability"]) == (None, None)


def test_a_prior_tips_the_balance(solve):
    text = SPLIT.replace("300, sigma = 1", "300, sigma = 1, prior = 0.6").replace(
        "120, sigma = 1", "120, sigma = 1, prior = 0"
    )
    meters = solve(text, estimator="bayes")["periods"][0]["meters"]
    assert meters["F1"]["fault_probability"] > 0.9
    assert (meters["F4"]["fault_probability"], meters["F4"]["suspect"]) == (0, False)


def test_an_explanation_that_needs_a_negative_flow_is_ruled_out(solve):
    period = solve(SPLIT.replace("F2 = { value = 100", "F2 = { value = 900"), estimator="bayes")["periods"][0]
    assert period["meters"]["F3"]["fault_probability"] < 0.06
    assert period["variables"]["F3"]["value"] == pytest.approx(100, abs=1)


LEAKY = CHAIN.replace("[meters]", "[nodes]\nc = { leak = 10 }\n[meters]")


@pytest.mark.parametrize("estimator", ["bayes", "glr"])
def test_a_leak_is_told_from_a_bias(write, estimator, route):
    case = pr.load_case(write(LEAKY))
    leaking = case.run(data={"F4": 92, "F5": 92, "F6": 92}, estimator=estimator, solver=route)
    assert leaking.faults[["meters", "kind"]].to_numpy().tolist() == [[["c.leak"], "leak"]]
    assert leaking.leaks.loc["c", "fault_size"] == pytest.approx(8, abs=0.2)
    assert leaking.leaks.loc["c", "likelihood_ratio"] == pytest.approx(8**2 / (1 / 3 + 1 / 3))
    assert leaking.variables.loc[["F1", "F6", "c.leak"], "value"].tolist() == pytest.approx([100, 92, 8], abs=0.2)
    biased = case.run(data={"F4": 92}, estimator=estimator, solver=route)
    assert biased.faults["meters"].tolist() == [["F4"]]
    assert "c.leak" not in biased.meters.index


def test_a_leak_is_never_a_gain(write):
    assert (
        pr.load_case(write(LEAKY)).run(data={"F4": 104, "F5": 104, "F6": 104}).leaks.loc["c", "fault_probability"]
        < 0.01
    )


def test_the_classical_procedures_drop_the_biased_meter(write):
    for name in ("serial-elimination", "mimt", "glr", "hampel"):
        result = pr.load_case(write(CHAIN)).run(data={"F2": 112}, estimator=name)
        assert result.meters.query("flagged").index.tolist() == ["F2"]
        assert result.variables[["value", "sigma"]].to_numpy() == pytest.approx(np.tile([100, 5**-0.5], (6, 1)))


def test_the_modified_test_passes_over_a_meter_whose_loss_breaks_a_bound(write):
    text = '[streams]\nA = { from = "n" }\nB = { from = "n" }\nC = { to = "n" }\n[meters]\n'
    text += "A = { value = 5, sigma = 1 }\nB = { value = 90, sigma = 1 }\nC = { value = 50, sigma = 1 }"
    case = pr.load_case(write(text))
    assert [case.run(estimator=name).meters.query("flagged").index[0] for name in ("serial-elimination", "mimt")] == [
        "A",
        "B",
    ]


def test_cut_offs_are_where_the_influence_peaks():
    found = [
        kind().cut_off
        for kind in (pr.estimators.Cauchy, pr.estimators.Lorentzian, pr.estimators.Hampel, pr.estimators.Huber)
    ]
    assert found == pytest.approx([2.3849, 2.6 * (2 / 3) ** 0.5, 2.7, 2 * 1.345], abs=0.002)


def test_vdi_2048_floors_the_variance_of_an_adjustment(solve):
    text = '[streams]\nA = { to = "n" }\nB = { from = "n" }\n[meters]\n'
    text += "A = { value = 100, sigma = 0.1 }\nB = { value = 103, sigma = 1 }"
    period = solve(text)["periods"][0]
    assert period["meters"]["A"]["vdi2048"] == pytest.approx((3 * 0.01 / 1.01) / (0.1 / 10**0.5))
    assert period["meters"]["B"]["vdi2048"] == pytest.approx(3 / 1.01**0.5)
    assert period["vdi2048"] == {"quality": pytest.approx(9 / 1.01 / 3.8414588), "failing": ["B"], "passed": False}


def test_the_refinery_days_sigmas_are_too_small_and_x11_comes_first():
    result = pr.load_case(example_path("refinery")).run()
    assert 3.5 < result.to_dict()["sigma_factor"] < 6
    assert result.faults["meters"].iloc[0] == ["x11"]
    assert result.meters["suspect"].sum() < 8


def test_a_nonlinear_fault_is_found_and_the_equations_close():
    case = pr.load_case(example_path("nylon6-cstr"))
    result, absent = case.run(data={"product.water": 8.5}), case.run(data={"product.water": np.nan})
    assert result.faults["meters"].tolist() == [["product.water"]]
    assert ((result.variables["value"] - absent.variables["value"]).abs() < 0.1 * absent.variables["sigma"]).all()
    assert result.balances["after"].abs().max() < 1e-9


def test_bayes_beats_a_rho_function_and_means_what_it_says():
    plant, rng = Plant.named("plant-24"), np.random.default_rng(0)
    faults = (rng.random((300, 24)) < 0.05) * rng.normal(0, 10, (300, 24))
    bayes, cauchy = (
        plant.solve(plant.readings(faults, np.random.default_rng(1)), name) for name in ("bayes", "cauchy")
    )
    assert bayes["squares"].mean() < cauchy["squares"].mean()
    assert bayes["covered"].mean() >= 0.93
    table = pd.DataFrame({"said": bayes["score"].ravel(), "seen": faults.ravel() != 0})
    for _, rows in table.groupby(table["said"] > 0.5):
        assert rows["said"].mean() == pytest.approx(rows["seen"].mean(), abs=0.05)


def test_a_leak_that_nothing_checks_has_no_value(solve):
    period = solve(SPLIT.replace("[meters]", "[nodes]\nb = { leak = 5 }\n[meters]"), estimator="bayes")["periods"][0]
    assert (period["variables"]["b.leak"]["value"], period["leaks"]["b"]["suspect"]) == (None, None)
    assert "The values assume that there is no leak at b, since nothing could show one." in period["warnings"]


def test_many_meters_do_not_make_many_false_alarms():
    network = random_network(5, nodes=40, paths=45)
    result = network.reconciler().solve(network.readings(np.random.default_rng(0), 60))
    assert result.faults.index.nunique() <= 6  # 5 % of 60, and chance


def test_a_rho_function_says_when_it_may_have_blamed_the_wrong_meter(solve):
    weak = '[streams]\nA = { to = "m" }\nB = { from = "m", to = "n" }\nC = { from = "n" }\n[meters]\n'
    weak += "A = { value = 43, sigma = 0.3 }\nB = { value = 14, sigma = 0.3 }\nC = { value = 28, sigma = 30 }"
    assert "the fault may well be elsewhere" in solve(weak, estimator="hampel")["periods"][0]["warnings"][0]
