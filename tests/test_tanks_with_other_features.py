"""Tanks with systematic errors, correlations, replicates, parameters and studies, each against an outside answer."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from tank_farm import CASE, SIGMA, model, table, truth_and_readings

import plantrec as pr
from plantrec.studies import Bias, Scenario, Study

OPENINGS = '"A.opening" = { sigma = 2.0 }\n"B.opening" = { sigma = 3.0 }\n'


@pytest.fixture
def run(write):
    def run(case, readings, estimator="wls", **options):
        return pr.load_case(write(case)).run(data=readings, estimator=estimator, **options)

    return run


def with_systematic(offsets, case=CASE):
    for tag, size in offsets.items():
        case = case.replace(f"sigma = {SIGMA[tag]} }}", f"sigma = {SIGMA[tag]}, systematic = {size} }}", 1)
    return case


def generalised(design, covariance, readings):
    """Values, sigmas and χ² by Aitken's formula."""
    read = ~np.isnan(readings)
    weights = np.linalg.inv(covariance[np.ix_(read, read)])
    spread = np.linalg.inv(design[read].T @ weights @ design[read])
    values = design @ spread @ design[read].T @ weights @ readings[read]
    misfit = (readings - values)[read]
    return values, np.sqrt(np.diag(design @ spread @ design.T)), misfit @ weights @ misfit


@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("offsets", [{"feed": 2}, {"LA": 5}, {"feed": 2, "draw": 0.4, "product": 1, "LB": 4}], ids=str)
def test_a_systematic_error_is_one_offset_for_the_whole_run(run, offsets, correlation):
    count, sizes = 20, pd.Series(offsets).reindex(SIGMA.index, fill_value=0)
    readings = truth_and_readings(count)[1] + 0.8 * sizes
    readings.loc[[4, 5, 12], "LA"] = readings.loc[8, "feed"] = np.nan
    within = np.diag(SIGMA**2)
    within[1, 3] = within[3, 1] = correlation * SIGMA["middle"] * SIGMA["onward"]
    covariance = np.kron(np.eye(count), within) + np.kron(np.ones((count, count)), np.diag(sizes**2))
    values, sigma, statistic = generalised(model(count).toarray(), covariance, readings.to_numpy().ravel())
    linked = f'correlations = [["middle", "onward", {correlation}]]' if correlation else ""
    result = run(linked + with_systematic(offsets), readings)
    assert table(result, "reconciled").to_numpy().ravel() == pytest.approx(values, abs=1e-4)
    assert table(result, "sigma").to_numpy().ravel() == pytest.approx(sigma, rel=1e-4)
    assert result.global_test["statistic"] == pytest.approx(statistic, rel=1e-4)


@pytest.mark.parametrize("estimator", ["bayes", "hampel", "serial-elimination"])
def test_an_offset_within_its_systematic_error_is_no_fault_but_a_spike_is(run, estimator):
    truth, readings = truth_and_readings(20)
    readings["feed"] += 5
    readings.loc[9, "onward"] += 20
    result = run(with_systematic({"feed": 5}), readings, estimator)
    assert result.faults["meters"].to_dict() == {result.periods.index[9]: ["onward"]}
    assert ((table(result, "reconciled") - truth).abs() < 4 * table(result, "sigma")).all(axis=None)


def test_an_offset_that_the_history_finds_never_narrows_a_sigma(run):
    truth, readings = truth_and_readings(30)
    readings["feed"] += 2.5
    case = with_systematic({"feed": 1})
    result = run(case, readings, "bayes")
    assert (table(result, "sigma") > 0.999 * table(run(case, readings), "sigma")).all(axis=None)
    assert ((table(result, "reconciled") - truth).abs() < 4 * table(result, "sigma")).all(axis=None)


def replicates(count):
    """Of one period, with its opening stocks; and what the meters read from the unknowns."""
    design = np.vstack([model(1).toarray(), np.eye(2, 6)])
    sigma = np.append(SIGMA, [2.0, 3.0])
    truth = design @ [480, 410, 30, 70, 500, 400]
    readings = np.random.default_rng(3).normal(truth, sigma, (count, len(truth)))
    return design, sigma, truth, pd.DataFrame(readings, columns=[*SIGMA.index, "A.opening", "B.opening"])


