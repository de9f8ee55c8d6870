"""The metatomic preset, in metatomic's own ASE calculator."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.lj import LennardJones
from helpers import ROOT, random
from metatensor.torch import Labels
from metatomic.torch import ModelEvaluationOptions, ModelOutput, load_atomistic_model
from metatomic.torch import systems_to_torch as to_systems
from metatomic_ase import MetatomicCalculator

from torch_ttmetad import (
    Angle,
    Dihedral,
    Distance,
    InputError,
    ParallelBias,
    TTMetadynamics,
    Wall,
    export,
)
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.exporting.read import ExportedBias


def crystal(pbc=True):
    atoms = bulk("NaCl", "rocksalt", a=5.6).repeat(2)
    atoms.rattle(0.2, seed=1)
    atoms.pbc = pbc
    return atoms


@pytest.mark.parametrize("blocks", [False, True], ids=["joint", "blocks"])
def test_metatomics_calculator_gives_our_energy_forces_and_stress(blocks):
    metad = TTMetadynamics(
        [Distance("d", (0, 3), (0, 2)), Angle("a", (0, 1, 2), (0, 4)), Dihedral("t", (1, 0, 2, 5))],
        [0.1, 0.3, 0.4],
        0.0 if blocks else 2.0,
        8,
        2.5,
        parallel_bias=blocks and ParallelBias(blocks="pairs"),
        walls=[Wall("d", 50.0, upper=0.2)],
        energy_unit="kJ/mol",
        length_unit="nm",
    )
    positions, box = (torch.tensor(part) / 10 for part in (crystal().positions, crystal().cell[:]))
    for seed in (1, 2):
        metad.compress()
        metad.deposit(metad.cvs(positions + 0.03 * random(8, 16, 3, seed=seed), box))
    export(metad, "bias.pt", preset="metatomic")
    model = load_atomistic_model("bias.pt")
    for pbc in (True, [True, True, False], False):
        ours, theirs = crystal(pbc), crystal(pbc)
        ours.calc = MetadynamicsCalculator(LennardJones(epsilon=0), metad)
        theirs.calc = MetatomicCalculator(model, check_consistency=True)
        assert theirs.get_potential_energy() == pytest.approx(ours.get_potential_energy(), rel=1e-4)
        np.testing.assert_allclose(theirs.get_forces(), ours.get_forces(), atol=2e-5)
        assert np.abs(ours.get_forces()).max() > 0.02
        if pbc is True:
            np.testing.assert_allclose(theirs.get_stress(), ours.get_stress(), atol=1e-7)
            assert np.abs(ours.get_stress()).max() > 5e-5

    systems = to_systems([crystal(), crystal()], dtype=torch.float64)
    outputs = {"energy": ModelOutput(unit="kJ/mol", sample_kind="system")}
    options = ModelEvaluationOptions("angstrom", outputs)
    energies = model(systems, options, True)["energy"].block().values
    np.testing.assert_allclose(energies, [[metad(positions, box).item()]] * 2, rtol=1e-6)
    options.selected_atoms = Labels(["system", "atom"], torch.tensor([[0, 1]]))
    with pytest.raises(Exception, match="needs whole systems"):
        model(systems, options, False)

    with zipfile.ZipFile("bias.pt") as archive:
        assert json.loads(archive.read("archive/extra/ttmetad.json"))["energy_unit"] == "eV"
        assert not any(str(ROOT).encode() in archive.read(name) for name in archive.namelist())
    with pytest.raises(InputError, match="for metatomic's engines"):
        ExportedBias(Path("bias.pt"))
