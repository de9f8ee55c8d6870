"""Two free atoms in each engine that Python drives, behind one interface."""

import inspect
from contextlib import contextmanager
from functools import partial

import ase.io
import numpy as np
import openmm
import torch
import torch_sim
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.md.verlet import VelocityVerlet
from openmm import app
from torch_sim.models.lennard_jones import LennardJonesModel

from torch_ttmetad import Distance, TTMetadynamics
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.openmm import MetadynamicsForce
from torch_ttmetad.torchsim import MetadynamicsModel

# Angstrom, eV and daltons. Where there is a box, the atoms are nearest across its face.
START, EDGE, MASS, KT = np.array([[1.0, 2, 3], [8.0, 2.5, 3]]), 10.0, 12.0, 0.025852
TIMESTEP = 0.002  # ps
SEPARATION = np.hypot(3, 0.5)


def start(shift):
    return START + np.array([[shift, 0, 0], [0, 0, 0]])


def two_atoms(shift):
    return Atoms("C2", start(shift), masses=[MASS] * 2, cell=[EDGE] * 3, pbc=True)


class Ase:
    def __init__(self, metad, shift=0.0):
        self.atoms = two_atoms(shift)
        self.atoms.calc = MetadynamicsCalculator(LennardJones(epsilon=0), metad)
        self.dynamics = VelocityVerlet(self.atoms, 1000 * TIMESTEP * units.fs)
        self.run = self.dynamics.run

    def record(self, out, **options):
        return self.atoms.calc.record(self.dynamics, out, **options)

    def add_bias(self, metad):
        self.atoms.calc = MetadynamicsCalculator(self.atoms.calc, metad)

    def load_stop(self, out, suffix=""):
        saved = ase.io.read(f"{out}/stop.traj{suffix}")
        self.atoms.positions, self.dynamics.nsteps = saved.positions, saved.info["step"]
        self.atoms.set_momenta(saved.get_momenta())

    def state(self):
        return self.atoms.positions, self.atoms.get_potential_energy(), self.atoms.get_forces()


class OpenMM:
    def __init__(self, metad, shift=0.0):
        system, periodic = openmm.System(), openmm.HarmonicBondForce()
        system.addParticle(MASS), system.addParticle(MASS)
        system.setDefaultPeriodicBoxVectors(*np.eye(3) * EDGE / 10)
        periodic.setUsesPeriodicBoundaryConditions(True)
        system.addForce(periodic)
        self.system, self.shift = system, shift
        self.add_bias(metad)

    def add_bias(self, metad):
        system, shift = self.system, self.shift
        self.bias = MetadynamicsForce(system, metad)
        integrator, platform = (
            openmm.VerletIntegrator(TIMESTEP),
            openmm.Platform.getPlatform("Reference"),
        )
        self.simulation = app.Simulation(app.Topology(), system, integrator, platform)
        self.simulation.context.setPositions(start(shift) / 10)
        self.run = self.simulation.step

    def record(self, out, **options):
        return self.bias.record(self.simulation, out, **options)

    def load_stop(self, out, suffix=""):
        self.simulation.loadCheckpoint(f"{out}/stop.chk{suffix}")

    def state(self):
        state = self.simulation.context.getState(positions=True, energy=True, forces=True)
        parts = state.getPositions(True), state.getPotentialEnergy(), state.getForces(True)
        return [
            part._value * scale
            for part, scale in zip(parts, (10, 1 / 96.48533, 1 / 964.8533), strict=True)
        ]


IS_TORCHSIM_0_3 = not hasattr(torch_sim, "Integrator")


def integrator_named(name):
    if not IS_TORCHSIM_0_3:
        return torch_sim.Integrator[name]
    family = getattr(torch_sim.integrators, name[:3])
    return getattr(family, name.removesuffix("_anisotropic").removesuffix("_isotropic"), family)


def functions_of(integrator, model, **options):
    """Its init and its step, as functions of the state alone."""
    if callable(integrator):
        return integrator(model, **options)
    (init, step), accepted = integrator, inspect.signature(integrator[1]).parameters
    own = {name: value for name, value in options.items() if name in accepted}
    return partial(init, model=model, **options), partial(step, model=model, **own)


def lennard_jones(*arguments, **options):
    all_pairs = {"use_neighbor_list": False} if IS_TORCHSIM_0_3 else {}
    return LennardJonesModel(*arguments, **options, **all_pairs)


class TorchSim:
    def __init__(self, metad, shift=0.0, device="cpu", **options):
        inner = lennard_jones(epsilon=0.0, dtype=torch.float64, device=torch.device(device))
        self.model = MetadynamicsModel(inner, metad, **options)
        self.now = torch_sim.initialize_state(two_atoms(shift), inner.device, inner.dtype)

    @contextmanager
    def record(self, out, **options):
        with self.model.record(integrator_named("nve"), out, **options) as integrator:
            dt = torch.tensor(TIMESTEP * torch_sim.units.MetalUnits.time, dtype=torch.float64)
            dt = dt.to(self.model.device)
            init, self.step = functions_of(integrator, self.model, dt=dt, kT=0 * dt)
            self.now = init(self.now)
            yield

    def add_bias(self, metad):
        self.model = MetadynamicsModel(self.model, metad)

    def run(self, steps):
        for _ in range(steps):
            self.now = self.step(self.now)

    def load_stop(self, out, suffix=""):
        """Resuming does that by itself."""

    def state(self):
        results = self.model(self.now)
        return self.now.positions.numpy(), results["energy"].item(), results["forces"].numpy()


def bias_on(cv=None, **options):
    cvs = cv if isinstance(cv, list) else [cv or Distance("d", (0, 1), (1, 5))]
    options = {"height": 0.05, "energy_unit": "eV", "length_unit": "angstrom"} | options
    return TTMetadynamics(cvs, 0.2, bias_factor=6, kT=KT, **options)


def pushing_bias():
    """Its one hill sets the atoms moving."""
    metad = bias_on()
    metad.deposit(torch.tensor([SEPARATION - 0.2]))
    return metad
