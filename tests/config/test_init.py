"""`ttmetad init` on bonds, nucleic acids and selections."""

import itertools
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES

from torch_ttmetad import InputError, MetadynamicsWarning
from torch_ttmetad.chemistry.rotatable import torsions_of_atoms
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.init import starting_config
from torch_ttmetad.config.reading import Config

MASSES = {"H": 1.008, "C": 12.011, "N": 14.007, "O": 15.999, "F": 18.998}


def torsions(path, selection=None, side_chains=False):
    text = starting_config(path, side_chains, selection)
    Path("config.toml").write_text(text)
    Config("config.toml")
    return {cv["name"]: cv["atoms"] for cv in tomllib.loads(text)["cv"]}


def central_bonds(found):
    return {tuple(sorted(atoms[1:3])) for atoms in found.values()}


def data_file(*molecules, hydrogen=1.008):
    """A molecule is its heavy atoms, as "CH3 CH2 OH", and its bonds, or None for a chain.

    All heavy atoms are numbered first. Positions are random, so no length tells a bond's order.
    """
    masses, owners, bonds, carriers = [], [], [], []
    for number, (groups, links) in enumerate(molecules, 1):
        first, groups = len(masses), groups.split()
        links = links or [(k, k + 1) for k in range(1, len(groups))]
        bonds += [(first + a, first + b) for a, b in links]
        for group in groups:
            count = int(group[2:] or 1) if "H" in group else 0
            masses.append(MASSES[group[0]] - count * (hydrogen - 1.008))
            owners.append(number)
            carriers += [len(masses)] * count
    for carrier in carriers:
        masses.append(hydrogen)
        owners.append(owners[carrier - 1])
        bonds.append((carrier, len(masses)))
    n, points = len(masses), np.random.default_rng(1).uniform(0, 90, (len(masses), 3))
    lines = [f"title\n\n{n} atoms\n{len(bonds)} bonds\n{n} atom types\n1 bond types"]
    lines += [f"0 900 {x}lo {x}hi" for x in "xyz"]
    lines += ["\nMasses\n", *(f"{k} {mass:.3f}" for k, mass in enumerate(masses, 1))]
    lines += ["\nAtoms # molecular\n"]
    lines += [f"{k + 1} {owners[k]} {k + 1} {x} {y} {z}" for k, (x, y, z) in enumerate(points)]
    lines += ["\nBonds\n", *(f"{k} 1 {a} {b}" for k, (a, b) in enumerate(bonds, 1))]
    Path("system.data").write_text("\n".join(lines) + "\n")
    return "system.data"


def ring(size, first=1):
    return [(first + k, first + (k + 1) % size) for k in range(size)]


def chain(*atoms):
    return list(itertools.pairwise(atoms))


BUTANE, PENTANE = ("CH3 CH2 CH2 CH3", None), ("CH3 CH2 CH2 CH2 CH3", None)
PHENYL = "C CH CH CH CH CH "


@pytest.mark.parametrize("hydrogen", [1.008, 4.032])
@pytest.mark.parametrize(
    ("groups", "bonds", "expected"),
    [
        ("CH3 CH2 CH2 OH", None, {(2, 3)}),
        ("CH3 CH2 CH CH CH3", None, {(2, 3)}),
        ("CH2 CH CH CH2", None, {(2, 3)}),
        ("CH3 CH2 CH N CH3", None, {(2, 3)}),
        ("CH3 CH2 CH2 C C CH2 CH3", None, {(2, 3)}),
        ("CH3 CH2 C NH CH2 CH3 O", [*chain(1, 2, 3, 4, 5, 6), (3, 7)], {(2, 3), (4, 5)}),
        ("CH3 CH2 CH2 C F F F", [*chain(1, 2, 3, 4, 5), (4, 6), (4, 7)], {(2, 3)}),
        ("CH CH2 CH2 CH2 CH2 CH2 CH2 CH3", [*ring(6), *chain(1, 7, 8)], {(1, 7)}),
        (PHENYL * 2, [*ring(6), *ring(6, 7), (1, 7)], {(1, 7)}),
    ],
    ids=["propanol", "pentene", "butadiene", "imine", "alkyne", "amide", "CF3", "ring", "biphenyl"],
)
def test_which_bonds_turn(groups, bonds, expected, hydrogen):
    assert central_bonds(torsions(data_file((groups, bonds), hydrogen=hydrogen))) == expected


