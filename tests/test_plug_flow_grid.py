"""A tube's grid gives what a stiff integrator gives, or says that it does not."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import plantrec as pr
from plantrec.flowsheets import Flowsheet, PlugFlow
from plantrec.kinetics import Nylon6

SPECIES = list(Nylon6.molar_masses)
MASSES = np.array(list(Nylon6.molar_masses.values()))
COLUMNS = Path(pr.__file__).parent / "cases/examples/vk-columns/case.toml"


def integrated(water, kelvin, hours, kinetics):
    """Each species' mass flow from a feed of 100, by LSODA."""

    def slopes(_, concentrations):
        made = kinetics.production(dict(zip(SPECIES, concentrations, strict=True)), kelvin)
        return [3600 * made[name] for name in SPECIES]

    feed = np.array([water, 100 - water, 0, 0, 0, 0, 0]) * 10 / MASSES
    return solve_ivp(slopes, (0, hours), feed, method="LSODA", rtol=1e-8, atol=1e-13).y[:, -1] * MASSES / 10


class Tube:
    """Its inputs are exact meters, as in a sweep. The speed of polyaddition is a Param of the model."""

    def __init__(self, **options):
        plant = Flowsheet()
        model = plant.model
        model.kelvin, model.hours = pyo.Var(initialize=520), pyo.Var(initialize=10)
        model.speed = pyo.Param(initialize=1.0, mutable=True)
        water = plant.add_stream("water", target="tube", components=["water"])
        lactam = plant.add_stream("lactam", target="tube", components=["caprolactam"])
        self.product = plant.add_stream("product", source="tube", components=SPECIES)
        kinetics = Nylon6().changed("polyaddition", factor=model.speed)
        plant.add_node("tube", PlugFlow(kinetics, temperatures=[model.kelvin], residence_time=model.hours, **options))
        inputs = {"kelvin": model.kelvin, "hours": model.hours, "water": water.flow, "lactam": lactam.flow}
        meters = {tag: pr.Meter(variable, exact=True) for tag, variable in inputs.items()}
        results = {f"out {name}": self.product.components[name] for name in SPECIES}
        self.model, self.reconciler = model, pr.Reconciler(plant.build(), meters, results=results)

    def solve(self, water, kelvin, hours, speed=1.0):
        """The largest relative error in a species (traces are judged against 0.1 % of the flow), and the warnings."""
        self.model.speed = speed
        readings = {"kelvin": kelvin, "hours": hours, "water": water, "lactam": 100 - water}
        result = self.reconciler.solve(readings, estimator="wls")
        assert result.converged
        found = result.variables["value"][[f"out {name}" for name in SPECIES]].to_numpy()
        exact = integrated(water, kelvin, hours, Nylon6().changed("polyaddition", factor=speed))
        return np.max(np.abs(found - exact) / np.maximum(exact, 0.1)), result.warnings


@pytest.fixture(scope="module")
def tube():
    return Tube()


@pytest.mark.parametrize(
    "conditions",
    [(0.2, 523, 12), (10, 523, 12), (0.05, 543, 24), (0.5, 560, 12), (2, 500, 12), (3, 523, 0.5), (1, 523, 12, 0.3)],
    ids=str,
)
def test_the_default_grid_agrees_with_a_stiff_integrator(tube, conditions):
    error, warnings = tube.solve(*conditions)
    assert error < 1e-3
    assert warnings == []


def test_a_coarse_grid_says_what_to_set_and_that_cures_it():
    coarse = Tube(elements=2)
    error, (warning,) = coarse.solve(2, 523, 12)
    assert error > 1e-3
    assert warning.startswith("node tube: its grid is too coarse")
    assert coarse.solve(2.02, 523, 12)[1] == [warning]
    assert Tube(elements=int(warning.removesuffix(".").rpartition("elements = ")[2])).solve(2, 523, 12)[0] < error / 5


@pytest.mark.parametrize("elements", [8, 12])
def test_a_finer_grid_finds_no_fault_in_clean_readings(elements, tmp_path):
    text = COLUMNS.read_text(encoding="utf-8").replace("[nodes.final]", f"[nodes.final]\nelements = {elements}")
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    result = pr.load_case(tmp_path / "case.toml").run()
    assert result.global_test["statistic"] < 1e-6
    assert result.variables.loc["final.molar_mass", "value"] == pytest.approx(26750, abs=1)
