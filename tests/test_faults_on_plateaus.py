"""A wild reading can carry a rate law to where it is flat, and nothing checks it there. The readings are simulated."""

import numpy as np
import pandas as pd
import pytest

import plantrec as pr

REACTOR = """
[variables]
feed = { lower = 0 }
T = { lower = 0 }
conversion = { lower = 0 }
left = { lower = 0 }
made = { lower = 0 }
heat = { lower = 0 }
[meters]
feed = { sigma = "1%" }
T = { sigma = 0.5 }
left = { sigma = 0.05 }
made = { sigma = "1.5%" }
heat = { sigma = "2%" }
[equations]
product = "made = feed * conversion"
total = "feed = left + made"
release = "heat = 60 * made"
"""
KNOWN = REACTOR + 'rate = "conversion = 1 - exp(-2e6 * exp(-4500 / T) * 2 / feed)"'
FITTED = (
    REACTOR
    + 'rate = "conversion = 1 - exp(-k * exp(-E / T) * 2 / feed)"\n[parameters]\nk = { start = 1 }\nE = { start = 1 }'
)


def truth_and_readings(count):
    rng = np.random.default_rng(3)
    feed, kelvin = rng.uniform([7, 325], [15, 355], (count, 2)).T
    made = feed * (1 - np.exp(-2e6 * np.exp(-4500 / kelvin) * 2 / feed))
    truth = pd.DataFrame({"feed": feed, "T": kelvin, "left": feed - made, "made": made, "heat": 60 * made})
    sigma = truth * [0.01, 0, 0, 0.015, 0.02] + [0, 0.5, 0.05, 0, 0]
    return truth, truth + sigma * rng.standard_normal(truth.shape)


def assert_within_five_sigmas(result, truth):
    meters = result.meters
    assert not (np.abs(meters["reconciled"] - truth.to_numpy().ravel()) > 5 * meters["sigma"]).any()


@pytest.mark.parametrize("estimator", ["bayes", "hampel"])
@pytest.mark.parametrize("factor", [10, 0.1, 2, 0])
def test_a_wild_temperature_is_blamed_on_its_thermometer(write, factor, estimator):
    truth, readings = truth_and_readings(1)
    readings["T"] *= factor
    result = pr.load_case(write(KNOWN)).run(data=readings, estimator=estimator)
    assert result.faults["meters"].tolist() == [["T"]]
    assert result.meters["reconciled"].notna().all()
    assert_within_five_sigmas(result, truth)


def test_dead_meters_spare_a_fit_from_poor_starts(write):
    truth, readings = truth_and_readings(15)
    readings.loc[6, "left"] = readings.loc[11, "heat"] = 0
    result = pr.load_case(write(FITTED)).run(data=readings)
    energy = result.parameters.loc["E"]
    assert abs(energy["value"] - 4500) < 4 * energy["sigma"] < 500
    assert result.faults.loc[result.faults["probability"] > 0.95, "meters"].to_dict() == {"7": ["left"], "12": ["heat"]}
    assert_within_five_sigmas(result, truth)


def test_a_low_feed_does_not_stop_a_reaction_whose_temperature_is_missing(write):
    truth, readings = truth_and_readings(15)
    readings.loc[1, ["T", "heat"]] = np.nan
    readings.loc[1, "feed"] /= 10
    result = pr.load_case(write(FITTED)).run(data=readings)
    assert "feed" in result.faults.loc[["2"], "meters"].sum()
    assert_within_five_sigmas(result, truth)
