"""A stock is linked from period to period, through equations too, and however long the run is."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from tank_farm import CASE, by_hand, table, truth_and_readings

import plantrec as pr

SILO = """
[streams]
filled = { to = "silo", unit = "t" }
drawn = { from = "silo", unit = "t" }
[nodes]
silo = { kind = "tank" }
[meters]
filled = { sigma = 0.8 }
drawn = { sigma = 0.6 }
"""
GAUGES = {
    "formula": """
        gauge = { measures = "silo.stock / (60 * density)", sigma = 0.01 }
        density = { sigma = 0.002 }
        [variables]
        density = {}
    """,
    "equation": """
        gauge = { measures = "height", sigma = 0.01 }
        density = { sigma = 0.002 }
        [variables]
        height = {}
        density = {}
        [equations]
        holding = "silo.stock = 60 * height * density"
    """,
    "two equations": """
        gauge = { measures = "height", sigma = 0.01 }
        density = { sigma = 0.002 }
        [variables]
        height = {}
        volume = {}
        density = {}
        [equations]
        shape = "volume = 60 * height"
        holding = "silo.stock = volume * density"
    """,
}
SILO_SIGMA = np.array([0.8, 0.6, 0.01, 0.002])


@pytest.fixture
def run(write):
    return lambda case, readings, estimator="wls": pr.load_case(write(case)).run(data=readings, estimator=estimator)


def silo_meters(unknowns):
    """From the first opening stock, and each period's two flows and density."""
    filled, drawn, density = unknowns[1:].reshape(-1, 3).T
    stock = unknowns[0] + np.cumsum(filled - drawn)
    return np.column_stack([filled, drawn, stock / (60 * density), density])


def silo(count):
    rng = np.random.default_rng(1)
    truth = np.append(300, rng.uniform([40, 40, 1.1], [60, 60, 1.3], (count, 3)))
    readings = silo_meters(truth) + rng.normal(0, SILO_SIGMA, (count, 4))
    return truth, pd.DataFrame(readings, columns=["filled", "drawn", "gauge", "density"])


@pytest.mark.parametrize("way", GAUGES)
def test_a_stock_reached_through_equations_equals_scipys_fit_of_the_run(run, way):
    truth, readings = silo(7)
    fit = least_squares(
        lambda unknowns: ((silo_meters(unknowns) - readings.to_numpy()) / SILO_SIGMA).ravel(), truth, x_scale="jac"
    )
    sigma = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    result = run(SILO + GAUGES[way], readings)
    assert result.variables.loc["filled", "value"].to_numpy() == pytest.approx(fit.x[1::3], abs=1e-3)
    assert result.variables.loc["filled", "sigma"].to_numpy() == pytest.approx(sigma[1::3], rel=1e-3)
    assert result.global_test["statistic"] == pytest.approx(2 * fit.cost, rel=1e-4)
    assert result.global_test["dof"] == 6


@pytest.mark.parametrize("way", GAUGES)
def test_such_a_stock_shows_a_delivery_that_never_came(run, way):
    readings = silo(7)[1]
    readings.loc[3, "filled"] += 30
    result = run(SILO + GAUGES[way], readings, "bayes")
    assert not result.periods["passed"].iloc[3]
    assert [sorted(meters) for meters in result.faults["meters"]] == [["drawn", "filled"]]
    assert result.faults.index.tolist() == [result.periods.index[3]]


BY_VOLUME = """
gauge = { measures = "silo.stock", unit = "m3", density = "density", sigma = 0.6 }
density = { sigma = 0.002 }
[variables]
density = { unit = "t/m3", start = 1.2 }
"""


def silo_by_volume(count):
    truth, readings = silo(count)
    factors = [1, 1, 60, 1]
    return pd.DataFrame(silo_meters(truth) * factors, columns=readings.columns), readings * factors


def assert_within_five_sigmas(result, truth):
    meters = result.meters
    assert (np.abs(meters["reconciled"] - truth.to_numpy().ravel()) < 5 * meters["sigma"]).all()


def test_a_volume_with_a_measured_density_is_linked_as_a_formula_is(run):
    by_volume = run(SILO + BY_VOLUME, silo_by_volume(7)[1]).variables.loc["filled"]
    by_formula = run(SILO + GAUGES["formula"], silo(7)[1]).variables.loc["filled"]
    for column in ("value", "sigma"):
        assert by_volume[column].tolist() == pytest.approx(by_formula[column].tolist(), rel=1e-5)


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize(("tag", "factor"), [("gauge", 0), ("gauge", 10), ("density", 0), ("density", 10)])
def test_a_wild_volume_or_density_is_named_and_spanned(run, row, tag, factor):
    truth, readings = silo_by_volume(12)
    readings.loc[row, tag] *= factor
    result = run(SILO + BY_VOLUME, readings, "bayes")
    assert tag in result.faults.loc[[str(row + 1)], "meters"].sum()
    assert_within_five_sigmas(result, truth)


