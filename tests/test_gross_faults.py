"""Faults so large that the least-squares answer is no guide to them."""

import numpy as np
import pandas as pd
import pytest

import plantrec as pr

MIXER = """
[streams]
F1 = { to = "mixer" }
F2 = { to = "mixer" }
F3 = { from = "mixer" }
[variables]
c1 = { lower = 0, upper = 1 }
c2 = { lower = 0, upper = 1 }
c3 = { lower = 0, upper = 1 }
[equations]
solute = "F1 * c1 + F2 * c2 = F3 * c3"
[meters]
F1 = { value = 100, sigma = 2 }
F2 = { value = 50, sigma = "2%" }
F3 = { value = 150, sigma = 3 }
c1 = { value = 0.3, sigma = 0.001 }
c2 = { value = 0.6, sigma = 0.001 }
c3 = { value = 0.4, sigma = 0.001 }
"""
LINE = """
[variables]
x = {}
y = {}
[parameters]
a = { start = 1 }
b = { start = 0 }
[equations]
line = "y = a * x + b"
[meters]
x = { sigma = 0.05 }
y = { sigma = 0.1 }
"""
EXCHANGER = """
[variables]
F = { lower = 0 }
T_in = {}
T_out = {}
[parameters]
UA = { start = 50, lower = 0 }
[equations]
heat = "T_out = 400 - (400 - T_in) * exp(-UA / (4.18 * F))"
[meters]
F = { sigma = "2%" }
T_in = { sigma = 0.5 }
T_out = { sigma = 0.5 }
"""
robust = pytest.mark.parametrize("estimator", ["hampel", "biweight"])


@robust
@pytest.mark.parametrize("reading", [0, 0.9])
def test_a_bad_analyser_does_not_stop_the_flow(write, estimator, reading):
    result = pr.load_case(write(MIXER)).run(data={"c3": reading}, estimator=estimator)
    assert result.variables["value"].tolist() == pytest.approx([100, 50, 150, 0.3, 0.6, 0.4], rel=2e-3)
    assert result.meters.loc[["F1", "F2", "F3", "c3"], "suspect"].tolist() == [False, False, False, True]


@pytest.mark.parametrize("reading", [0, 0.9])
def test_bayes_spans_the_analysers_that_look_alike(write, reading):
    found = pr.load_case(write(MIXER)).run(data={"c3": reading}, estimator="bayes").variables
    assert ((found["value"] - [100, 50, 150, 0.3, 0.6, 0.4]).abs() < 0.5 * found["sigma"]).all()
    assert (found.loc[["F1", "F2", "F3"], "sigma"] < 5).all()


def test_the_composition_of_a_stream_that_hardly_flows_is_unknown(write):
    data = {"F1": 10, "F2": 0, "F3": 10.1, "c2": np.nan, "c3": 0.31}
    assert pr.load_case(write(MIXER)).run(data=data, estimator="wls").variables.loc["c2", "class"] == "unobservable"


@robust
@pytest.mark.parametrize(("meter", "reading"), [("y", 20), ("y", 300), ("x", 9999)])
def test_one_wild_reading_does_not_turn_a_fitted_line(write, estimator, meter, reading):
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 20)
    data = pd.DataFrame({"x": rng.normal(x, 0.05), "y": rng.normal(2 * x + 1, 0.1)})
    data.loc[0, meter] = reading
    result = pr.load_case(write(LINE)).run(data=data, estimator=estimator)
    assert ((result.parameters["value"] - [2, 1]).abs() < 2.5 * result.parameters["sigma"]).all()
    assert result.parameters.loc["a", "sigma"] < 0.02
    assert result.periods["passed"].sum() >= 17
    assert result.variables["value"].notna().all()


@robust
def test_a_period_that_derails_least_squares_costs_the_others_nothing(write, estimator):
    flow = np.linspace(10, 30, 12)
    data = pd.DataFrame({"F": flow, "T_in": 300.0, "T_out": 400 - 100 * np.exp(-60 / (4.18 * flow))})
    data.loc[0, "T_out"] = 0
    result = pr.load_case(write(EXCHANGER)).run(data=data, estimator=estimator)
    assert result.converged
    assert result.parameters.loc["UA", "value"] == pytest.approx(60, rel=1e-4)


ORIFICE = """
[variables]
F = { lower = 0 }
dp = {}
[parameters]
k = { start = 1 }
[equations]
orifice = "dp = k * F^2"
[meters]
F = { sigma = 0.15 }
dp = { sigma = "1%" }
"""


@pytest.mark.parametrize(("meter", "factor"), [("dp", 0), ("F", 0), ("F", 10), ("F", 1000), ("dp", 1000)])
def test_a_gross_fault_on_a_curve_is_found_and_spares_the_parameter(write, meter, factor):
    flow = np.linspace(8, 15, 12)
    data = pd.DataFrame({"F": flow, "dp": 2 * flow**2})
    data.loc[11, meter] *= factor
    result = pr.load_case(write(ORIFICE)).run(data=data)
    assert result.parameters.loc["k", ["value", "sigma"]].tolist() == pytest.approx([2, 0.016], abs=0.008)
    assert result.faults.index.tolist() == ["12"]
    assert result.periods["passed"].tolist() == [True] * 11 + [False]
