"""The classes of docs/extending.md, against their own analytic answers."""

import re
from pathlib import Path

import numpy as np
import pytest

import plantrec as pr

PAGE = (Path(__file__).parent.parent / "docs" / "extending.md").read_text(encoding="utf-8")
FILES = dict(re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', PAGE, re.MULTILINE | re.DOTALL))


@pytest.fixture
def case(write, tmp_path):
    def case(python=("", ""), toml=("", "")):
        (tmp_path / "mine.py").write_text(FILES["mine.py"].replace(*python), encoding="utf-8")
        return write(FILES["plant.toml"].replace(*toml))

    return case


def test_the_users_kinetics_unit_and_estimator_all_serve(case, command):
    found = command("run", case(), "--allow-python", "--json").json
    values = {name: entry["value"] for name, entry in found["periods"][0]["variables"].items()}
    hourly = 3600 * found["parameters"]["k"]["value"]
    assert values["middle.A"] == pytest.approx(values["feed"] / (1 + 2 * hourly))
    assert values["wet.A"] == pytest.approx(values["middle.A"] * np.exp(-hourly))
    assert (values["dry"], values["dryer.evaporated"]) == pytest.approx((0.9 * values["feed"], 0.1 * values["feed"]))
    assert found["estimator"]["name"] == "geman-mc-clure"
    assert [each["file"] for each in found["audit"]["case"]] == ["case.toml", "mine.py"]


@pytest.mark.parametrize("verb", ["run", "check", "simulate", "study"])
def test_nothing_runs_unless_it_is_allowed(case, command, tmp_path, verb):
    path = case(python=("import pyomo", f"open({str(tmp_path / 'ran')!r}, 'w').close()\nimport pyomo"))
    (tmp_path / "study.toml").write_text('case = "case.toml"\nmethods = ["wls"]')
    done = command(verb, tmp_path / "study.toml" if verb == "study" else path)
    assert (done.status, "--allow-python" in done.err, (tmp_path / "ran").exists()) == (2, True, False)


def test_a_case_cannot_allow_itself(case):
    with pytest.raises(pr.InputError, match='unknown key "allow_python"'):
        pr.load_case(case(toml=("python =", "allow_python = true\npython =")))


def test_a_units_key_may_be_estimated_and_its_estimator_named_on_the_command_line(case, command):
    path = case(toml=("share = 0.1 }", 'share = "s" }\n[parameters.s]\nstart = 0.5'))
    found = command("run", path, "--allow-python", "--estimator", "GemanMcClure", "--json").json
    assert found["parameters"]["s"]["value"] == pytest.approx(0.105, abs=0.01)
    assert found["estimator"]["c"] == 3


def test_a_study_sends_the_users_classes_to_its_workers(case, command, tmp_path):
    case()
    (tmp_path / "study.toml").write_text('case = "case.toml"\nmethods = ["GemanMcClure"]\ntrials = 2\nchunk = 1')
    apart, here = (
        command("study", tmp_path / "study.toml", "--allow-python", "--json", "--workers", n) for n in (2, 1)
    )
    assert (apart.status, apart.json) == (0, here.json)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"python": ("total_flow(outlets)", "totl(outlets)")}, r"mine.py, line \d+: NameError"),
        ({"python": ("return error**2 /", "return eror**2 /")}, "NameError: name .eror. is not defined"),
        ({"python": ("class Dryer(Unit):", "class Dryer(Unit)")}, r"mine.py, line \d+: SyntaxError"),
        ({"python": ('"B": rate', '"b": rate')}, 'Isomerisation makes "b", which has no molar mass. Did you mean "B"'),
        ({"python": ('"B": rate', '"B": 2 * rate')}, "Isomerisation does not conserve mass"),
        ({"toml": ("share = 0.1", "shar = 0.1")}, 'Dryer has no key "shar". Did you mean "share"'),
        ({"toml": (", share = 0.1", "")}, 'Dryer needs the key "share"'),
        ({"toml": ('"Dryer"', '"Drier"')}, 'unknown kind "Drier". Did you mean "dryer"'),
        ({"toml": ("constants.k", "constants.kk")}, 'Isomerisation has no key "kk"'),
        ({"toml": ("mine.py", "gone.py")}, "gone.py: cannot be read"),
    ],
)
def test_a_mistake_is_named(case, edit, words):
    with pytest.raises(pr.InputError, match=words):
        pr.load_case(case(**edit), allow_python=True)
