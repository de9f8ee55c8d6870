"""Data files and PDB files as people have them."""

import bz2
import gzip
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from systems import ALANINE

from torch_ttmetad import InputError, MetadynamicsWarning
from torch_ttmetad.config.init import starting_config
from torch_ttmetad.errors import library_message
from torch_ttmetad.io.topology import frame_cell, open_universe, reference_positions, select_ids

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")

IDS, TYPES = [9, 2, 4], [2, 1, 2]
POSITIONS = [[1.25, -2, 3], [0.5, 4, -1.5], [2, 2.75, 0]]
HEADER = "Atoms by hand\n\n3 atoms\n2 atom types\n-5 5 xlo xhi\n-5 5 ylo yhi\n-4 4 zlo zhi\n"
LINES = {
    "atomic": "{id} {type} {xyz}",
    "charge": "{id} {type} -1 {xyz}",
    "bond": "{id} 1 {type} {xyz}",
    "molecular": "{id} 7 {type} {xyz}",
    "full": "{id} 1 {type} 0.4 {xyz}",
    "sphere": "{id} {type} 1 2.5 {xyz}",
}


def data_file(line, comment="", more=""):
    rows = [
        line.format(id=atom, type=kind, xyz=" ".join(map(str, xyz)))
        for atom, kind, xyz in zip(IDS, TYPES, POSITIONS, strict=True)
    ]
    return f"{HEADER}{more}\nAtoms{comment}\n\n" + "\n".join(rows) + "\n"


@pytest.mark.parametrize("style", LINES)
@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize(("flags", "more"), [("", ""), (" 0 -1 2", "\nMasses\n\n1 6.9\n2 16\n")])
def test_every_common_atom_style(style, is_named, flags, more):
    Path("data.x").write_text(data_file(LINES[style] + flags, f" # {style}" * is_named, more))
    assert reference_positions(Path("data.x"), IDS).tolist() == POSITIONS
    assert select_ids(open_universe("data.x"), "type 2") == [4, 9]


@pytest.mark.parametrize("name", ["x.lmp", "x.lammps-data", "data.pdb", "x.data.gz", "x.bz2", "x"])
def test_a_data_file_is_known_by_its_content(name):
    text = data_file(LINES["full"], more="2 0 -1 xy xz yz\n").encode()
    pack = {".gz": gzip.compress, ".bz2": bz2.compress}.get(Path(name).suffix, bytes)
    Path(name).write_bytes(pack(text))
    assert reference_positions(Path(name), IDS).tolist() == POSITIONS
    cell = frame_cell(open_universe(name).trajectory.ts)
    assert cell.tolist() == [[10, 0, 0], [2, 10, 0], [0, -1, 8]]


def test_columns_that_two_styles_read_differently_need_the_comment():
    line = "{id} {type} 0.5 {xyz} 0.1 0.2 0.3"
    Path("x").write_text(data_file(line, " # dipole"))
    assert reference_positions(Path("x"), IDS).tolist() == POSITIONS
    Path("x").write_text(data_file(line))
    with pytest.raises(InputError, match="both atom styles dipole and spin"):
        open_universe("x")


def test_type_labels_and_a_hybrid_style():
    more = "\nAtom Type Labels\n\n1 Li\n2 O\n\nMasses\n\nLi 6.9\nO 16\n"
    Path("x").write_text(data_file("{id} O {xyz} 0.5 1", " # hybrid", more))
    assert reference_positions(Path("x"), IDS).tolist() == POSITIONS
    assert open_universe("x").atoms.masses.tolist() == [16] * 3


def test_a_peptide_reads_as_in_mdanalysis():
    import MDAnalysis

    path = str(ALANINE / "system.data")
    ours, theirs = open_universe(path).atoms, MDAnalysis.Universe(path).atoms
    for name in ("ids", "types", "resids", "masses", "positions", "dimensions"):
        assert getattr(ours, name).tolist() == getattr(theirs, name).tolist()
    np.testing.assert_allclose(ours.charges, theirs.charges, atol=1e-6)
    assert ours.bonds.indices.tolist() == theirs.bonds.indices.tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 atoms", "4 atoms", "expected the header's 4 atoms, found 3"),
        ("9 2 1.25", "9 3 1.25", "types from 1 to 2"),
        ("9 2 1.25", "4 2 1.25", "3 different IDs, found 2"),
        ("0.5 4", "4", "expected 5 columns"),
        ("-4 4", "-4,5 4", "a wrong number"),
    ],
)
def test_bad_data_files_are_refused(old, new, message):
    Path("x").write_text(data_file(LINES["atomic"]).replace(old, new))
    with pytest.raises(InputError, match=message):
        open_universe("x")


def pdb_lines():
    lines = (ALANINE / "system.pdb").read_text().splitlines(keepends=True)
    return [line for line in lines if line.startswith(("ATOM", "HETATM"))]


def config_of(lines):
    Path("x.pdb").write_text("".join(lines))
    return starting_config("x.pdb", False)


def dihedrals(lines):
    return [cv["atoms"] for cv in tomllib.loads(config_of(lines))["cv"]]


PHI_PSI = [[5, 7, 9, 11], [7, 9, 11, 17]]


