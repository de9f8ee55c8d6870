"""The committed peptide examples describe the molecules and force fields that they claim to."""

import functools
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from MDAnalysis import Universe

for module in ("openmm", "mpi4py.MPI", "lammps"):
    pytest.importorskip(module)

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))

from peptide_builder import energies  # noqa: E402
from peptide_builder.peptides import PEPTIDES  # noqa: E402
from peptide_builder.structure import Structure  # noqa: E402

every_peptide = pytest.mark.parametrize("name", PEPTIDES)


@functools.cache
def openmm_model(name):
    return energies.Model(Structure(PEPTIDES[name]))


def molecule(name):
    """The PDB file's names and bonds, with the data file's coordinates."""
    universe = Universe(EXAMPLES / name / "system.pdb")
    with energies.loaded(EXAMPLES / name) as lmp:
        positions = np.reshape(lmp.gather_atoms("x", 1, 3), (-1, 3))
    np.testing.assert_allclose(universe.atoms.positions, positions, atol=1e-3)
    universe.atoms.positions = positions
    return universe


def torsion(residue, names):
    atoms = [residue.atoms.select_atoms(f"name {name}")[0] for name in names.split()]
    return sum(atoms[1:], atoms[0]).dihedral.value()


@every_peptide
def test_lammps_agrees_with_openmm(name):
    model = openmm_model(name)
    configurations = model.thermal_configurations(molecule(name).atoms.positions.astype(float), 4)
    # Mirror images reach the other half of every torsion profile.
    configurations += [-positions for positions in configurations]
    energy, force = energies.largest_differences(EXAMPLES / name, model, configurations)
    assert energy < energies.ENERGY_TOLERANCE
    assert force < energies.FORCE_TOLERANCE


@pytest.mark.parametrize("name", ["alanine_dipeptide", "trialanine", "ditryptophan"])
def test_residues_are_l(name):
    residues = molecule(name).residues[1:-1]
    assert len(residues) == PEPTIDES[name].length
    for residue in residues:
        assert torsion(residue, "CA N C CB") == pytest.approx(34, abs=8)  # D gives -34


@every_peptide
def test_peptide_bonds_are_trans(name):
    oxygens = molecule(name).select_atoms("element O")
    assert len(oxygens) == PEPTIDES[name].length + 1
    for oxygen in oxygens:
        (carbon,) = oxygen.bonded_atoms
        (nitrogen,) = carbon.bonded_atoms.select_atoms("element N")
        (hydrogen,) = nitrogen.bonded_atoms.select_atoms("element H")
        assert abs((oxygen + carbon + nitrogen + hydrogen).dihedral.value()) > 150


def test_aib9_has_the_energy_of_its_mirror_image():
    """F(phi) = F(-phi) is a convergence test only if this holds, correction map included."""
    random = np.random.default_rng(0)
    atoms = molecule("aib9").atoms
    with energies.loaded(EXAMPLES / "aib9") as lmp:
        for _ in range(20):
            # Rough distortions, so that the torsions leave the helical basin.
            positions = atoms.positions + random.normal(scale=0.3, size=(len(atoms), 3))
            pair = []
            for image in (positions, -positions):
                lmp.numpy.extract_atom("x")[: len(atoms)] = image
                lmp.command("run 0 post no")
                pair.append(lmp.get_thermo("pe"))
            assert pair[0] == pytest.approx(pair[1], abs=1e-5)


@every_peptide
def test_cvs_are_chains_of_bonded_atoms(name):
    atoms = molecule(name).atoms
    patterns = {"phi": "C N CA C", "psi": "N CA C N", "chi1": "N CA CB CG", "chi2": "CA CB CG CD1"}
    for settings in PEPTIDES[name].settings:
        for stem in ("config", "paper"):
            path = EXAMPLES / name / f"{stem}{settings.suffix}.toml"
            for cv in tomllib.loads(path.read_text())["cv"]:
                chain = atoms[np.subtract(cv["atoms"], 1)]
                (pattern,) = (v for key, v in patterns.items() if cv["name"].startswith(key))
                assert list(chain.names) == pattern.split()
                assert all(chain[i + 1] in chain[i].bonded_atoms for i in range(3))
