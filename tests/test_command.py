import json
import subprocess
import sys
from pathlib import Path

import pytest
from test_case_files import GOOD, WITH_DATA

from plantrec.cases._examples import example_titles
from plantrec.report._words import figure

PROBLEMS = Path(__file__).parent / "problems"


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "plantrec", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}


def test_heavy_libraries_are_imported_only_when_needed():
    assert not imported_by("--help") & {"numpy", "pandas", "pyomo", "casadi", "pydantic"}
    assert not imported_by("example", "tank", "--solver", "casadi") & {"pandas", "scipy"}


def test_the_json_has_the_contracts_shape(command, write):
    done = command("run", write(GOOD), "--json")
    period = done.json["periods"][0]
    assert (done.status, done.err, done.json["format"]) == (0, "", 1)
    assert done.json.keys() >= {"estimator", "parameters", "global_test", "periods"}
    assert period.keys() >= {"label", "status", "solver", "global_test", "variables", "balances", "meters"}
    assert period["variables"]["F1"].keys() >= {"value", "sigma", "unit", "class", "at_bound"}
    assert period["balances"]["split"] == pytest.approx({"before": -1, "after": 0, "z": 6**-0.5})
    assert period["meters"]["FI-101"].keys() >= {
        "reading",
        "reading_sigma",
        "reconciled",
        "sigma",
        "z",
        "suspect",
        "fault_probability",
    }


def test_the_verdict_comes_first_and_finding_a_fault_is_success(command):
    done = command("run", PROBLEMS / "cooling-water.toml")
    assert done.status == 0
    assert "do NOT agree" in done.out.splitlines()[0]
    assert done.out.splitlines()[1].startswith("Suspect: ")


def test_an_unsolved_period_sets_the_status_and_the_others_are_written(command, write, tmp_path):
    case = write(WITH_DATA.replace("value = 60, sigma = 1", "exact = true"), "F2\n60\n-5\n")
    done = command("run", case, "--out", tmp_path / "result.json")
    assert done.status == 1
    assert "NO ANSWER for 1 of 2 periods" in done.out.splitlines()[0]
    periods = json.loads((tmp_path / "result.json").read_text())["periods"]
    assert [period["status"] for period in periods] == ["converged", "infeasible"]


def test_data_replaces_the_cases_file(command, write, tmp_path):
    (tmp_path / "other.csv").write_text("F2\n7\n")
    done = command("run", write(WITH_DATA), "--data", tmp_path / "other.csv", "--json")
    assert done.json["periods"][0]["meters"]["F2"]["reading"] == 7


@pytest.mark.parametrize(
    "option", [["--estimator", "hample"], ["--solver", "ipop"], ["--out", "a.txt"], ["--out", "no/a.json"]]
)
def test_a_bad_option_is_bad_input(command, write, option):
    done = command("run", write(GOOD), *option)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)


def test_users_text_cannot_steer_the_terminal(command, write):
    done = command("run", write(GOOD.replace("FI-101", r"[/bold]\u001b[2J").replace("Split", "[red]:smile:")))
    assert "[red]:smile:" in done.out
    assert r"[/bold]\x1b[2J" in done.out
    assert "\x1b" not in done.out


@pytest.mark.parametrize("name", example_titles())
def test_an_example_runs_in_place_and_as_a_copy(command, name, tmp_path):
    assert name in command("example").out
    assert command("example", name, tmp_path / "mine").status == 0
    copied = command("run", tmp_path / "mine" / "case.toml", "--json")
    assert copied.status == 0
    assert copied.json == command("example", name, "--json").json
    assert command("check", tmp_path / "mine" / "case.toml").status == 0


def test_copying_an_example_overwrites_nothing(command, write, tmp_path):
    path = write("mine")
    assert command("example", "tank", tmp_path).status == 2
    assert path.read_text() == "mine"


def test_check_needs_no_readings(command, write):
    case = """
    [streams]
    F1 = { to = "a" }
    F2 = { from = "a", to = "b" }
    F3 = { from = "b" }
    F4 = { from = "b" }
    [equations]
    overall = "F1 = F3 + F4"
    [variables]
    T = {}
    [meters]
    F1 = { sigma = "1%" }
    F2 = { sigma = 1 }
    T = { sigma = 1 }
    [data]
    file = "not-yet.csv"
    """
    found = command("check", write(case), "--json").json
    classes = [entry["class"] for entry in found["variables"].values()]
    assert classes == ["redundant", "redundant", "unobservable", "unobservable", "nonredundant"]
    assert (found["dof"], found["look_alikes"], len(found["dependent_equations"])) == (1, [["F1", "F2"]], 1)
    assert "Cannot be known: F3 and F4." in command("check", write(case)).out
    contradicted = command("check", write(case.replace("F3 + F4", "F3 + F4 + 1")))
    assert contradicted.status == 1
    assert "overall" in contradicted.out.splitlines()[0]


@pytest.mark.parametrize("name", ["kim-cstr", "nist-thurber", "pai-fisher", "swartz-heat-exchangers", "vdi2048"])
def test_check_foretells_the_classes_of_a_run(command, name):
    survey, result = (command(verb, PROBLEMS / f"{name}.toml", "--json").json for verb in ("check", "run"))
    period = result["periods"][0]
    foretold, found = ({key: entry["class"] for key, entry in each["variables"].items()} for each in (survey, period))
    assert foretold == found
    assert survey["dof"] == period["global_test"]["dof"]
    assert all(entry["identifiable"] for entry in survey["parameters"].values())


SQUARE = """
[variables]
x = {}
y = {}
[parameters]
k = { start = 2 }
[equations]
law = "y = k * x^2"
"""


@pytest.mark.parametrize(
    "inputs",
    [
        "[meters]\nx = { exact = true, value = 3 }\ny = { value = 99, sigma = 1 }",
        "[meters]\nx = { value = 3, sigma = 1 }",
        "[meters]\nx = { value = 9, sigma = 1 }\ny = { value = 99, sigma = 1 }\n[simulate]\nx = 3",
        'given = "x = 3"',
    ],
)
def test_simulate_takes_its_inputs_from_where_they_are(command, write, inputs):
    done = command("simulate", write(SQUARE + inputs), "--json")
    assert done.json["periods"][0]["variables"]["y"]["value"] == pytest.approx(18)
    assert done.json["parameters"]["k"]["value"] == 2


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ("", "nothing determines x and y"),
        ("[meters]\nx = { value = 3, sigma = 1 }\ny = { value = 9, sigma = 1 }", "[simulate]"),
    ],
)
def test_simulate_refuses_too_few_inputs_and_too_many(command, write, inputs, words):
    done = command("simulate", write(SQUARE + inputs))
    assert done.status == 2
    assert words in done.err


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [
        (74.812, 1.93, "74.8"),
        (12345.6, 250, "12346"),
        (1.23456e-9, 2e-12, "1.2346e-09"),
        (-1e-5, 1, "0.0"),
        (3, 0, "3"),
    ],
)
def test_figures_show_the_digits_that_mean_something(value, sigma, text):
    assert figure(value, sigma) == text


def test_check_knows_that_a_product_of_parameters_cannot_be_split(command, write):
    case = SQUARE.replace("k * x^2", "k * m * x").replace("[equations]", "m = { start = 1 }\n[equations]")
    assert (
        "Cannot be identified: k and m."
        in command("check", write(case + "[meters]\nx = { sigma = 1 }\ny = { sigma = 1 }")).out
    )