@pytest.mark.parametrize("system", ["alanine_dipeptide", "ditryptophan", "aib9"])
def test_a_peptides_bonds_give_the_torsions_that_its_names_give(system):
    named = torsions(EXAMPLES / system / "system.pdb", side_chains=True)
    found = torsions(EXAMPLES / system / "system.data")
    assert central_bonds(found) == central_bonds(named)
    assert all(atoms in found.values() for name, atoms in named.items() if name[0] == "p")
    backbones = [[item for item in each.items() if item[0][0] == "p"] for each in (found, named)]
    assert backbones[0] == backbones[1]


def test_bonds_follow_from_distances_where_a_file_has_none():
    from ase.build import molecule

    molecule("trans-butane").write("butane.xyz", format="xyz")
    assert list(torsions("butane.xyz").values()) == [[1, 2, 3, 4]]
    wrapped = molecule("butadiene", cell=[9, 9, 9], pbc=True)
    wrapped.wrap()
    wrapped.write("butadiene.extxyz")
    assert list(torsions("butadiene.extxyz").values()) == [[1, 2, 3, 4]]
    molecule("2-butyne").write("butyne.xyz", format="xyz")
    with pytest.raises(InputError, match="found none"):
        torsions("butyne.xyz", "all")
    with pytest.warns(MetadynamicsWarning, match="found no torsions"):
        assert "dihedral" not in starting_config("butyne.xyz", False)


def test_solvent_is_left_out_unless_it_is_selected():
    path = data_file(*[BUTANE] * 5, PENTANE, *[("OH2", None)] * 9)
    with pytest.warns(MetadynamicsWarning, match="took 5 flexible molecules for solvent"):
        assert list(torsions(path)) == ["torsion_22_23", "torsion_23_24"]
    assert list(torsions(path, "resid 2 3")) == ["torsion_6_7", "torsion_10_11"]
    assert list(torsions(path, "element C and id 1:8")) == ["torsion_2_3", "torsion_6_7"]
    with pytest.warns(MetadynamicsWarning, match="kept 1"):
        assert list(torsions(data_file(*[BUTANE] * 5))) == ["torsion_2_3"]


def test_a_large_ring_turns_only_if_it_is_selected():
    path = data_file(("CH " + "CH2 " * 14 + "CH3", [*ring(14), *chain(1, 15, 16)]))
    with pytest.warns(MetadynamicsWarning, match="left out 14 bonds"):
        assert list(torsions(path)) == ["torsion_1_15"]
    assert len(torsions(path, "all")) == 15


def test_a_selection_keeps_the_names_that_the_whole_chain_gives(capfd):
    path = EXAMPLES / "aib9/system.pdb"
    whole = torsions(path)
    assert main(["init", str(path), "--select", "resid 3:4"]) == 0
    found = {cv["name"]: cv["atoms"] for cv in tomllib.loads(capfd.readouterr().out)["cv"]}
    assert found == {name: whole[name] for name in ("phi3", "psi3", "phi4", "psi4")}
    assert main(["init", str(path), "--select", "resid 99"]) == 1
    assert "--select: the selection 'resid 99' matches no atom" in capfd.readouterr().err


