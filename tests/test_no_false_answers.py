"""Situations in which a solver leaves a number that must not be believed."""

import numpy as np
import pytest

SPLIT = """
[streams]
F1 = { to = "split" }
F2 = { from = "split" }
F3 = { from = "split" }
"""
DATA = '\n[data]\nfile = "readings.csv"\n'


def meters(*readings, sigma=1):
    lines = [
        f"F{i + 1} = {{ value = {value}, sigma = {sigma} }}" for i, value in enumerate(readings) if value is not None
    ]
    return "\n".join(["", "[meters]", *lines, ""])


def values(period):
    return {name: entry["value"] for name, entry in period["variables"].items()}


def test_an_unobservable_flow_is_null_and_named_and_the_rest_is_solved(solve, route):
    case = """
    [streams]
    F1 = { to = "a" }
    F2 = { from = "b" }
    left = { from = "a", to = "b", start = 3 }
    right = { from = "a", to = "b" }
    back = { from = "b", to = "a" }
    [results]
    net = "left + right - back"
    share = "left / F1"
    """
    period = solve(case + meters(10, 12), solver=route)["periods"][0]
    assert values(period) == pytest.approx(
        {"F1": 11, "F2": 11, "net": 11} | dict.fromkeys(["left", "right", "back", "share"])
    )
    assert period["variables"]["left"] == {
        "value": None,
        "sigma": None,
        "unit": None,
        "class": "unobservable",
        "at_bound": False,
    }
    assert period["variables"]["net"]["sigma"] == pytest.approx(0.5**0.5)
    assert "left, right, back and share" in period["warnings"][0]


@pytest.mark.parametrize("estimator", ["wls", "hampel"])
def test_a_zero_reading_with_a_percentage_sigma_is_not_exact(solve, estimator, route):
    period = solve(SPLIT + meters(100, 99, 0, sigma='"2%"'), estimator=estimator, solver=route)["periods"][0]
    assert period["meters"]["F3"]["reading_sigma"] == pytest.approx(0.02 * 0.01 * 99.5)
    assert 0 < values(period)["F3"] < 1e-3
    assert period["global_test"]["passed"]


def test_a_plant_that_reads_zero_everywhere_is_at_rest(solve, route):
    period = solve(SPLIT + meters(0, 0, 0, sigma='"2%"'), solver=route)["periods"][0]
    assert values(period) == {"F1": 0, "F2": 0, "F3": 0}


@pytest.mark.parametrize("feed", [100, 99.5])
def test_a_shut_down_branch_has_no_flow_and_no_temperature(solve, feed, route):
    case = f"""
    [streams]
    F1 = {{ to = "split" }}
    F2 = {{ from = "split" }}
    F3 = {{ from = "split", to = "heater" }}
    F4 = {{ from = "heater" }}
    [variables]
    T_in = {{}}
    T_out = {{ start = 350 }}
    duty = {{}}
    [equations]
    heat = "F3 * 4.2 * (T_out - T_in) = duty"
    [results]
    ratio = "F2 / F3"
    {meters(feed, 100, 0, 0)}
    T_in = {{ value = 300, sigma = 1 }}
    duty = {{ value = 0, sigma = 5 }}
    """
    period = solve(case, solver=route)["periods"][0]
    found = values(period)
    assert (found["F3"], found["F4"], found["T_out"], found["ratio"]) == (0, 0, None, None)
    assert found["F1"] == pytest.approx((feed + 100) / 2, abs=1e-4)
    assert period["variables"]["F3"]["at_bound"]


def test_without_redundancy_nothing_is_said_to_pass(solve, route):
    result = solve(SPLIT + meters(10, 4), estimator="hampel", solver=route)
    period = result["periods"][0]
    assert values(period) == pytest.approx({"F1": 10, "F2": 4, "F3": 6})
    assert (
        result["global_test"] == period["global_test"] == {"statistic": 0, "dof": 0, "critical": None, "passed": None}
    )
    assert [(meter["z"], meter["suspect"]) for meter in period["meters"].values()] == [(None, None)] * 2


def test_readings_that_only_a_bound_contradicts_fail_the_test(solve, route):
    period = solve(SPLIT + meters(10, 16), solver=route)["periods"][0]
    assert values(period) == pytest.approx({"F1": 13, "F2": 13, "F3": 0})
    assert period["variables"]["F3"]["at_bound"]
    assert period["global_test"] == pytest.approx({"statistic": 18, "dof": 1, "critical": 3.8414588, "passed": False})


def test_an_inequality_is_kept_and_marked(solve, route):
    period = solve(SPLIT + '[equations]\ncap = "2 * F2 <= 10"\nidle = "F1 >= F3"' + meters(10, 6, 4), solver=route)[
        "periods"
    ][0]
    assert values(period) == pytest.approx({"F1": 9.5, "F2": 5, "F3": 4.5})
    assert [entry["at_bound"] for entry in period["variables"].values()] == [False, True, False]
    assert "The answer rests on the inequality cap." in period["warnings"]


