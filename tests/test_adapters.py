"""ASE and OpenMM, for real, and the same bias in every engine."""

import ase.build
import numpy as np
import openmm
import pytest
import torch
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lj import LennardJones
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution
from ase.md.verlet import VelocityVerlet
from helpers import table
from openmm import app, unit
from systems import ALANINE, DUMP, FIX, START, WITH_DISTANCE, frames, printed, run

from torch_ttmetad import Dihedral, Distance, InputError, Sketch, TTMetadynamics, load
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.openmm import MetadynamicsForce

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def copper(**options):
    atoms = ase.build.bulk("Cu").repeat(2)
    atoms.rattle(0.05, seed=1)
    MaxwellBoltzmannDistribution(atoms, temperature_K=300, rng=np.random.default_rng(0))
    cv = Distance("d", (0, 1), (1, 4))
    metad = TTMetadynamics([cv], 0.1, 0.05, 8, 300 * units.kB, sketch=Sketch(every=3), **options)
    atoms.calc = MetadynamicsCalculator(EMT(), metad)
    return atoms, metad


def test_ase_deposits_once_a_step_however_often_it_is_asked_and_resumes():
    atoms, metad = copper()
    dynamics, saved = VelocityVerlet(atoms, 2 * units.fs), {}

    def ask_again():
        atoms.calc.reset()
        saved[dynamics.nsteps] = atoms.copy(), atoms.get_potential_energy(), atoms.get_forces()

    dynamics.attach(ask_again)
    with atoms.calc.record(dynamics, "run", pace=2):
        for steps in (3, 0, 4, 5):
            dynamics.run(steps)
    dynamics.run(4)
    np.testing.assert_allclose(table("run/HILLS")["time"], np.arange(1, 7) * 0.004)
    assert metad.n_hills == load("run").n_hills == 6
    assert table("run/COLVAR")["d"][-1] == pytest.approx(
        saved[12][0].get_distance(0, 1, mic=True) / 10
    )

    again, energy, forces = saved[8]
    again.calc = copper()[0].calc
    dynamics = VelocityVerlet(again, 2 * units.fs)
    dynamics.nsteps = 8
    with again.calc.record(dynamics, "run", pace=2, resume=True):
        assert again.get_potential_energy() == pytest.approx(energy, abs=1e-9)
        np.testing.assert_allclose(again.get_forces(), forces, atol=1e-9)
        dynamics.run(2)
    np.testing.assert_allclose(table("run/HILLS")["time"], np.arange(1, 6) * 0.004)


def test_ase_forces_and_stress_equal_finite_differences():
    atoms, metad = copper()
    atoms.get_forces()
    metad.deposit(metad.cvs(torch.tensor(atoms.positions), torch.tensor(atoms.cell.array)) + 0.1)
    atoms.calc.reset()
    stress = atoms.get_stress()
    assert np.abs(stress - EMT().get_stress(atoms)).max() > 1e-3
    np.testing.assert_allclose(stress, calculate_numerical_stress(atoms, 1e-3), atol=3e-5)
    np.testing.assert_allclose(
        atoms.get_forces(), calculate_numerical_forces(atoms, 1e-3), atol=3e-4
    )


def test_a_kt_in_the_wrong_unit_is_caught():
    atoms, _ = copper(energy_unit="kJ/mol")
    dynamics = Langevin(atoms, units.fs, temperature_K=300, friction=0.01)
    with (
        pytest.raises(InputError, match="thermostat's 300 K"),
        atoms.calc.record(dynamics, "run", pace=2),
    ):
        pass


def simulation_of(metad):
    pdb = app.PDBFile(str(ALANINE / "system.pdb"))
    system = app.ForceField("amber99sbildn.xml").createSystem(pdb.topology)
    bias = MetadynamicsForce(system, metad)
    bias.force.setForceGroup(7)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.001)
    simulation = app.Simulation(
        pdb.topology, system, integrator, openmm.Platform.getPlatform("Reference")
    )
    simulation.context.setPositions(pdb.positions)
    return simulation, bias


def bias_of(simulation):
    state = simulation.context.getState(energy=True, forces=True, groups={7})
    return state.getPotentialEnergy() / unit.kilojoule_per_mole, state.getForces(
        asNumpy=True
    )._value


def test_openmm_deposits_on_schedule_and_resumes():
    def fresh():
        cvs = [Dihedral("phi", (4, 6, 8, 10)), Dihedral("psi", (6, 8, 10, 16))]
        return simulation_of(TTMetadynamics(cvs, 0.25, 1, 8, 2.494, sketch=Sketch(every=3)))

    simulation, bias = fresh()
    with bias.record(simulation, "run", pace=10):
        simulation.minimizeEnergy(maxIterations=5)
        simulation.step(45)
        simulation.saveCheckpoint("checkpoint")
        energy, forces = bias_of(simulation)
        simulation.step(28)
    np.testing.assert_allclose(table("run/HILLS")["time"], np.arange(1, 8) * 0.01)
    assert energy > 1

    simulation, bias = fresh()
    simulation.loadCheckpoint("checkpoint")
    with bias.record(simulation, "run", pace=10, resume=True):
        assert bias_of(simulation)[0] == pytest.approx(energy, abs=1e-9)
        np.testing.assert_allclose(bias_of(simulation)[1], forces, atol=1e-7)
        simulation.step(15)
    np.testing.assert_allclose(table("run/HILLS")["time"], np.arange(1, 7) * 0.01)


def test_one_bias_gives_the_same_energy_and_forces_in_every_engine():
    no_forces = "pair_style zero 9\npair_coeff * *\n" + "".join(
        f"{term}_style none\n" for term in ("bond", "angle", "dihedral")
    )
    look = f"{no_forces}{DUMP.format(every=1, file='dump')}run 0\n{printed('pe')}"
    run(f"{START}{FIX}run 105\n{look}", WITH_DISTANCE)
    positions, forces = np.split(frames("dump")[105], 2, axis=1)
    energy = float(np.loadtxt("printed.txt"))  # kcal/mol and angstrom
    assert energy > 0.3

    metad = load("run")
    assert metad(torch.tensor(positions)).item() == pytest.approx(energy, rel=1e-5)
    np.testing.assert_allclose(-torch.func.grad(metad)(torch.tensor(positions)), forces, atol=1e-3)

    atoms = Atoms(
        "H22", positions, calculator=MetadynamicsCalculator(LennardJones(epsilon=0), metad)
    )
    assert atoms.get_potential_energy() == pytest.approx(energy * units.kcal / units.mol, rel=1e-6)
    np.testing.assert_allclose(atoms.get_forces(), forces * units.kcal / units.mol, atol=1e-6)

    simulation, _ = simulation_of(metad)
    simulation.context.setPositions(positions / 10)
    assert bias_of(simulation)[0] == pytest.approx(energy * 4.184, rel=1e-6)
    np.testing.assert_allclose(bias_of(simulation)[1], forces * 41.84, atol=1e-3)
