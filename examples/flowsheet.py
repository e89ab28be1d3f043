"""Size the reactor of an IDAES flowsheet for feeds that vary from day to day.

The volume is chosen once. The heater then adapts to each feed. It needs `pip install idaes-pse`.
"""

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc

from pyomo_ddro import DensityRatioBall, StochasticProgram, solve

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1e-8, "Ethanol": 1e-8}


def flowsheet():
    """The deterministic model, solved for the usual feed so that it starts from good values."""
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.liquid = SaponificationParameterBlock()
    fs.kinetics = SaponificationReactionParameterBlock(property_package=fs.liquid)
    fs.heater = Heater(property_package=fs.liquid)
    fs.reactor = CSTR(
        property_package=fs.liquid, reaction_package=fs.kinetics, has_heat_of_reaction=True
    )
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.reactor.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    inlet, outlet = fs.heater.inlet, fs.reactor.outlet
    for port in (inlet, fs.heater.outlet, fs.reactor.inlet, outlet):
        port.flow_vol[0], port.temperature[0] = 1e-3, 303
        for name, concentration in FEED.items():
            port.conc_mol_comp[0, name] = concentration
    inlet.fix()
    fs.reactor.volume.fix(0.1)
    fs.heater.heat_duty.fix(0)
    solve(m)

    fs.reactor.volume.unfix()
    fs.heater.heat_duty.unfix()
    fs.reactor.volume[0].bounds, fs.heater.heat_duty[0].bounds = (0.01, 5), (0, 1e5)
    wasted = outlet.flow_vol[0] * outlet.conc_mol_comp[0, "EthylAcetate"]  # mol/s
    hourly = 80 * fs.reactor.volume[0] + 1e-4 * fs.heater.heat_duty[0] + 1e4 * wasted
    m.cost = pyo.Objective(expr=hourly)
    return m


def feeds(count):
    """A table with a row a day. Its columns are Vars that the flowsheet has fixed."""
    rng = np.random.default_rng(0)
    return [
        {
            "fs.heater.inlet.flow_vol[0]": 1e-3 * rng.lognormal(0, 0.6),
            "fs.heater.inlet.temperature[0]": rng.uniform(299, 306),
            "fs.heater.inlet.conc_mol_comp[0,NaOH]": rng.uniform(95, 115),
        }
        for _ in range(count)
    ]


if __name__ == "__main__":
    program = StochasticProgram.from_data(flowsheet(), ["fs.reactor.volume"], feeds(20))
    nominal, robust = (program.solve(DensityRatioBall.cvar(beta)) for beta in (0, 0.8))
    for plan, result in (("nominal", nominal), ("robust", robust)):
        (volume,) = result.decisions.values()
        print(f"{plan:8} volume {volume:.3f} m³, objective {result.objective:.6f} an hour")

    bought = nominal.report.cvar(0.8) - robust.report.cvar(0.8)
    cost = robust.report.mean - nominal.report.mean
    print(f"Robustness bought {bought:.2f} an hour on the worst 20 % of days.")
    print(f"It cost {cost:.2f} an hour on average.")