def test_a_density_that_is_missing_after_a_wild_one_does_not_run_off(run):
    truth, readings = silo_by_volume(12)
    readings.loc[4, "density"] /= 1000
    readings.loc[5, "density"] = np.nan
    readings.loc[9, "density"] *= 10
    assert_within_five_sigmas(run(SILO + BY_VOLUME, readings, "bayes"), truth)


def test_a_few_wrong_levels_do_not_make_the_sigmas_look_too_small(run):
    for seed in range(6):
        readings = truth_and_readings(30, seed)[1]
        readings.loc[[4, 13, 22], "LA"] += 150
        readings.loc[[8, 18], "LB"] = 0
        assert run(CASE, readings, "bayes").to_dict()["sigma_factor"] is None


ASSAYED = """
[streams]
delivered = { to = "bin", unit = "t" }
ore = { from = "bin", to = "rougher", unit = "t" }
tails = { from = "rougher", unit = "t" }
froth = { from = "rougher", to = "cleaner", unit = "t" }
rich = { from = "cleaner", unit = "t" }
poor = { from = "cleaner", unit = "t" }
[nodes]
bin = { kind = "tank" }
[variables]
in_ore = { lower = 0, upper = 1 }
in_tails = { lower = 0, upper = 1 }
in_froth = { lower = 0, upper = 1 }
in_rich = { lower = 0, upper = 1 }
in_poor = { lower = 0, upper = 1 }
[equations]
rougher_metal = "ore * in_ore = tails * in_tails + froth * in_froth"
cleaner_metal = "froth * in_froth = rich * in_rich + poor * in_poor"
[meters]
"""
FLOWS = {"delivered": 200, "ore": 200, "tails": 120, "froth": 80, "rich": 30, "poor": 50, "bin.stock": 900}
ASSAYS = {"in_ore": 0.23, "in_tails": 0.05, "in_froth": 0.5, "in_rich": 0.75, "in_poor": 0.35}


@pytest.mark.parametrize(("tag", "wrong"), [("froth", 800), ("in_froth", 0.05)])
def test_more_clean_rows_leave_an_early_gross_fault_as_it_was(run, tag, wrong):
    truth = pd.Series(FLOWS | ASSAYS)
    sigma = pd.Series(dict.fromkeys(FLOWS, 1.5) | dict.fromkeys(ASSAYS, 0.003))
    case = ASSAYED + "".join(f'"{name}" = {{ sigma = {each} }}\n' for name, each in sigma.items())
    readings = pd.DataFrame(np.random.default_rng(2).normal(truth, sigma, (40, len(truth))), columns=truth.index)
    readings.loc[3, tag] = wrong
    periods = [run(case, readings[:count], "bayes").to_dict()["periods"][3] for count in (24, 25, 40)]
    first, *others = (pd.DataFrame(period["meters"]).T for period in periods)
    assert ((first["reconciled"] - truth).abs() < 4 * first["sigma"]).all()
    assert first.index[first["suspect"].astype(bool)].tolist() == [tag]
    for other in others:
        assert ((other["reconciled"] - first["reconciled"]).abs() < 0.05 * first["sigma"]).all()
        assert other["fault_probability"].tolist() == pytest.approx(first["fault_probability"].tolist(), abs=0.02)


# Windows slide from 24,000 unknowns of a linear plant, and from 3,000 of a curved one. This curve checks nothing.
CURVED = CASE + '[variables]\nhead = {}\n[equations]\nfriction = "head = middle^2 / 1000"\n'


@pytest.mark.parametrize(
    ("case", "count", "gaps"),
    [(CASE, 2800, False), (CASE, 2800, True), (CURVED, 300, True)],
    ids=["full", "gaps", "curved"],
)
def test_a_long_run_is_one_least_squares_problem(write, case, count, gaps):
    readings = truth_and_readings(count)[1]
    if gaps:
        rows = np.arange(count)
        inner = (rows > 1) & (rows < count - 1)
        readings.loc[inner & (rows % 50 > 9), "LA"] = np.nan
        readings.loc[inner & (rows % 3 > 0), "LB"] = np.nan
        readings.loc[inner & (rows % 11 == 0), "middle"] = np.nan
    steps = []
    result = pr.load_case(write(case)).run(data=readings, estimator="wls", progress=lambda done, _: steps.append(done))
    assert any(0 < done < count for done in steps), "the run must be longer than one window"
    some = np.arange(0, count, count // 150)  # the sigmas by hand cost a solve each
    expected = by_hand(readings, some)
    errors = table(result, "reconciled").to_numpy() - expected.values
    assert np.abs(errors / table(result, "sigma").to_numpy()).max() < 0.01
    assert np.abs(table(result, "sigma").to_numpy()[some] / expected.sigma - 1).max() < 1e-3
    assert result.global_test["dof"] == expected.dof
    assert result.global_test["statistic"] == pytest.approx(expected.statistic, rel=1e-3)
    stocks = result.variables["value"]
    assert stocks["A.opening"].to_numpy()[1:] == pytest.approx(stocks["A.stock"].to_numpy()[:-1], abs=1e-6)
    assert result.balances["after"].abs().max() < 1e-6
