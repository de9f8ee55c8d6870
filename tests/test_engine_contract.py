"""What every engine's adapter must do, on two free atoms under a bias on their distance."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openmm
import pytest
import torch
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.md.verlet import VelocityVerlet
from helpers import table
from openmm import app
from systems import open_lammps

from torch_ttmetad import Distance, InputError, TorchCV, TTMetadynamics, load, run_langevin
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.lammps_interface import attach
from torch_ttmetad.openmm import MetadynamicsForce

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
# Angstrom, eV and daltons. Where there is a box, the atoms are nearest across its face.
START, EDGE, MASS, KT = np.array([[1.0, 2, 3], [8.0, 2.5, 3]]), 10.0, 12.0, 0.025852
TIMESTEP = 0.002  # ps
SEPARATION = np.hypot(3, 0.5)


class Ase:
    def __init__(self, metad):
        self.atoms = Atoms("C2", START, masses=[MASS] * 2, cell=[EDGE] * 3, pbc=True)
        self.atoms.calc = MetadynamicsCalculator(LennardJones(epsilon=0), metad)
        self.dynamics = VelocityVerlet(self.atoms, 1000 * TIMESTEP * units.fs)
        self.run = self.dynamics.run

    def record(self, out, **options):
        return self.atoms.calc.record(self.dynamics, out, **options)

    def state(self):
        return self.atoms.positions, self.atoms.get_potential_energy(), self.atoms.get_forces()


class OpenMM:
    def __init__(self, metad):
        system, periodic = openmm.System(), openmm.HarmonicBondForce()
        system.addParticle(MASS), system.addParticle(MASS)
        system.setDefaultPeriodicBoxVectors(*np.eye(3) * EDGE / 10)
        periodic.setUsesPeriodicBoundaryConditions(True)
        system.addForce(periodic)
        self.bias = MetadynamicsForce(system, metad)
        integrator, platform = (
            openmm.VerletIntegrator(TIMESTEP),
            openmm.Platform.getPlatform("Reference"),
        )
        self.simulation = app.Simulation(app.Topology(), system, integrator, platform)
        self.simulation.context.setPositions(START / 10)
        self.run = self.simulation.step

    def record(self, out, **options):
        return self.bias.record(self.simulation, out, **options)

    def state(self):
        state = self.simulation.context.getState(positions=True, energy=True, forces=True)
        parts = state.getPositions(True), state.getPotentialEnergy(), state.getForces(True)
        return [
            part._value * scale
            for part, scale in zip(parts, (10, 1 / 96.48533, 1 / 964.8533), strict=True)
        ]


class Lammps:
    def __init__(self, metad):
        atoms = "".join(f"create_atoms 1 single {x} {y} {z}\n" for x, y, z in START)
        self.metad, self.lmp = (
            metad,
            open_lammps(
                f"units metal\natom_modify map yes sort 0 0\nregion box block {f'0 {EDGE} ' * 3}\n"
                f"create_box 1 box\n{atoms}mass 1 {MASS}\ntimestep {TIMESTEP}\nfix move all nve"
            ),
        )

    def run(self, steps):
        self.lmp.command(f"run {steps}")

    def record(self, out, **options):
        return attach(self.lmp, self.metad, out, progress=False, **options)

    def state(self):
        self.run(0)
        x, f = (np.reshape(self.lmp.gather_atoms(name, 1, 3), (2, 3)) for name in "xf")
        return x, self.lmp.get_thermo("pe"), f


class Langevin:
    """Has no box, and takes all its steps in one call."""

    def __init__(self, metad):
        self.metad, self.steps = metad, 0

    def run(self, steps):
        self.steps += steps

    @contextmanager
    def record(self, out, **options):
        yield
        start = torch.tensor(START - [[0, 0, 0], [EDGE, 0, 0]])[None]
        options |= {"steps": self.steps, "timestep": TIMESTEP, "mass": MASS}
        run_langevin(self.metad, lambda x: x.new_zeros(1), start, out, **options)


each_engine = pytest.mark.parametrize("engine", [Ase, OpenMM, Lammps, Langevin])
each_stepwise_engine = pytest.mark.parametrize("engine", [Ase, OpenMM, Lammps])


def bias_on(cv=None):
    cv = cv or Distance("d", (0, 1), (1, 5))
    return TTMetadynamics([cv], 0.2, 0.05, 6, KT, energy_unit="eV", length_unit="angstrom")


def by_torch():
    return TorchCV("d", lambda x: (x[:, 0] - x[:, 1]).norm(dim=-1), (1, 5), atoms=[0, 1])


def assert_bias_acts(metad, simulation):
    positions, energy, forces = simulation.state()
    points = torch.tensor(positions, requires_grad=True)
    expected = metad(points, torch.full((3,), EDGE))
    assert energy == pytest.approx(expected.item(), rel=1e-4)
    np.testing.assert_allclose(forces, -torch.autograd.grad(expected, points)[0], atol=2e-5)
    assert np.abs(forces).max() > 0.01


@each_engine
def test_hills_and_rows_fall_on_schedule_and_the_folder_holds_the_bias(engine):
    simulation = engine(metad := bias_on())
    metad.deposit(torch.tensor([SEPARATION - 0.2]))  # sets the atoms moving
    with simulation.record("run", pace=4, stride=2):
        for steps in (3, 0, 5, 6):
            simulation.run(steps)
    hills, colvar = table("run/HILLS"), table("run/COLVAR")
    np.testing.assert_allclose(hills["time"], np.array([4, 8, 12]) * TIMESTEP)
    np.testing.assert_allclose(colvar["time"], np.arange(0, 15, 2) * TIMESTEP)
    np.testing.assert_allclose(hills["d"], colvar["d"][2::2], atol=1e-6)
    assert colvar["d"][0] == pytest.approx(SEPARATION / 10, abs=1e-6)  # in nm
    values = torch.linspace(2, 4, 9, dtype=torch.float64)[:, None]
    assert metad.n_hills == 1 + 3
    np.testing.assert_allclose(load("run").bias(values), metad.bias(values), atol=1e-9)


@each_engine
def test_a_frozen_bias_gets_no_hills(engine):
    simulation = engine(metad := bias_on())
    with simulation.record("run", pace=2, frozen=True):
        simulation.run(4)
    assert (metad.n_hills, len(table("run/COLVAR")["d"])) == (0, 3)


@each_engine
def test_a_folder_with_a_run_is_not_overwritten(engine):
    def run():
        simulation = engine(bias_on())
        with simulation.record("run", pace=2):
            simulation.run(4)

    run()
    before = Path("run/HILLS").read_bytes()
    with pytest.raises(InputError, match="run"):
        run()
    assert Path("run/HILLS").read_bytes() == before


@each_engine
def test_a_cv_without_a_gradient_is_refused_before_any_output(engine):
    simulation = engine(
        bias_on(TorchCV("x", lambda x: x[:, 0, 0].detach() + 0 * x[:, 0, 0], (0, 9)))
    )
    with (
        pytest.raises(InputError, match="CV 'x' has no gradient"),
        simulation.record("run", pace=2),
    ):
        simulation.run(4)
    assert not Path("run/COLVAR").exists()


@each_stepwise_engine
@pytest.mark.parametrize("make_cv", [lambda: None, by_torch], ids=["compiled", "autograd"])
def test_the_engine_applies_the_modules_energy_and_forces(engine, make_cv):
    metad = bias_on(make_cv())
    metad.deposit(torch.tensor([SEPARATION - 0.2]))
    simulation = engine(metad)
    with simulation.record("run", pace=4):
        simulation.run(10)
        assert_bias_acts(metad, simulation)
    # Newton's law, from rest: the first hill pushes each atom with h exp(-1/2) / sigma.
    acceleration = 0.05 * np.exp(-0.5) / 0.2 / MASS * 9648.533
    moved = np.linalg.norm(simulation.state()[0][0] - START[0])
    assert moved == pytest.approx(acceleration * (10 * TIMESTEP) ** 2 / 2, rel=0.15)


@each_stepwise_engine
def test_a_change_by_hand_acts_at_once(engine):
    simulation = engine(metad := bias_on())
    with simulation.record("run", pace=100):
        simulation.run(2)
        simulation.state()
        metad.deposit(torch.tensor([SEPARATION - 0.2]))
        assert_bias_acts(metad, simulation)
        metad.deposit(torch.tensor([SEPARATION - 0.1]))
        metad.compress()
        assert_bias_acts(metad, simulation)
