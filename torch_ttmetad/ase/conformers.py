"""Choosing the CVs of a molecule."""

from ase import Atoms

from ..cvs.sites import Dihedral
from ..errors import InputError


def torsions(atoms: Atoms) -> list[Dihedral]:
    """A dihedral for each rotatable bond, as `ttmetad init` chooses them.

    Methyl and hydroxyl rotors, rings, amides and double bonds are left out.

    Args:
        atoms: A molecule with its hydrogens, in angstrom. Its bonds follow from the distances.

    Returns:
        CVs named by the indices of their bond's atoms, or phi1, psi1, ... in a peptide.

    Raises:
        InputError: If no bond can turn.

    Examples:
        >>> from ase.build import molecule
        >>> from torch_ttmetad.ase import torsions
        >>> [cv.name for cv in torsions(molecule("trans-butane"))]
        ['torsion_1_2']
    """
    from ..chemistry.rotatable import torsions_of_atoms  # it imports MDAnalysis, which is slow

    symbols, cell = atoms.get_chemical_symbols(), atoms.cell.complete().array
    found = torsions_of_atoms(symbols, atoms.positions, cell, atoms.pbc & atoms.cell.any(1))
    if not found:
        raise InputError(f"atoms: expected a rotatable bond, found none in {atoms.symbols.formula}")
    return [Dihedral(name, indices) for name, indices in found.items()]