@pytest.mark.parametrize("offset", [0, 2])
def test_replicates_of_one_period_are_least_squares_on_their_means(run, offset):
    design, sigma, _, readings = replicates(16)
    variance = sigma**2 / 16 + offset**2 * (readings.columns == "feed")
    values, sigma, _ = generalised(design, np.diag(variance), readings.mean().to_numpy())
    case = with_systematic({"feed": offset} if offset else {}) + OPENINGS + '[data]\nrows = "replicates"'
    meters = run(case, readings).meters
    assert meters["reconciled"].to_numpy() == pytest.approx(values, abs=1e-5)
    assert meters["sigma"].to_numpy() == pytest.approx(sigma, rel=1e-4)


@pytest.mark.parametrize("estimator", ["bayes", "hampel"])
def test_a_wild_replicate_of_a_stock_is_withstood(run, estimator):
    _, _, truth, readings = replicates(16)
    readings.loc[5, "LA"] *= 10
    meters = run(CASE + OPENINGS + '[data]\nrows = "replicates"', readings, estimator).meters
    assert (np.abs(meters["reconciled"] - truth) < 3.5 * meters["sigma"]).all()
    assert meters.loc["LA", "sigma"] < SIGMA["LA"]


def test_replicates_need_the_opening_stock_of_every_tank(run):
    case = CASE + '"A.opening" = { sigma = 2.0 }\n[data]\nrows = "replicates"'
    with pytest.raises(pr.InputError, match=r"tank B needs a meter on its opening stock"):
        run(case, replicates(16)[3].drop(columns="B.opening"))


def test_a_gauges_scale_equals_scipys_fit(run):
    count = 25
    readings = truth_and_readings(count)[1]
    readings["LA"] *= 1.2
    design = model(count).toarray()

    def misfit(unknowns):
        values = (design @ unknowns[1:]).reshape(count, -1) * np.where(SIGMA.index == "LA", unknowns[0], 1)
        return ((values - readings.to_numpy()) / SIGMA.to_numpy()).ravel()

    fit = least_squares(misfit, np.append(1, np.linalg.lstsq(design, readings.to_numpy().ravel(), rcond=None)[0]))
    case = (
        CASE.replace('"A.stock"', '"scale * A.stock"') + "[parameters]\nscale = { start = 1, lower = 0.2, upper = 5 }"
    )
    scale = run(case, readings, starts=3).parameters.loc["scale"]
    assert scale["value"] == pytest.approx(fit.x[0], rel=1e-4)
    assert scale["sigma"] == pytest.approx(np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0]), rel=1e-3)


def test_more_starts_leave_a_false_minimum(run):
    """The offset k³ - 3k is 8 only at k = 2.49. From k = -1.5 it climbs no further than 2, at k = -1."""
    readings = truth_and_readings(12)[1]
    readings["feed"] += 8
    case = CASE.replace("feed = { sigma", 'feed = { measures = "feed + k^3 - 3 * k", sigma')
    result = run(case + "[parameters]\nk = { start = -1.5, lower = -3, upper = 3 }", readings, "bayes", starts=6)
    k = result.parameters.loc["k"]
    assert abs(k["value"] - np.roots([1, 0, -3, -8]).real.max()) < 3 * k["sigma"] < 0.2
    assert result.faults.empty


@pytest.mark.parametrize("rates", [False, True], ids=["amounts", "rates"])
def test_a_study_of_tanks_has_the_error_that_theory_gives(write, rates):
    """Least squares leaves a mean square error of unknowns over meters, in σ²."""
    design, _, truth, readings = replicates(1)
    case = CASE + OPENINGS + '[data]\nfile = "readings.csv"\n'
    if rates:
        case = case.replace('unit = "t"', 'unit = "t/h"') + 'period = "4 h"\n'
        design = design.copy()
        design[0, [0, 4]] /= 4
        design[4, [1, 5]] /= 4
        truth = design @ [480, 410, 30, 70, 500, 400]
    path = write(case, pd.DataFrame([truth], columns=readings.columns).to_csv(index=False))
    scenarios = {"clean": Scenario(), "bias": Scenario(faults=[Bias(meters=["onward"], size=15)])}
    scores = Study(path, scenarios=scenarios, methods=["wls", "bayes"], trials=200, seed=1).run(workers=1).scores
    scores = scores.set_index(["scenario", "method", "score"]).sort_index()
    error = scores.loc["clean", "wls", "mse"]
    assert abs(error["value"] - design.shape[1] / design.shape[0]) < 3.5 * error["standard_error"]
    assert scores.loc["clean", "wls", "coverage"]["value"] == pytest.approx(0.95, abs=0.025)
    assert scores.loc["bias", "bayes", "power"]["value"] > 0.95
    assert scores.xs("failed", level="score")["value"].max() == 0
