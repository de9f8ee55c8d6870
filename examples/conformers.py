"""The conformers of butane on ANI-1ccx: `python conformers.py [STEPS]`. Needs the extra `ani`."""

import sys

import torchani
from ase import build, md, units

from torch_ttmetad import ParallelBias, TTMetadynamics, reweight
from torch_ttmetad.ase import MetadynamicsCalculator, torsions

atoms, potential = build.molecule("trans-butane"), torchani.models.ANI1ccx()[0].ase()
atoms.set_masses(atoms.get_masses().clip(min=4))  # heavy hydrogens allow steps of 2 fs
pairs = ParallelBias(blocks="pairs")
metad = TTMetadynamics(torsions(atoms), 0.3, 0, 5, kT=300 * units.kB, parallel_bias=pairs)
atoms.calc = MetadynamicsCalculator(potential, metad)
bath = {"temperature_K": 300, "friction": 0.002 / units.fs, "fixcm": False}
dynamics = md.Langevin(atoms, 2 * units.fs, trajectory="md.traj", loginterval=20, **bath)
with atoms.calc.record(dynamics, "run", pace=20, stride=5):
    dynamics.run(int(sys.argv[1]) if sys.argv[1:] else 60_000)
ensemble = reweight("run")
states = ensemble.states(barrier=2, energy_unit="kcal/mol")
print(states, *ensemble.warnings(), sep="\n")
states.write_structures("conformers", "md.traj")
