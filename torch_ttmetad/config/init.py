"""A starting config that biases a molecule's torsions, or one to fill in where there are none."""

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.lib.distances import distance_array

from ..bias.blocks import RECOMMENDED_BIAS_FACTOR, recommended_blocks
from ..chemistry.named_torsions import Torsion, in_biopolymer, nucleic_torsions, peptide_torsions
from ..chemistry.rotatable import rotatable_torsions
from ..errors import InputError, error_context, warn
from ..io.files import PathLike
from ..io.topology import (
    atom_ids,
    open_universe,
    select_ids,
    warn_of_serial_numbers,
)
from ..limits import MAX_CVS
from .selectors import beyond_the_topology
from .structures import system_of

_TEMPLATE = """\
# Written by `ttmetad init`. Atoms are LAMMPS atom IDs; check that they match your data file.
temperature = 300  # K; that of the script's thermostat

{cvs}
[metadynamics]
bias_factor = {bias_factor}
pace = 500  # steps between hills

# A well-tempered bias on each pair of CVs{which}.
[parallel_bias]
blocks = "{blocks}"
"""
_WITHOUT_TORSIONS = """\
## Written by `ttmetad init`, which found no torsions. Atoms are LAMMPS atom IDs.
## As it stands, this config only logs CVs. A short run with it advises on sigma and bounds.
temperature = 300  # K; that of the script's thermostat

[[cv]]
name = "q6"  # crystalline order: 0.57 in fcc, less in a liquid
kind = "steinhardt"
atoms = "all"
cutoff = {cutoff}  # put it between the first and second shells of neighbours
bias = false

## To bias a CV, remove the "# " from these lines, and choose its atoms.
## Other kinds are coordination, position, volume, rmsd and formula.
# [[cv]]
# name = "d"
# kind = "distance"
# atoms = [{first}, {second}]
# bounds = [{lower}, {upper}]
# sigma = {sigma}

# [metadynamics]
# height = "1 kJ/mol"
# bias_factor = 10
# pace = 500  # steps between hills
"""
_MULTITHERMAL = """
## For slow motions that no CV sees, a small system can also visit higher temperatures.
# [multithermal]
# max_temperature = 750  # K
"""


def starting_config(topology: PathLike, side_chains: bool, selection: str | None = None) -> str:
    """With the torsions of peptides and nucleic acids, or else those of rotatable bonds.

    A `selection` gets both: the first for its residues, the second for its other atoms.
    """
    universe = open_universe(topology)
    with error_context(f"{topology}: --select"):
        chosen = universe.atoms if selection is None else _selected(universe, selection)
    found = [*peptide_torsions(chosen, side_chains), *nucleic_torsions(chosen)]
    # A lone amino acid has no phi or psi, but its bonds turn.
    others = chosen[~in_biopolymer(chosen)] if found else chosen
    if len(others) and (selection is not None or not found):
        found += rotatable_torsions(others, is_selection=selection is not None)
    if not found and selection is None and len(chosen) > 1 and hasattr(universe, "trajectory"):
        warn(f"{topology}: found no torsions, so the config biases nothing yet; see its comments")
        return _config_without_torsions(universe)
    if not found:
        where = "" if selection is None else " in the selection"
        raise InputError(
            f"{topology}: expected a peptide with atoms named N, CA and C, a nucleic acid, or a "
            f"molecule with a rotatable bond, found none{where}"
        )
    used = universe.atoms[[atom.index for torsion in found for atom in torsion.atoms]]
    warn_of_serial_numbers(used)
    names = getattr(used.residues.atoms, "names", ["H"])  # a LAMMPS file is the system itself
    if not any(name.lstrip("0123456789").upper().startswith("H") for name in names):
        warn(
            f"{topology}: the molecule has no hydrogens; if the simulated system has them, these "
            "atom IDs are wrong: give a file with all of its atoms"
        )
    if len(found) > MAX_CVS:
        warn(
            f"found {len(found)} dihedrals, but at most {MAX_CVS} can be biased; delete some, or "
            'choose a part, as with --select "resid 10:14"'
        )
    return _config_text(found, atom_ids(universe.atoms))


def _selected(universe: Universe, text: str) -> AtomGroup:
    try:
        found = select_ids(universe, text)
    except InputError as error:
        found = beyond_the_topology(text, error).ids(system_of(universe))
    return universe.atoms[np.isin(atom_ids(universe.atoms), found)]


def _config_without_torsions(universe: Universe) -> str:
    """Its lengths follow from the distance between the first atom and its nearest neighbour."""
    positions, ids = universe.atoms.positions, atom_ids(universe.atoms)
    lengths = distance_array(positions[0], positions, box=universe.dimensions)[0]
    nearest = np.where(lengths > 0, lengths, np.inf).argmin()
    factors = {"cutoff": 1.3, "lower": 0.5, "upper": 2.2, "sigma": 0.04}
    sizes = {key: f'"{factor * lengths[nearest]:.3g} angstrom"' for key, factor in factors.items()}
    return _WITHOUT_TORSIONS.format(first=ids[0], second=ids[nearest], **sizes) + _MULTITHERMAL


def _config_text(torsions: list[Torsion], ids: np.ndarray) -> str:
    # The widths of arXiv:2603.13549, which grow with the number of CVs.
    sigma = round(float(np.interp(len(torsions), [2, 6, 8, 10], [0.25, 0.3, 0.35, 0.4])), 2)
    tables = []
    for name, atoms, remark in torsions:
        names = f"  # {' '.join(atom.name for atom in atoms)}" if hasattr(atoms[0], "name") else ""
        tables.append(
            f'[[cv]]\nname = "{name}"  # {remark}\nkind = "dihedral"\n'
            f"atoms = {[int(ids[atom.index]) for atom in atoms]}{names}\n"
            f"sigma = {sigma}  # radians\n"
        )
    blocks = recommended_blocks(len(torsions))
    which = "" if blocks == "pairs" else " that are at most two apart in this file"
    text = _TEMPLATE.format(
        cvs="\n".join(tables), bias_factor=RECOMMENDED_BIAS_FACTOR, which=which, blocks=blocks
    )
    return text + _MULTITHERMAL
