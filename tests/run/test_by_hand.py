"""What a user does to a bias while it is recorded reaches the folder, or is refused."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import angles, gaussian_sum, random, table
from systems import START, open_lammps

from torch_ttmetad import Dihedral, InputError, Sketch, TTMetadynamics, load, reweight, run_langevin
from torch_ttmetad.lammps_interface import attach

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


def sample(metad, observer):
    options = {"steps": 12, "timestep": 0.01, "pace": 4, "stride": 2, "observer": observer}
    return run_langevin(metad, lambda x: x.square().sum(-1), 0.2 * random(2, 2), "run", **options)


def test_hills_by_hand_are_logged_and_act_from_the_next_step():
    metad = TTMetadynamics(angles(2), 0.4, 1.0, float("inf"), 1.0, sketch=Sketch(every=5))
    last = sample(metad, lambda x: metad.deposit(x[0] + 0.1))
    hills, ensemble = table("run/HILLS"), reweight("run", discard=0, method="simple")
    assert len(hills["time"]) == metad.n_hills == 7 + 6
    centres, rows = np.stack([hills["x0"], hills["x1"]], 1), table("run/COLVAR")
    for time, point, bias in zip(rows["time"], ensemble.values, rows["ttmetad.bias"], strict=True):
        earlier = centres[hills["time"] < time - 1e-9]
        assert bias == pytest.approx(gaussian_sum([point], earlier, 0.4)[0], abs=5e-3)
    for checkpoint in sorted(Path("run/state").glob("bias-*"))[1:]:
        checkpoint.unlink()
    torch.testing.assert_close(load("run").bias(last), metad.bias(last))


def test_a_compression_by_hand_is_saved_a_copy_is_free_and_a_new_state_is_refused():
    metad = TTMetadynamics(angles(2), 0.4, 1.0, 8, 1.0, sketch=Sketch(max_rank=1))

    def meddle(x):
        metad.compress()
        copy.deepcopy(metad).deposit(x)
        torch.testing.assert_close(load("run").bias(x), metad.bias(x))
        with pytest.raises(InputError, match="being recorded to run"):
            metad.load_state_dict(metad.state_dict())

    sample(metad, meddle)
    assert (metad.n_hills, len(load("run").compressions)) == (6, 3)
    metad.load_state_dict(metad.state_dict())


def test_a_hill_by_hand_between_runs_of_lammps_acts_and_is_logged_at_its_step():
    metad = TTMetadynamics([Dihedral("phi", (4, 6, 8, 10))], 0.3, 2.0, 8, 0.596)
    lmp = open_lammps(START)
    with attach(lmp, metad, "run", pace=50):
        lmp.command("run 27")
        metad.deposit(torch.tensor([lmp.extract_fix("ttmetad", 0, 1, 0)]))
        lmp.command("run 0")
        assert lmp.extract_fix("ttmetad", 0, 0) == pytest.approx(2.0, rel=1e-4)
        lmp.command("run 23")
    np.testing.assert_allclose(table("run/HILLS")["time"], [0.027, 0.05])
