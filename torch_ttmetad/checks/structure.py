"""Whether the atoms that CVs and structure files mean are those that an engine runs."""

from collections.abc import Iterable

import numpy as np

from ..chemistry.masses import HEAVIEST_HYDROGEN, HEAVIEST_ORGANIC, LIGHTEST_ATOM, may_be_same
from ..config.structures import StructureFile
from ..config.system import SystemAtoms
from ..cvs.base import CollectiveVariable
from ..cvs.sites import Angle, Dihedral
from ..errors import InputError, warn

_LONGEST_BOND = 3.0  # angstrom, between atoms no heavier than chlorine
_ADVICE = "expected the same atoms in the same order"


def check_bonded(
    cvs: Iterable[CollectiveVariable], bonds: np.ndarray, first_number: int = 1
) -> None:
    """Warn of angles and dihedrals that do not follow the (n, 2) `bonds` between IDs.

    first_number: what the message calls the first atom: 1 for IDs, 0 for indices.
    """
    chains = {
        cv.name: [index + 1 for index in cv.atom_indices.tolist()]
        for cv in cvs
        if isinstance(cv, Angle | Dihedral) and not cv.has_groups
    }
    near = np.isin(bonds, [atom for chain in chains.values() for atom in chain]).any(1)
    bonded = {frozenset(pair) for pair in bonds[near].tolist()}
    in_molecules = set().union(*bonded)
    gaps = {}
    for name, chain in chains.items():
        missing = [k for k in range(len(chain) - 1) if frozenset(chain[k : k + 2]) not in bonded]
        is_improper = len(chain) == 4 and any(
            sum(frozenset((centre, atom)) in bonded for atom in chain) == 3 for centre in chain
        )
        if missing and not is_improper and in_molecules.intersection(chain):
            gaps[name] = [atom - 1 + first_number for atom in chain[missing[0] :][:2]]
    if gaps:
        name, (first, second) = next(iter(gaps.items()))
        more = f" (nor are those of {len(gaps) - 1} more)" if len(gaps) > 1 else ""
        warn(
            f"CV '{name}': atoms {first} and {second} are not bonded{more}; unless that is meant, "
            "the atom numbers come from a file with other atoms or another order"
        )


def check_structure(file: StructureFile, system: SystemAtoms) -> None:
    """Refuse a file that surely numbers the atoms otherwise, and warn of one that may."""
    _, rows, places = np.intersect1d(file.ids, system.ids, return_indices=True)
    # The most telling comes first. `rows` of the file and `places` in the system share their IDs.
    finding = None if system.is_reduced else _other_elements(file, rows, system.masses[places])
    finding = finding or _other_bonds(file, system)
    if not finding and file.is_whole and not _differs_by_solvent(file, system, rows):
        finding = f"it has {len(file.ids)} atoms, but the simulated system has {len(system.ids)}"
    if finding:
        warn(f"{file.label}: {finding}; {_ADVICE}")


def _other_elements(file: StructureFile, rows: np.ndarray, simulated: np.ndarray) -> str | None:
    written = file.masses[rows]
    known = (written[:, 0] > LIGHTEST_ATOM) & (simulated > LIGHTEST_ATOM)
    differs = known & ~may_be_same(written[:, 0], simulated)
    differs &= ~may_be_same(written[:, 1], simulated)
    if not differs.any():
        return None
    is_light = simulated < HEAVIEST_HYDROGEN
    certain = differs & np.isin(file.ids[rows], file.selected)
    certain &= (written.max(1) < HEAVIEST_HYDROGEN) != is_light
    # A model that gives all its atoms one mass says nothing of their elements.
    certain &= file.states_masses and 0 < is_light.sum() < len(is_light)
    k = np.argmax(certain if certain.any() else differs)
    name = f" ({file.names[rows[k]]})" if file.names[rows[k]] else ""
    finding = (
        f"atom {file.ids[rows[k]]}{name} has a mass of {written[k, 0]:.4g} there, but of "
        f"{simulated[k]:.4g} in the simulated system ({differs.sum()} of {len(rows)} differ)"
    )
    if certain.any():
        raise InputError(f"{file.label}: {finding}; {_ADVICE}")
    return finding


def _other_bonds(file: StructureFile, system: SystemAtoms) -> str | None:
    order = np.argsort(file.ids)

    def rows_of(ids: np.ndarray) -> np.ndarray:
        return np.asarray(order[np.searchsorted(file.ids, ids, sorter=order)])

    shared = system.bonds[np.isin(system.bonds, file.ids).all(1)]
    masses = file.masses[:, 0]
    # Files also list bonds to ions, and between the hydrogens of rigid water.
    listed = file.bonds[np.isin(file.bonds, system.bonds).all(1)]
    ends = masses[rows_of(listed)]
    listed = listed[~((ends > 0) & (ends < HEAVIEST_HYDROGEN)).all(1)]
    simulated = set(map(frozenset, shared.tolist())) if len(listed) else set()
    for first, second in listed.tolist():
        if frozenset((first, second)) not in simulated:
            return f"atoms {first} and {second} are bonded there, but not in the simulated system"
    if file.positions is None or system.is_reduced or not len(shared):
        return None
    from MDAnalysis.lib.distances import calc_bonds

    pairs = rows_of(shared)
    points = file.positions[pairs[:, 0]], file.positions[pairs[:, 1]]
    lengths = np.fmin(calc_bonds(*points), calc_bonds(*points, box=file.dimensions))
    is_bead = np.isin(shared, system.ids[system.masses > HEAVIEST_ORGANIC]).any(1)
    for k in np.flatnonzero((lengths > _LONGEST_BOND) & ~is_bead):
        return (
            f"atoms {shared[k, 0]} and {shared[k, 1]} are {lengths[k]:.1f} angstrom apart there, "
            "but bonded in the simulated system"
        )
    return None


def _differs_by_solvent(file: StructureFile, system: SystemAtoms, rows: np.ndarray) -> bool:
    """Whether the two end at the same ID, or one goes on with atoms of another kind."""
    last = min(file.ids.max(), system.ids.max())
    if file.ids.max() == system.ids.max():
        return True
    bonds = system.bonds if system.ids.max() > last else file.bonds
    if (bonds <= last).any():
        return not ((bonds <= last).sum(1) == 1).any()
    if system.is_reduced or not file.masses[rows].any():
        return False
    shared = np.unique(system.masses[system.ids <= last].round())
    extra = np.append(system.masses[system.ids > last], file.masses[file.ids > last, 0])
    # Elements that agree atom for atom vouch for the order; one element alone does not.
    return len(shared) > 1 or not np.isin(extra.round(), shared).any()