def test_alternate_locations_count_once():
    lines = pdb_lines()
    assert dihedrals(lines) == PHI_PSI
    lines[6:9] = [line[:16] + location + line[17:] for line in lines[6:9] for location in "AB"]
    with pytest.warns(MetadynamicsWarning, match="alternate locations, first in ALA"):
        assert dihedrals(lines) == PHI_PSI
    with pytest.warns(MetadynamicsWarning, match="leaving out 3"):
        assert select_ids(open_universe("x.pdb"), "resname ALA and name CA C") == [9, 11]


@pytest.mark.parametrize("end", ["ENDMDL\n", ""])
def test_the_first_of_several_models_is_used(end):
    with pytest.warns(MetadynamicsWarning, match="holds 2 models"):
        assert (
            dihedrals(["MODEL 1\n", *pdb_lines(), end, "MODEL 2\n", *pdb_lines(), end]) == PHI_PSI
        )


@pytest.mark.parametrize("name", ["x.pdb", "x.pdb1", "x.ent.gz"])
def test_a_pdb_file_as_people_save_it(name):
    text = "".join(["REMARK 1.2 Å, by Søren Müller-Grün\n", *pdb_lines()]).encode("cp1252")
    Path(name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    assert [cv["atoms"] for cv in tomllib.loads(starting_config(name, False))["cv"]] == PHI_PSI


def test_insertion_codes_tell_residues_apart():
    lines = [f"{line[:22]}  52{' AB'[int(line[22:26]) - 1]}{line[27:]}" for line in pdb_lines()]
    assert dihedrals(lines) == PHI_PSI
    assert "# ALA 52A" in config_of(lines)


def test_serial_numbers_that_are_not_places_are_told_but_a_ter_record_is_not():
    def renumbered(start, gap):
        lines = enumerate(pdb_lines(), 1)
        return [f"{line[:6]}{k + gap * (k >= start):5d}{line[11:]}" for k, line in lines]

    assert dihedrals(renumbered(7, 1)) == PHI_PSI
    with pytest.warns(MetadynamicsWarning, match="atom 3 of the file has the serial number 43"):
        assert dihedrals(renumbered(3, 40)) == PHI_PSI
    with pytest.warns(MetadynamicsWarning, match="serial number 43"):
        assert select_ids(open_universe("x.pdb"), "resname ALA and name CA") == [9]


def test_a_peptide_without_hydrogens_is_told():
    heavy = [line for line in pdb_lines() if not line[12:16].strip().startswith("H")]
    with pytest.warns(MetadynamicsWarning, match="no hydrogens"):
        config_of(f"{line[:6]}{k:5d}{line[11:]}" for k, line in enumerate(heavy, 1))


@pytest.mark.parametrize("name", ["x.traj", "x.xyz", "x.extxyz.gz"])
def test_ase_files_keep_the_orientation_of_their_cell(name):
    from ase import Atoms

    cell = [[0, 4, 4], [4, 0, 4], [4, 4, 0]]
    Atoms("LiO2", POSITIONS, cell=cell, pbc=[1, 1, 0]).write(name)
    universe = open_universe(name)
    assert select_ids(universe, "name O") == [2, 3]
    assert reference_positions(Path(name), [1, 2, 3]).tolist() == POSITIONS
    np.testing.assert_array_equal(frame_cell(universe.trajectory.ts), [*cell[:2], [0, 0, 0]])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_librarys_message_is_quoted_in_whole_sentences():
    long = "Word " * 70 + "ends."
    assert library_message(ValueError(f"{long}\n  Advice follows.")) == long
    assert library_message(KeyError()) == "KeyError"
    unit = torch.jit.CompilationUnit("def f(x):\n    return x @ torch.ones(5, 5)\n")
    with pytest.raises(RuntimeError) as caught:
        unit.f(torch.ones(2, 2))
    assert library_message(caught.value).endswith("cannot be multiplied (2x2 and 5x5)")
    assert "HERE" not in library_message(caught.value)


def test_a_general_triclinic_cell_keeps_its_vectors():
    vectors = "6 8 0 avec\n-4 3 0 bvec\n0 1 7 cvec\n0 0 0 abc origin\n"
    Path("x").write_text(data_file(LINES["atomic"]).replace(HEADER.split("types\n")[1], vectors))
    cell = frame_cell(open_universe("x").trajectory.ts)
    assert cell.tolist() == [[6, 8, 0], [-4, 3, 0], [0, 1, 7]]


def test_a_reference_may_hold_the_atoms_of_its_cv_alone():
    Path("x.xyz").write_text("3\n\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in POSITIONS))
    assert reference_positions(Path("x.xyz"), [11, 12, 20]).tolist() == POSITIONS
    with pytest.raises(InputError, match="the whole system or the CV's 2 atoms, found 3"):
        reference_positions(Path("x.xyz"), [11, 12])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.pdb", "", "found an empty file"),
        ("x.gro", "a title\nno count\n", "MDAnalysis cannot read it"),
        ("x.traj", "no trajectory", "ASE cannot read it"),
    ],
)
def test_a_file_without_atoms_is_named(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        open_universe(name)


def test_without_masses_the_hydrogens_are_told_by_their_bonds_lengths():
    text = (ALANINE / "system.data").read_text()
    Path("x").write_text(re.sub(r"Masses\n\n.*?\n\n", "", text, flags=re.DOTALL))
    with pytest.warns(MetadynamicsWarning, match="amides and double bonds are among"):
        cvs = tomllib.loads(starting_config("x", side_chains=False))["cv"]
    bonds = {tuple(sorted(cv["atoms"][1:3])) for cv in cvs}
    assert bonds == {(5, 7), (7, 9), (9, 11), (11, 17)}
