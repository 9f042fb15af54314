"""A cooled batch reactor, feed -> product -> waste, whose four kinetic constants are fitted to one simulated run."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

GAS_CONSTANT = 8.314e-3  # kJ/mol/K
JACKET = 335.0  # K
MINUTES = np.linspace(0, 300, 21).tolist()  # when it is sampled
CHARGE = {"feed": 6.0, "product": 0.0, "waste": 0.0, "temperature": 300.0}  # mol/l and K
NOISE = {"feed": 0.15, "product": 0.15, "waste": 0.15, "temperature": 1.2}
TRUTH = {"main_factor": 1200.0, "main_energy": 32.0, "side_factor": 5000.0, "side_energy": 40.0}  # 1/min and kJ/mol
STARTS = {"main_factor": 800.0, "main_energy": 29.0, "side_factor": 6000.0, "side_energy": 44.0}
FACTOR_BOUNDS, ENERGY_BOUNDS = (50, 15_000), (20, 55)


def slopes(state: dict, constants, exp) -> dict:
    """For each minute. `exp` is NumPy's or Pyomo's."""
    thermal_energy = GAS_CONSTANT * state["temperature"]
    main = constants["main_factor"] * exp(-constants["main_energy"] / thermal_energy) * state["feed"]
    side = constants["side_factor"] * exp(-constants["side_energy"] / thermal_energy) * state["product"]
    warming = 11 * main + 14 * side + 0.08 * (JACKET - state["temperature"])
    return {"feed": -main, "product": main - side, "waste": side, "temperature": warming}


def simulated_run(rng: np.random.Generator) -> dict[tuple[str, float], float]:
    """A reading of each quantity at each sampling time."""

    def derivatives(_, values):
        return list(slopes(dict(zip(CHARGE, values, strict=True)), TRUTH, np.exp).values())

    run = solve_ivp(derivatives, (0, MINUTES[-1]), list(CHARGE.values()), t_eval=MINUTES, rtol=1e-9)
    readings = {}
    for name, values in zip(CHARGE, run.y, strict=True):
        for minute, value in zip(MINUTES, values, strict=True):
            readings[name, minute] = rng.normal(value, NOISE[name])
    return readings


def build() -> pyo.ConcreteModel:
    """On a collocation grid, with every state started at the charge."""

    def constant_bounds(_, name):
        return FACTOR_BOUNDS if name.endswith("factor") else ENERGY_BOUNDS

    def balance(model, name, minute):
        if minute == 0:
            return model.state[name, 0] == CHARGE[name]
        state = {each: model.state[each, minute] for each in CHARGE}
        return model.slope[name, minute] == slopes(state, model.constants, pyo.exp)[name]

    model = pyo.ConcreteModel()
    model.time = ContinuousSet(initialize=MINUTES)
    model.constants = pyo.Var(list(STARTS), initialize=STARTS, bounds=constant_bounds)
    model.state = pyo.Var(list(CHARGE), model.time, initialize=lambda _, name, minute: CHARGE[name], bounds=(0, None))
    model.slope = DerivativeVar(model.state, wrt=model.time)
    model.balance = pyo.Constraint(list(CHARGE), model.time, rule=balance)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=len(MINUTES) - 1, ncp=4)
    return model