@pytest.mark.parametrize(
    ("equations", "named"),
    [
        ('one = "F2 = 3"\ntwo = "2 * F2 = 7"', ["one", "two"]),
        ('leak = "F1 = F2 + F3 + 1"', ["split", "leak"]),
        ('small = "F1 = 5"\nlarge = "F2 >= 8"', ["split", "small", "large", "F3 >= 0"]),
        ('square = "F2^2 + 1 = 0"', ["square"]),
        ('product = "F2 * F3 = 100"\nsmall = "F1 = 5"', ["product", "small", "split"]),
    ],
)
def test_a_contradiction_names_its_parts_and_no_others(solve, equations, named, route):
    case = f'{SPLIT}[variables]\nx = {{}}\n[equations]\nbystander = "x = 2 * F1"\n{equations}{meters(10, 6, 4)}'
    result = solve(case, solver=route)
    period = result["periods"][0]
    assert period["status"] == "infeasible"
    assert all(name in period["message"] for name in named), period["message"]
    assert "bystander" not in period["message"]
    assert set(values(period).values()) == {result["global_test"]["passed"]} == {None}


def test_contradictory_bounds_are_named(solve, route):
    case = '[streams]\nF1 = { to = "a", upper = 5 }\nF2 = { from = "a", lower = 8 }' + meters(5, 8)
    message = solve(case, solver=route)["periods"][0]["message"]
    assert message == "These cannot all hold: equation a; bounds F2 >= 8 and F1 <= 5."


def test_exact_readings_are_checked_against_the_equations_and_bounds(solve, route):
    case = SPLIT + "[meters]\n" + "".join(f"F{i} = {{ exact = true }}\n" for i in (1, 2, 3)) + DATA
    periods = solve(case, "F1,F2,F3\n0.3,0.1,0.2\n10,6,4.001\n1,2,-1\n10,,4\n", solver=route)["periods"]
    assert [period["status"] for period in periods] == ["converged", "infeasible", "infeasible", "converged"]
    assert "split; exact values F1 = 10, F2 = 6 and F3 = 4.001" in periods[1]["message"]
    assert "F3 = -1 contradicts its lower bound" in periods[2]["message"]
    assert values(periods[3])["F2"] == pytest.approx(6)


@pytest.mark.parametrize("gain", ["[constants]\nk = 2", "[parameters]\nk = { start = 1 }"])
def test_a_failed_period_has_no_values_and_costs_the_others_nothing(solve, gain, route):
    case = f"""
    {gain}
    [variables]
    x = {{}}
    y = {{}}
    [equations]
    root = "y = k * sqrt(x)"
    [meters]
    x = {{ exact = true }}
    y = {{ sigma = 0.1 }}
    {DATA}"""
    periods = solve(case, "x,y\n4,4\n-1,3\n9,6\n0,0\n", solver=route, estimator="hampel")["periods"]
    assert [period["status"] for period in periods] == ["converged", "failed", "converged", "converged"]
    assert [values(period)["y"] for period in periods] == pytest.approx([4, None, 6, 0], abs=1e-8)
    assert "root" in periods[1]["message"]
    assert periods[1]["meters"]["y"]["reconciled"] is None


def test_a_solver_that_claims_success_falsely_is_not_believed(solve, monkeypatch):
    from plantrec.solvers._ipopt import CasadiIpopt
    from plantrec.solvers._problem import Outcome, Status

    monkeypatch.setattr(CasadiIpopt, "run", lambda self, task: Outcome(Status.CONVERGED, "", task.guess))
    period = solve(SPLIT + meters(10, 6, 9), solver="casadi")["periods"][0]
    assert period["status"] == "failed"
    assert set(values(period).values()) == {None}


def test_equations_that_depend_on_one_another_only_where_they_hold(solve, route):
    case = f"""{SPLIT}
    [variables]
    a = {{}}
    b = {{}}
    [equations]
    first = "F2 = a * F1"
    second = "F3 = b * F1"
    whole = "a + b = 1"
    {meters(100)}
    a = {{ value = 0.3, sigma = 0.01 }}
    b = {{ value = 0.72, sigma = 0.01 }}
    """
    period = solve(case, solver=route)["periods"][0]
    assert values(period) == pytest.approx({"F1": 100, "F2": 29, "F3": 71, "a": 0.29, "b": 0.71})
    assert period["global_test"]["dof"] == 1


def test_a_fault_that_could_be_in_any_of_three_meters_widens_all_three(solve):
    period = solve(SPLIT + meters(100, 60, 70), estimator="hampel")["periods"][0]
    for truth in ([130, 60, 70], [100, 30, 70], [100, 60, 40]):
        found = np.array([[entry["value"], entry["sigma"]] for entry in period["variables"].values()])
        assert (np.abs(found[:, 0] - truth) <= 1.96 * found[:, 1]).all()
    assert all(meter["suspect"] for meter in period["meters"].values())
    assert "cannot tell a fault in F1, F2 or F3 apart" in period["warnings"][0]


def test_sigmas_that_are_far_too_small_are_called_out():
    from networks import random_network

    network = random_network(0, nodes=25, paths=25)
    readings = network.readings(np.random.default_rng(0))
    assert not network.reconciler().solve(readings, estimator="hampel").warnings
    assert "look too small" in network.reconciler(factor=0.15).solve(readings, estimator="hampel").warnings[0]


def test_a_robust_answer_to_a_conflict_with_a_bound_keeps_one_meter_and_doubts_it(solve):
    variables = solve(SPLIT + meters(100, 120), estimator="hampel")["periods"][0]["variables"]
    (kept,) = [entry for entry in variables.values() if entry["value"] is not None]
    assert all(abs(kept["value"] - reading) < 1.96 * kept["sigma"] for reading in (100, 120))


def test_an_orifice_at_rest(solve):
    case = '[variables]\nF1 = {}\nF2 = {}\n[equations]\norifice = "F1 = 10 * sqrt(F2)"' + meters(0, 0)
    assert values(solve(case)["periods"][0]) == {"F1": 0, "F2": 0}
