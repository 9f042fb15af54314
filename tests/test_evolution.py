import pytest

import plantrec as pr
from plantrec.cases._examples import example_path

CASES = [*map(example_path, ("simple", "nylon6-cstr", "tank")), example_path("vk-columns").with_name("flows.toml")]

# y = x⁴ − 4x² + x has minima near −1.47 (−5.44) and 1.35 (−2.62); the reading lies below both.
TWO_MINIMA = """
[variables]
x = { start = 1.5, lower = -3, upper = 3 }
y = {}
[equations]
curve = "y = x^4 - 4 * x^2 + x"
[meters]
x = { value = 1.5, sigma = 10 }
y = { value = -6, sigma = 2 }
"""


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.parent.name)
def test_it_agrees_with_ipopt(path, polish):
    case = pr.load_case(path)
    found, reference = (
        case.run(estimator="cauchy", solver=solver) for solver in (pr.Evolution(polish=polish), "casadi")
    )
    assert set(found.periods["solver"]) == {"evolution"}
    assert ((found.variables["value"] - reference.variables["value"]).abs() < 2e-3 * reference.variables["sigma"]).all()


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_better_of_two_minima(command, write, seed):
    def x(*options):
        return command("run", write(TWO_MINIMA), "--json", "--estimator", "wls", *options).json["periods"][0][
            "variables"
        ]["x"]["value"]

    assert x() == pytest.approx(1.35, abs=0.02)
    assert x("--solver", "evolution", "--seed", seed, "--no-polish") == pytest.approx(-1.46, abs=0.03)


def test_a_seed_fixes_the_answer():
    first, again, other = (
        pr.load_case(CASES[0]).run(solver=pr.Evolution(seed=seed, polish=False)).to_dict() for seed in (1, 1, 2)
    )
    assert first == again != other


def test_running_out_of_generations_is_not_convergence():
    assert not pr.load_case(CASES[0]).run(solver=pr.Evolution(polish=False, generations=2)).converged
