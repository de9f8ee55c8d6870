"""What each release stored still opens. The samples are frozen: add new ones, never edit them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import table
from systems import FIX, START, resumed, run

from torch_ttmetad import InputError, load, reweight

SAMPLES = sorted((Path(__file__).parent / "samples").iterdir())
pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def expected(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    values = json.loads(Path("expected.json").read_text())
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}


def test_the_run_folder_gives_its_bias_and_its_frames(expected):
    metad = load("run")
    torch.testing.assert_close(metad.bias(expected["points"]), expected["bias"])
    assert (metad.n_hills, len(metad.compressions), metad.logged.names) == (12, 1, ["size"])
    ensemble = reweight("run", discard=0)
    np.testing.assert_allclose(ensemble.values[:, 2], 10 * table("run/COLVAR")["d"])


def test_the_run_folder_resumes(expected):
    hills = table("run/HILLS")
    run(resumed("at-90.restart", "run 30\n"), Path("config.toml").read_text(), "--resume")
    for name, column in table("run/HILLS").items():
        np.testing.assert_allclose(column, hills[name], atol=1e-4)


def test_the_state_dict_loads(expected):
    metad = load("run")
    metad.deposit(expected["points"])
    metad.load_state_dict(torch.load("state.pt", weights_only=True))
    torch.testing.assert_close(metad.bias(expected["points"]), expected["bias"])


def test_the_exported_file_evaluates_and_drives_lammps(expected):
    found = torch.jit.load("bias.pt")(expected["points"])
    torch.testing.assert_close(found, expected["bias"] + expected["walls"])
    config = Path("config.toml").read_text().partition("[[wall]]")[0]
    run(f"{START}{FIX}run 10\n", config, "--bias", "bias.pt", out="driven")
    assert table("driven/COLVAR")["ttmetad.bias"].min() > 0


def test_a_newer_format_and_pickled_code_are_refused(expected):
    latest = max(Path("run/state").glob("bias-*"))
    np.savez(latest, **dict(np.load(latest)) | {"version": np.array([print], dtype=object)})
    with pytest.raises(InputError, match="allow_pickle"):
        load("run")
    settings = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(settings | {"format": 99}))
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        load("run")
