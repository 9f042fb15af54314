"""A benzene and toluene plant in IDAES, as its users write one: mixer, exchanger, heater and flash."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash, Heater, HeatExchanger, Mixer, MomentumMixingType
from idaes.models.unit_models.heat_exchanger import delta_temperature_lmtd_callback
from pyomo.network import Arc

import plantrec as pr


def build(*, expand=True, mean_difference=delta_temperature_lmtd_callback):
    model = pyo.ConcreteModel()
    fs = model.fs = FlowsheetBlock(dynamic=False)
    fs.liquid = BTXParameterBlock(valid_phase="Liq", activity_coeff_model="Ideal")
    fs.both = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    liquid = {"property_package": fs.liquid}
    fs.mixer = Mixer(inlet_list=["a", "b"], momentum_mixing_type=MomentumMixingType.none, **liquid)
    fs.exchanger = HeatExchanger(hot_side=liquid, cold_side=liquid, delta_temperature_callback=mean_difference)
    fs.heater, fs.flash = Heater(property_package=fs.both), Flash(property_package=fs.both)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.exchanger.cold_side_inlet)
    fs.warm = Arc(source=fs.exchanger.cold_side_outlet, destination=fs.heater.inlet)
    fs.hot = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    if expand:
        pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    for port, flow, temperature, benzene in (
        (fs.mixer.a, 1.0, 300, 0.7),
        (fs.mixer.b, 1.5, 310, 0.35),
        (fs.exchanger.hot_side_inlet, 3.0, 365, 0.1),
    ):
        port.flow_mol.fix(flow), port.temperature.fix(temperature), port.pressure.fix(101325)
        port.mole_frac_comp[0, "benzene"].fix(benzene), port.mole_frac_comp[0, "toluene"].fix(1 - benzene)
    fs.mixer.outlet.pressure.fix(101325)
    fs.exchanger.area.fix(2), fs.exchanger.overall_heat_transfer_coefficient.fix(150)
    fs.heater.heat_duty.fix(50_000), fs.flash.heat_duty.fix(0), fs.flash.deltaP.fix(0)
    return model


def initialise(model):
    """With whichever solver is called ipopt."""
    fs = model.fs
    fs.mixer.initialize()
    for arc, unit in ((fs.mixed, fs.exchanger), (fs.warm, fs.heater), (fs.hot, fs.flash)):
        propagate_state(arc)
        unit.initialize()
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    return model


def meters(model):
    fs, found = model.fs, {}
    ports = {"a": fs.mixer.a, "b": fs.mixer.b, "oil": fs.exchanger.hot_side_inlet}
    for name, port in (ports | {"vapour": fs.flash.vap_outlet, "liquid": fs.flash.liq_outlet}).items():
        found[f"F {name}"] = pr.Meter(port.flow_mol[0], sigma=0.02)
        for component in ("benzene", "toluene")[: 0 if name == "oil" else 2 if name in ports else 1]:
            found[f"{component} {name}"] = pr.Meter(port.mole_frac_comp[0, component], sigma=0.005)
    ports |= {"warm": fs.heater.inlet, "oil out": fs.exchanger.hot_side_outlet, "vapour": fs.flash.vap_outlet}
    found |= {f"T {name}": pr.Meter(port.temperature[0], sigma=0.3) for name, port in ports.items()}
    return found | {"duty": pr.Meter(fs.heater.heat_duty[0], sigma=500)}


def true_readings(meters):
    return {tag: pyo.value(meter.measures) for tag, meter in meters.items()}
