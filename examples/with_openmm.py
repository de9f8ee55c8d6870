"""Alanine dipeptide in OpenMM."""

import argparse
from pathlib import Path

import openmm
from openmm import app

from torch_ttmetad import Dihedral, TTMetadynamics, reweight
from torch_ttmetad.openmm import MetadynamicsForce

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_000_000)
parser.add_argument("--out", default="run")
arguments = parser.parse_args()

pdb = app.PDBFile(str(Path(__file__).parent / "alanine_dipeptide" / "system.pdb"))
system = app.ForceField("amber99sbildn.xml").createSystem(pdb.topology, constraints=app.HBonds)
cvs = [Dihedral("phi", (4, 6, 8, 10)), Dihedral("psi", (6, 8, 10, 16))]
bias = MetadynamicsForce(system, TTMetadynamics(cvs, 0.25, 1.0, bias_factor=8, kT=2.494))

integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
platform = openmm.Platform.getPlatform("Reference")  # the fastest for 22 atoms
simulation = app.Simulation(pdb.topology, system, integrator, platform)
simulation.context.setPositions(pdb.positions)
with bias.record(simulation, arguments.out, pace=500):
    simulation.step(arguments.steps)
print(
    "free energy along phi, in kT:",
    reweight(arguments.out).pmf("phi", bins=12).free_energy.round(1),
)
