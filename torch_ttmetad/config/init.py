"""A starting config that biases a molecule's torsions."""

from typing import Any

import numpy as np

from ..bias.blocks import RECOMMENDED_BIAS_FACTOR, recommended_blocks
from ..chemistry.named_torsions import Torsion, in_biopolymer, nucleic_torsions, peptide_torsions
from ..chemistry.rotatable import rotatable_torsions
from ..errors import InputError, error_context, warn
from ..io.files import PathLike
from ..io.topology import (
    atom_ids,
    has_lammps_ids,
    open_universe,
    select_ids,
    warn_of_serial_numbers,
)
from ..limits import MAX_CVS
from .selectors import beyond_the_topology
from .system import SystemAtoms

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
    if not found:
        raise InputError(
            f"{topology}: expected a peptide with atoms named N, CA and C, a nucleic acid, or a "
            f"molecule with a rotatable bond, found none{' in the selection' * bool(selection)}"
        )
    used = universe.atoms[[atom.index for torsion in found for atom in torsion.atoms]]
    warn_of_serial_numbers(used)
    if _lacks_hydrogens(used.residues.atoms):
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


def _selected(universe: Any, text: str) -> Any:
    atoms, ids = universe.atoms, atom_ids(universe.atoms)
    try:
        found = select_ids(universe, text)
    except InputError as error:
        types = atoms.types.astype(int) if has_lammps_ids(universe) else None
        system = SystemAtoms(ids, getattr(atoms, "masses", np.ones(len(ids))), types=types)
        found = beyond_the_topology(text, error).ids(system)
    return atoms[np.isin(ids, found)]


def _lacks_hydrogens(atoms: Any) -> bool:
    """A LAMMPS file has no names, and is the simulated system itself."""
    names = getattr(atoms, "names", ["H"])
    return not any(name.lstrip("0123456789").upper().startswith("H") for name in names)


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
    return _TEMPLATE.format(
        cvs="\n".join(tables), bias_factor=RECOMMENDED_BIAS_FACTOR, which=which, blocks=blocks
    )
