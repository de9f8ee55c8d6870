"""Builds the peptide examples from OpenMM's force fields. Needs openmm, lammps and mpi4py.

    python examples/build_peptides.py [FOLDER ...]

A folder is written only if LAMMPS reproduces OpenMM's energies and forces from its files.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from peptide_builder import data_files, scripts
from peptide_builder.energies import ENERGY_TOLERANCE, FORCE_TOLERANCE, Model, largest_differences
from peptide_builder.peptides import PEPTIDES, Peptide
from peptide_builder.structure import Structure
from peptide_builder.terms import Terms


def example_files(structure: Structure, terms: Terms) -> dict[str, str]:
    """The text of each file in an example folder, by name."""
    files = {
        "system.data": data_files.data_file(structure, terms),
        "system.pdb": data_files.pdb_file(structure),
        "forcefield.lmp": scripts.force_field_script(structure.peptide),
        "in.lammps": scripts.run_script(structure.peptide),
    }
    if terms.crossterms():
        files["system.cmap"] = data_files.cmap_file(terms)
    for settings in structure.peptide.settings:
        files[f"config{settings.suffix}.toml"] = scripts.config(structure, settings, paper=False)
        files[f"paper{settings.suffix}.toml"] = scripts.config(structure, settings, paper=True)
    return files


def build(peptide: Peptide, parent: Path) -> None:
    structure = Structure(peptide)
    model = Model(structure)
    structure.positions = model.minimise(structure.positions)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, peptide.folder)
        draft.mkdir()
        for name, text in example_files(structure, Terms(model.system, structure.topology)).items():
            (draft / name).write_text(text)
        configurations = model.thermal_configurations(structure.positions, count=20)
        energy, force = largest_differences(draft, model, configurations)
        summary = (
            f"{peptide.folder}: LAMMPS differs from OpenMM by up to {energy:.1e} kcal/mol "
            f"and {force:.1e} kcal/mol/angstrom"
        )
        if not (energy < ENERGY_TOLERANCE and force < FORCE_TOLERANCE):
            sys.exit(f"{summary}; the limits are {ENERGY_TOLERANCE} and {FORCE_TOLERANCE}")
        shutil.copytree(draft, parent / peptide.folder, dirs_exist_ok=True)
    print(summary)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="*", metavar="FOLDER", help=", ".join(PEPTIDES))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, help="parent directory")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.folders if name not in PEPTIDES]:
        parser.error(f"found {', '.join(unknown)}; expected any of {', '.join(PEPTIDES)}")
    for name in arguments.folders or PEPTIDES:
        build(PEPTIDES[name], arguments.out)


if __name__ == "__main__":
    main()
