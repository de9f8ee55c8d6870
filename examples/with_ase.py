"""An adatom hops on Cu(111). Any ASE calculator, such as MACE's, can take the place of EMT."""

import argparse

import numpy as np
from ase import units
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md.langevin import Langevin

from torch_ttmetad import Position, TTMetadynamics, reweight
from torch_ttmetad.ase import MetadynamicsCalculator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=20000)
parser.add_argument("--out", default="run")
arguments = parser.parse_args()

atoms = fcc111("Cu", (3, 4, 2), vacuum=6, orthogonal=True)
add_adsorbate(atoms, "Cu", 1.9, "fcc")
atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 2))

# The surface repeats every third of the cell along x, and every half along y.
periods = {"x": atoms.cell[0, 0] / 3, "y": atoms.cell[1, 1] / 2}
cvs = [Position(axis, len(atoms) - 1, axis, (0, span), True) for axis, span in periods.items()]
metad = TTMetadynamics(cvs, sigma=0.2, height=0.005, bias_factor=5, kT=150 * units.kB)
atoms.calc = MetadynamicsCalculator(EMT(), metad)

rng = np.random.default_rng(1)
dynamics = Langevin(atoms, 8 * units.fs, temperature_K=150, friction=0.02, fixcm=False, rng=rng)
with atoms.calc.record(dynamics, arguments.out, pace=25, stride=5):
    dynamics.run(arguments.steps)
print("free energy along y, in kT:", reweight(arguments.out).pmf("y", bins=12).free_energy.round(1))
