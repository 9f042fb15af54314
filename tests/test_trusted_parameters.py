"""Multistart and profile likelihood; and loading a result into its model."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import ELSEWHERE
from scipy import optimize

import plantrec as pr
from plantrec.cases._examples import example_path

PROBLEMS = Path(__file__).parent / "problems"
HOURS, DEMAND = np.array([1, 2, 3, 4, 5, 7.0]), np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])  # Bates & Watts (1988)


def curve(formula, start, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.t, m.y, m.a, m.k = pyo.Var(), pyo.Var(), pyo.Var(initialize=start[0]), pyo.Var(initialize=start[1], bounds=bounds)
    m.law = pyo.Constraint(expr=m.y == formula(m))
    return m


def fit(m, t, y, sigma, **options):
    meters = {"t": pr.Meter(m.t, exact=True), "y": pr.Meter(m.y, sigma=sigma)}
    return pr.reconcile(m, meters, {"t": t, "y": y}, parameters=[m.a, m.k], **{"estimator": "wls"} | options)


def saturation(m):
    return m.a * (1 - pyo.exp(-m.k * m.t))


def least_chi_square(k, sigma):
    shape = 1 - np.exp(-k * HOURS)
    return np.sum((DEMAND - shape * (shape @ DEMAND) / (shape @ shape)) ** 2) / sigma**2


def test_a_profile_ends_where_chi_square_has_risen_by_the_limit(route):
    found = fit(curve(saturation, (15, 0.5)), HOURS, DEMAND, 2.5, profile=True, solver=route).parameters.loc["k"]
    best = optimize.minimize_scalar(least_chi_square, (0.3, 0.6), args=(2.5,))

    def excess(k):
        return least_chi_square(k, 2.5) - best.fun - 1.96**2

    assert found["profile95"] == pytest.approx([optimize.brentq(excess, best.x, end) for end in (0.01, 5)], rel=1e-3)
    assert found["interval95"] == pytest.approx(best.x + 1.96 * found["sigma"] * np.array([-1, 1]), rel=1e-6)
    assert found["profile95"][1] > found["interval95"][1] + found["sigma"]


def test_a_profile_may_have_no_end_or_end_on_a_bound():
    assert least_chi_square(1e3, 5.5) < least_chi_square(0.53, 5.5) + 1.96**2
    result = fit(curve(saturation, (15, 0.5), (0.1, None)), HOURS, DEMAND, 5.5, profile=True)
    assert result.parameters.loc["k", "profile95"] == [pytest.approx(0.1), None]
    assert result.warnings[0].startswith("No upper limit was found for k")


@pytest.mark.parametrize("estimator", ["wls", "bayes", "hampel"])
def test_the_profile_of_a_line_is_its_linearised_interval(estimator):
    t = np.arange(12.0)
    y = 2 + 3 * t + np.random.default_rng(0).normal(0, 0.5, 12) + 30 * (t == 4) * (estimator != "wls")
    found = fit(curve(lambda m: m.a + m.k * m.t, (1, 1)), t, y, 1, profile=True, estimator=estimator).parameters
    for _, row in found.iterrows():
        assert row["profile95"] == pytest.approx(
            row["interval95"], abs=(0.1 if estimator == "hampel" else 1e-3) * row["sigma"]
        )


def wave(m):
    return m.a * pyo.sin(m.k * m.t)


@pytest.mark.parametrize("estimator", ["wls", "bayes"])
def test_multistart_finds_the_lowest_minimum(estimator):
    t = np.random.default_rng(0).uniform(0, 6, 15)
    m, y = curve(wave, (1, 0.4), (0.1, 4)), 2 * np.sin(2.7 * t)
    assert fit(m, t, y, 0.2).parameters.loc["k", "value"] == pytest.approx(2.7)  # a poor fit is searched beyond
    result = fit(m, t, y, 0.2, starts=12, estimator=estimator)
    assert result.parameters["value"].tolist() == pytest.approx([2, 2.7], rel=1e-5)
    search = result.to_dict()["multistart"]
    assert len(search["minima"]) > 1
    assert sum(each["starts"] for each in search["minima"]) + search["failed"] == 12


def test_a_minimum_that_fits_as_well_is_named():
    t = np.arange(1.0, 8)
    result = fit(curve(lambda m: m.a + m.k**2 * m.t, (1, 1), (-5, 5)), t, 1 + 4 * t, 0.1, starts=6)
    assert result.parameters.loc["k", "value"] == pytest.approx(2)
    assert result.warnings == [
        "Another minimum fits about as well, and the sigmas do not allow for it: a = 1 and k = -2."
    ]


def test_the_command_takes_both(command):
    done = command("run", PROBLEMS / "rooney-biegler.toml", "--starts", 3, "--profile")
    assert (done.status, "profile 95 %" in done.out) == (0, True)
    assert "there are none" in command("run", PROBLEMS / "mandel.toml", "--profile").err


@pytest.mark.solver
@pytest.mark.skipif(not shutil.which("ipopt"), reason=f"needs ipopt on PATH: {ELSEWHERE}")
@pytest.mark.filterwarnings("ignore")
def test_exact_inputs_agree_with_parmest():
    from pyomo.contrib.parmest import experiment, parmest

    class Row(experiment.Experiment):
        def __init__(self, t, y):
            self.t, self.y = t, y

        def get_labeled_model(self):
            m = curve(saturation, (15, 0.5))
            m.t.fix(self.t), m.a.fix(), m.k.fix()
            for name in ("experiment_outputs", "unknown_parameters", "measurement_error"):
                m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            m.experiment_outputs[m.y], m.measurement_error[m.y] = self.y, 2.5
            m.unknown_parameters.update((part, pyo.ComponentUID(part)) for part in (m.a, m.k))
            return m

    theirs = parmest.Estimator([Row(*row) for row in zip(HOURS, DEMAND, strict=True)], obj_function="SSE_weighted")
    estimates, covariance = theirs.theta_est()[1], theirs.cov_est(method="finite_difference", step=1e-5)
    ours = fit(curve(saturation, (15, 0.5)), HOURS, DEMAND, 2.5, profile=True)
    assert ours.parameters["value"].to_dict() == pytest.approx(dict(estimates), rel=1e-6)
    sigma = ours.parameters["sigma"].to_numpy()
    assert ours.parameter_correlations.to_numpy() * np.outer(sigma, sigma) == pytest.approx(
        covariance.to_numpy(), rel=1e-4
    )


def test_loading_sets_variables_and_params_but_not_what_is_unknown():
    m = pyo.ConcreteModel()
    m.x, m.y, m.u, m.k = pyo.Var(initialize=9), pyo.Var(), pyo.Var(initialize=7), pyo.Param(initialize=1, mutable=True)
    m.law = pyo.Constraint(expr=m.y == m.k * m.x)
    m.x.fix()
    readings = pd.DataFrame({"x": [1, 2], "y": [3, 6]}, ["mon", "tue"])
    result = pr.reconcile(m, {"x": pr.Meter(m.x, sigma=1), "y": pr.Meter(m.y, sigma=1)}, readings, parameters=[m.k])
    result.load_into(m, period="mon")
    assert (m.x.value, m.y.value, m.k.value, m.u.value, m.x.fixed) == pytest.approx((1, 3, 3, 7, True))
    with pytest.raises(pr.InputError, match=r'no solved period "tues". Did you mean "tue"'):
        result.load_into(m, period="tues")
    with pytest.raises(pr.InputError, match="is not of this model"):
        result.load_into(pr.load_case(PROBLEMS / "mandel.toml").model)


def test_a_params_domain_bounds_its_estimate():
    m = pyo.ConcreteModel()
    m.y, m.k = pyo.Var(), pyo.Param(initialize=1, mutable=True, within=pyo.NonNegativeReals)
    m.law = pyo.Constraint(expr=m.y == m.k)
    pr.reconcile(m, {"y": pr.Meter(m.y, sigma=1, value=-0.5)}, parameters=[m.k]).load_into(m)
    assert m.k.value == 0


def test_a_loaded_model_starts_near_its_answer_inside_its_units_too():
    case = pr.load_case(example_path("vk-columns"))
    case.run(estimator="wls").load_into(case.model)
    throughput = max(stream.flow.value for stream in case.model.streams.values())
    rows = case.model.component_data_objects(pyo.Constraint, active=True)
    assert max(abs(pyo.value(row.body) - row.ub) for row in rows if row.equality) < 1e-5 * throughput


def test_the_tuned_reactors_optimum_beats_its_neighbours_at_that_molar_mass(own_solvers):
    """The example of docs/python.md, against simulations at other temperatures."""
    case = pr.load_case(example_path("nylon6-fit"))
    case.run().load_into(case.model)
    for name in ("addition_factor", "opening_energy"):
        case.find(name).fix()
    case.find("lactam_feed").fix(99)
    case.find("temperature").bounds = (490, 580)
    case.model.grade = pyo.Constraint(expr=case.find("reactor.molar_mass") == 8000)
    case.model.most = pyo.Objective(expr=case.find("reactor.polymer"), sense=pyo.maximize)
    pr.register_ipopt()
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(case.model))
    best, most, polymer = case.find("temperature").value, pyo.value(case.model.most), []
    for temperature in (best - 3, best, best + 3):
        case.find("temperature").fix(temperature)
        polymer.append(pr.simulate(case.model).variables.loc["reactor.polymer", "value"])
    assert polymer[0] < polymer[1] > polymer[2]
    assert polymer[1] == pytest.approx(most)