@pytest.mark.parametrize("prime", ["'", "*"])
def test_a_nucleic_acid_has_iupacs_torsions(prime):
    backbone = ["P", "O5'", "C5'", "C4'", "C3'", "O3'"]
    # Outward from C1'. The third residue is pseudouridine, and begins a strand of its own.
    bases = {"G": ["N9", "C4", "C5", "N1", "C2"], "DC": ["N1", "C2", "C4", "C5"]}
    bases["PSU"] = ["C5", "C4", "N1", "C2"]
    lines, ids = [], {}
    for number, (residue, base) in enumerate(bases.items(), 1):
        start = 9.0 * number + 20 * (number == 3)
        places = [(name, start + 1.5 * k, 0) for k, name in enumerate(backbone)][number == 1 :]
        places += [
            (name, start, 3 + 1.5 * k) for k, name in enumerate(["H1'", "O4'", "C1'", *base])
        ]
        for name, x, y in places:
            ids[f"{name}{number}"] = serial = len(lines) + 1
            name = name.replace("'", prime)
            lines.append(
                f"ATOM  {serial:5d}  {name:<3} {residue:>3} A{number:4d}    "
                f"{x:8.3f}{y:8.3f}{0:8.3f}  1.00  0.00\n"
            )
    Path("rna.pdb").write_text("".join(lines))
    expected = {
        "gamma1": "O5'1 C5'1 C4'1 C3'1",
        "delta1": "C5'1 C4'1 C3'1 O3'1",
        "epsilon1": "C4'1 C3'1 O3'1 P2",
        "zeta1": "C3'1 O3'1 P2 O5'2",
        "chi1": "O4'1 C1'1 N91 C41",
        "alpha2": "O3'1 P2 O5'2 C5'2",
        "beta2": "P2 O5'2 C5'2 C4'2",
        "chi2": "O4'2 C1'2 N12 C22",
        "chi3": "O4'3 C1'3 C53 C43",
    }
    found = torsions("rna.pdb")
    assert set(found) - set(expected) == {"gamma2", "delta2", "beta3", "gamma3", "delta3"}
    assert {name: found[name] for name in expected} == {
        name: [ids[atom] for atom in atoms.split()] for name, atoms in expected.items()
    }


def test_a_crystal_gets_a_config_that_measures_it_and_runs_once_uncommented(capfd):
    from ase import units
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.md import VelocityVerlet

    from torch_ttmetad.ase import MetadynamicsCalculator

    atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
    atoms.write("copper.extxyz")
    assert main(["init", "copper.extxyz", "--output", "config.toml"]) == 0
    assert main(["cvs", "config.toml", "copper.extxyz"]) == 0
    assert float(capfd.readouterr().out.split()[-1]) == pytest.approx(0.57452, abs=1e-5)  # of fcc
    text, _, ladder = Path("config.toml").read_text().partition("# [multithermal]")
    assert "max_temperature = 750" in ladder
    Path("config.toml").write_text(re.sub("(?m)^# ", "", text))
    atoms.calc = MetadynamicsCalculator(EMT(), "config.toml")
    dynamics = VelocityVerlet(atoms, units.fs)
    with atoms.calc.record(dynamics, "run"):
        dynamics.run(1)
    assert atoms.calc.metad.cvs.names == ["d"]


@pytest.mark.parametrize("periodic", [(0, 0, 0), (1, 0, 1), (1, 1, 1)])
def test_atoms_give_their_torsions_in_any_cell(periodic):
    from ase.io import read

    atoms = read(EXAMPLES / "alanine_dipeptide/system.pdb")
    atoms.cell, atoms.pbc = [[11, 5, 0], [-3, 12, 2], [4, 1, 13]], periodic
    atoms.wrap()
    found = torsions_of_atoms(atoms.symbols, atoms.positions, atoms.cell.array, atoms.pbc)
    assert found == {"phi1": [4, 6, 8, 10], "psi1": [6, 8, 10, 16]}


def test_torsions_of_atoms_count_from_zero_and_leave_methyls_out():
    from ase.build import molecule

    for name, expected in {"trans-butane": {"torsion_1_2": [0, 1, 2, 3]}, "C2H6": {}}.items():
        atoms = molecule(name)
        assert torsions_of_atoms(atoms.symbols, atoms.positions, np.eye(3), atoms.pbc) == expected
