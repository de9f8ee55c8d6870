"""Structure files against an engine's atoms: another order is noticed, another model is not."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES

from torch_ttmetad import InputError, MetadynamicsWarning
from torch_ttmetad.checks.structure import check_structure
from torch_ttmetad.config.structures import topology_file
from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.io.topology import open_universe

PEPTIDE = EXAMPLES / "ditryptophan"


@pytest.fixture(scope="module")
def peptide():
    atoms = open_universe(PEPTIDE / "system.data").atoms
    return atoms.masses, atoms.bonds.indices + 1


def findings(path, masses, bonds=(), selected=()):
    file = topology_file(Path(path), open_universe(path), selected)
    ids = np.arange(len(masses)) + 1
    system = SystemAtoms(ids, np.array(masses), bonds=np.array(bonds, dtype=int).reshape(-1, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_structure(file, system)
    return [str(w.message) for w in caught if w.category is MetadynamicsWarning]


def xyz(*elements):
    rows = "".join(f"{element} {k} 0 0\n" for k, element in enumerate(elements))
    Path("a.xyz").write_text(f"{len(elements)}\n\n{rows}")
    return "a.xyz"


@pytest.mark.parametrize("name", ["system.pdb", "system.data"])
@pytest.mark.parametrize("moved", [0, 2.016, 3.024])
def test_repartitioned_hydrogens_and_added_water_pass(peptide, name, moved):
    masses, bonds = peptide[0].copy(), peptide[1]
    for pair in bonds - 1:
        light, heavy = sorted(pair, key=peptide[0].__getitem__)
        if peptide[0][light] < 2:
            masses[[light, heavy]] += moved, -moved
    n = len(masses)
    water = [[n + 1, n + 2], [n + 1, n + 3]]
    assert not findings(PEPTIDE / name, [*masses, 16, 1, 1], [*bonds, *water], range(1, n + 1))


@pytest.mark.parametrize("seed", range(5))
def test_any_other_order_is_noticed_by_masses_and_by_bonds(peptide, seed):
    masses, bonds = peptide
    order = np.random.default_rng(seed).permutation(len(masses))
    path, renumbered = PEPTIDE / "system.pdb", np.argsort(order)[bonds - 1] + 1
    assert "has a mass of" in findings(path, masses[order])[0]
    assert "bonded" in findings(path, masses, renumbered)[0]
    with pytest.raises(InputError, match="expected the same atoms in the same order"):
        findings(path, masses[order], selected=range(1, len(masses) + 1))


@pytest.mark.parametrize(
    ("elements", "masses", "message"),
    [
        ("C C O", [15.035, 14.027, 17.007], None),
        ("Cu Cu Cu", [63.5, 63.5, 63.5, 16], None),
        ("Cu Cu Cu", [63.5, 63.5], "it has 3 atoms, but the simulated system has 2"),
        ("Cu Au Cu", [63.5, 63.5, 197], "atom 2 (Au) has a mass of 197 there, but of 63.5"),
        ("N H C", [12.011, 1.008, 14.007], "atom 1 (N)"),
    ],
)
def test_elements_and_counts(elements, masses, message):
    found = findings(xyz(*elements.split()), masses)
    assert len(found) == bool(message)
    assert not message or message in found[0]
