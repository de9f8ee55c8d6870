"""Copies of a biased System, its thermostats, and the ways in which it can go without the bias."""

import copy
import gc
import pickle
from pathlib import Path

import numpy as np
import openmm as mm
import pytest
import torch
from helpers import table
from openmm import app, unit

from torch_ttmetad import (
    Angle,
    Distance,
    InputError,
    MetadynamicsWarning,
    RunError,
    TorchCV,
    TTMetadynamics,
)
from torch_ttmetad.openmm import MetadynamicsForce

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
KELVIN, PS = unit.kelvin, unit.picosecond


def biased(masses=(12, 12), cv=None, group=0):
    system, bond = mm.System(), mm.HarmonicBondForce()
    for mass in masses:
        system.addParticle(mass)
    bond.addBond(0, 1, 0.3, 2000)
    system.addForce(bond)
    metad = TTMetadynamics([cv or Distance("d", (0, 1), (0, 2))], 0.05, 0.5, 5, 2.494)
    bias = MetadynamicsForce(system, metad)
    bias.force.setForceGroup(group)
    return system, bias


def simulate(system, integrator=None):
    integrator = integrator or mm.VerletIntegrator(0.001)
    platform = mm.Platform.getPlatform("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, platform)
    count = np.arange(system.getNumParticles())
    simulation.context.setPositions(np.stack([0.3 * count, 0.1 * (count // 2), 0 * count], 1))
    return simulation


def energy(simulation):
    return simulation.context.getState(energy=True).getPotentialEnergy() / unit.kilojoule_per_mole


def record(bias, simulation, steps=0, pace=5):
    with bias.record(simulation, "run", pace=pace):
        simulation.step(steps)


COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda system: pickle.loads(pickle.dumps(system)),
    "xml": lambda system: mm.XmlSerializer.deserialize(mm.XmlSerializer.serialize(system)),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_of_the_system_shares_the_living_bias(how):
    cv = TorchCV("d", lambda x: (x[:, 0] - x[:, 1]).norm(dim=-1), (0, 2))
    system, bias = biased(cv=cv)
    bias.metad.deposit(torch.tensor([0.3]))
    simulation = simulate(COPIES[how](system))
    assert energy(simulation) == pytest.approx(0.5, rel=1e-5)
    record(bias, simulation, 10)
    assert bias.metad.n_hills == 3


def serialised_and_gone(cv):
    system, bias = biased(cv=cv)
    bias.metad.deposit(torch.tensor([0.3]))
    system.removeForce(1)
    MetadynamicsForce(system, bias.metad)
    text = mm.XmlSerializer.serialize(system)
    del system, bias
    gc.collect()
    return text


def test_a_system_that_outlives_its_bias_says_what_it_holds(monkeypatch):
    texts = [serialised_and_gone(cv) for cv in (None, TorchCV("x", lambda x: x[:, 1, 0], (0, 2)))]
    monkeypatch.setattr("torch_ttmetad.openmm.callback._LIVING", {})  # as in another process
    plain, with_lambda = (copy.deepcopy(mm.XmlSerializer.deserialize(text)) for text in texts)
    with pytest.warns(MetadynamicsWarning, match="when the force was made, with 1 hills"):
        assert energy(simulate(plain)) == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(mm.OpenMMException, match=r"could not be saved.*lambda"):
        energy(simulate(with_lambda))


def test_steps_that_bypass_the_simulation_are_noticed():
    system, bias = biased()
    simulation = simulate(system)
    with (
        pytest.warns(MetadynamicsWarning, match="steps 0 to 20 went by"),
        bias.record(simulation, "run", pace=5),
    ):
        simulation.integrator.step(20)
    with (
        pytest.warns(MetadynamicsWarning, match="steps 25 to 35 went by"),
        bias.record(simulation, "other", pace=5),
    ):
        simulation.step(5)
        simulation.reporters = []
        simulation.step(10)


def test_a_set_counter_and_a_checkpoint_are_not_missed_steps():
    system, bias = biased()
    simulation = simulate(system)
    simulation.step(500)
    simulation.saveCheckpoint("later")
    simulation.currentStep = 0
    with bias.record(simulation, "run", pace=5):
        simulation.step(10)
        simulation.currentStep = 100
        simulation.step(10)
        simulation.loadCheckpoint("later")
        simulation.step(10)
    assert len(table("run/HILLS")["time"]) == 6


def compound(*integrators):
    whole = mm.CompoundIntegrator()
    for integrator in integrators:
        whole.addIntegrator(integrator)
    return whole


def only_group_0():
    integrator = mm.VerletIntegrator(0.001)
    integrator.setIntegrationForceGroups({0})
    return integrator


@pytest.mark.parametrize(
    "make",
    [only_group_0, lambda: mm.MTSIntegrator(0.001, [(0, 1)]), lambda: compound(only_group_0())],
)
def test_a_force_group_that_is_not_integrated_is_refused(make):
    system, bias = biased(group=31)
    with pytest.raises(InputError, match="does not apply force group 31"):
        record(bias, simulate(system, make()))
    record(bias, simulate(system, mm.MTSIntegrator(0.001, [(31, 1), (0, 2)])), 10)
    assert bias.metad.n_hills == 2


def test_a_force_that_is_removed_or_doubled_is_noticed():
    system, bias = biased()
    simulation = simulate(system)
    with (
        pytest.raises(RunError, match="step 10: expected a Simulation"),
        bias.record(simulation, "stopped", pace=5),
    ):
        simulation.step(9)
        system.removeForce(1)
        simulation.context.reinitialize(preserveState=True)
        simulation.step(10)
    assert bias.metad.n_hills == 1
    with pytest.raises(InputError, match="expected a Simulation"):
        record(bias, simulation)
    system, bias = biased()
    MetadynamicsForce(system, bias.metad)
    with pytest.raises(InputError, match="act twice"):
        record(bias, simulate(system))


def test_a_cv_of_massless_or_constrained_particles_is_refused():
    system, bias = biased(masses=(0, 0, 12))
    with pytest.raises(InputError, match="CV 'd' cannot move"):
        record(bias, simulate(system))
    system, bias = biased()
    system.addConstraint(0, 1, 0.3)
    with pytest.raises(InputError, match="CV 'd' cannot move"):
        record(bias, simulate(system))


def test_a_virtual_site_hands_the_bias_on():
    system, bias = biased(masses=(12, 12, 0, 0), cv=Distance("d", (2, 3), (0, 2)))
    system.setVirtualSite(2, mm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
    simulation = simulate(system)
    simulation.context.computeVirtualSites()
    bias.metad.deposit(torch.tensor([0.7]))
    record(bias, simulation, 5)
    velocities = simulation.context.getState(velocities=True).getVelocities(True)._value
    assert (velocities[:2, 0] < -1e-4).all()


def test_an_angle_of_unbonded_atoms_is_named():
    system, bias = biased(masses=(12, 12, 12), cv=Angle("a", (0, 1, 2), (0, 3.1)))
    with pytest.warns(MetadynamicsWarning, match="atoms 1 and 2 are not bonded"):
        record(bias, simulate(system))


def second_chain(kelvin):
    integrator = mm.NoseHooverIntegrator(0.001)
    for particle, temperature in enumerate((300, kelvin)):
        integrator.addSubsystemThermostat([particle], [], temperature, 1, temperature, 1)
    return integrator


def variable_steps(kelvin):
    integrator = mm.VariableLangevinIntegrator(kelvin, 1, 0.001)
    integrator.setMaximumStepSize(0.001)
    return integrator


def with_drude(system, integrator):
    drude = mm.DrudeForce()
    drude.addParticle(system.addParticle(0.4), 1, -1, -1, -1, -1, 0.001, 1, 1)
    system.addForce(drude)
    integrator.setMaxDrudeDistance(0)
    return integrator


def with_force(system, force):
    system.getForce(0).setUsesPeriodicBoundaryConditions(True)
    system.addForce(force)


THERMOSTATS = {
    "langevin": lambda _, t: mm.LangevinMiddleIntegrator(t, 1, 0.001),
    "brownian": lambda _, t: mm.BrownianIntegrator(t, 100, 0.001),
    "variable": lambda _, t: variable_steps(t),
    "nose-hoover": lambda _, t: mm.NoseHooverIntegrator(t, 1, 0.001),
    "second chain": lambda _, t: second_chain(t),
    "drude": lambda s, t: with_drude(s, mm.DrudeLangevinIntegrator(t, 1, 1, 1, 0.001)),
    "drude chain": lambda s, t: with_drude(s, mm.DrudeNoseHooverIntegrator(t, 1, 1, 1, 0.001)),
    "compound": lambda _, t: compound(mm.LangevinMiddleIntegrator(t, 1, 0.001)),
    "custom": lambda _, t: mm.MTSLangevinIntegrator(t * KELVIN, 1 / PS, 0.001 * PS, [(0, 1)]),
    "andersen": lambda s, t: with_force(s, mm.AndersenThermostat(t, 1)),
    "barostat": lambda s, t: with_force(s, mm.MonteCarloBarostat(1, t)),
    "flexible": lambda s, t: with_force(s, mm.MonteCarloFlexibleBarostat(1, t)),
}


@pytest.mark.parametrize("name", THERMOSTATS)
def test_every_thermostat_is_known(name):
    def run(kelvin):
        system, bias = biased()
        system.removeForce(1)
        integrator = THERMOSTATS[name](system, kelvin)
        record(MetadynamicsForce(system, bias.metad), simulate(system, integrator), 5)
        return bias.metad.n_hills

    with pytest.raises((InputError, MetadynamicsWarning), match="600 K"):
        run(600)
    assert run(300) == 1


def test_a_set_point_that_changes_during_the_run_is_noticed():
    system, bias = biased()
    simulation = simulate(system, mm.LangevinMiddleIntegrator(300, 1, 0.001))
    with (
        pytest.warns(MetadynamicsWarning, match="at 400 K"),
        bias.record(simulation, "run", pace=5),
    ):
        simulation.integrator.setTemperature(400)
        simulation.step(5)


@pytest.mark.parametrize("kelvin", [300, 600])
def test_an_unknown_thermostat_shows_in_the_velocities_and_frozen_particles_do_not(kelvin):
    system, bias = biased(masses=[12] * 60 + [0] * 400)
    integrator = mm.CustomIntegrator(0.001)
    integrator.addComputePerDof("v", f"0.8*v + 0.6*sqrt({0.008314 * kelvin}/m)*gaussian + dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v")
    integrator.setRandomNumberSeed(1)
    if kelvin == 300:
        record(bias, simulate(system, integrator), 1000, pace=100)
        return
    with pytest.warns(MetadynamicsWarning, match=r"kinetic temperature averaged [56]\d\d K"):
        record(bias, simulate(system, integrator), 1000, pace=100)


def test_a_topology_tells_the_elements_where_masses_mislead():
    Path("config.toml").write_text(
        'temperature = 300\n[metadynamics]\nheight = "1 eV"\nbias_factor = 5\n[[cv]]\nname = "d"\n'
        'kind = "distance"\natoms = ["element O", "element N"]\n'
        'bounds = ["0 nm", "2 nm"]\nsigma = "0.05 nm"\n'
    )
    system, topology = mm.System(), app.Topology()
    residue = topology.addResidue("X", topology.addChain())
    for symbol in "NCO":
        system.addParticle(12)
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
    metad = MetadynamicsForce(system, "config.toml", topology).metad
    assert metad.cvs(torch.tensor([[0.0, 0, 0], [1, 0, 0], [3, 0, 0]])).item() == 3
    system.addParticle(12)
    with pytest.raises(InputError, match="the System's 4 particles, found 3"):
        MetadynamicsForce(system, "config.toml", topology)


def test_a_system_that_changed_after_the_force_was_made():
    system, bias = biased()
    periodic = mm.HarmonicBondForce()
    periodic.setUsesPeriodicBoundaryConditions(True)
    system.addForce(periodic)
    with pytest.raises(MetadynamicsWarning, match="the CVs ignore the box"):
        record(bias, simulate(system))
    system.addParticle(12)
    with pytest.raises(InputError, match="of the 2 particles"):
        record(bias, simulate(system))
