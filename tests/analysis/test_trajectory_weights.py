"""Weights for the frames of a LAMMPS trajectory."""

import numpy as np
import pytest
import torch
from helpers import table
from systems import ALANINE, CONFIG, FIX, START, run

from torch_ttmetad import InputError, load, reweight
from torch_ttmetad.cli.main import main
from torch_ttmetad.io.topology import open_trajectory

DUMPS = "dump a all atom 5 run.lammpstrj\ndump b all dcd 5 run.dcd\ndump c all xyz 5 run.xyz\n"
SCRIPT = f"{START}{DUMPS}run 20\n{FIX}run 200\n"
TOPOLOGY = str(ALANINE / "system.pdb")


@pytest.mark.parametrize(
    ("file", "flags"),
    [("run.lammpstrj", ""), ("run.dcd", ""), ("run.xyz", "--every 5 --first-step 0")],
)
def test_frames_between_colvar_rows_get_the_bias_that_acted(capfd, file, flags):
    run(SCRIPT, CONFIG + "[output]\nstride = 5\n", out="dense")
    run(SCRIPT, CONFIG + "[output]\nstride = 20\n")
    words = ["weights", "run", TOPOLOGY, file, "--discard", "0", "--weights", "simple"]
    assert main([*words, *flags.split()]) == 0
    _, steps, phi, _, weights = np.loadtxt(capfd.readouterr().out.splitlines()).T
    dense = table("dense/COLVAR")
    assert steps.tolist() == list(range(0, 221, 5))
    assert not weights[:4].any()  # before the fix
    np.testing.assert_allclose(phi[4:], dense["phi"], atol=1e-3)
    expected = np.exp(dense["ttmetad.bias"] / 2.4943)
    np.testing.assert_allclose(weights[4:], expected / expected.sum(), rtol=5e-3)


def test_default_weights_are_the_ensembles_and_wrong_steps_are_caught():
    run(SCRIPT, CONFIG + "[output]\nstride = 5\n")
    ensemble, universe = reweight("run"), open_trajectory(TOPOLOGY, "run.xyz")
    weights = ensemble.weigh_trajectory(universe, every=5, first_step=0).weights
    np.testing.assert_allclose(weights[-len(ensemble.time) :], ensemble.weights)
    with pytest.raises(InputError, match="differs from COLVAR"):
        ensemble.weigh_trajectory(universe, every=5)
    with pytest.raises(InputError, match="stores no steps"):
        ensemble.weigh_trajectory(universe)


def test_a_states_typical_structure_is_a_pdb_file_near_its_centre():
    run(SCRIPT, CONFIG + "[output]\nstride = 5\n")
    states = reweight("run").states()
    file = states.write_structures("out", "run.dcd", TOPOLOGY)[0]
    atoms = open_trajectory(file, file).atoms
    assert "ALA" in atoms.resnames
    phi, psi = load("run").cvs(torch.tensor(atoms.positions).double()).tolist()
    assert {"phi": phi, "psi": psi} == pytest.approx(states[0].centre, abs=0.2)
