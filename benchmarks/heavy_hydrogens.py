"""A peptide example with steps of 4 fs, which halve its cost. Masses change no free energy."""

import warnings
from pathlib import Path

import numpy as np
from MDAnalysis import Universe

HYDROGEN = 3.024


def mass_commands(folder: Path) -> list[str]:
    """Each type gives up the mass that its atoms' hydrogens gain, on average."""
    with warnings.catch_warnings(action="ignore"):
        atoms = Universe(folder / "system.pdb").atoms
    rows = (folder / "system.data").read_text().split("Atoms # full")[1].split("\n\n")[1]
    types = np.loadtxt(rows.splitlines(), usecols=2, dtype=int)
    is_hydrogen = atoms.masses < 2
    bound = np.array([is_hydrogen[atom.bonded_atoms.indices].sum() for atom in atoms])
    masses = np.where(is_hydrogen, HYDROGEN, atoms.masses - bound * (HYDROGEN - 1.008))
    return [f"mass {kind} {masses[types == kind].mean():.4f}" for kind in np.unique(types)]


def with_heavy_hydrogens(folder: Path, script: str) -> str:
    for old, new in {
        "forcefield.lmp": "\n".join(["forcefield.lmp", *mass_commands(folder)]),
        "timestep        2": "timestep        4",
        "m 1.008": f"m {HYDROGEN}",
        "restart         500000": "restart         250000",
    }.items():
        assert script.count(old) == 1, old
        script = script.replace(old, new)
    return script
