"""Walkers of ASE, OpenMM and TorchSim under a real mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian_sum, table
from systems import mpi_command
from two_atoms import KT, SEPARATION, TIMESTEP, bias_on

from torch_ttmetad import load, reweight

pytestmark = pytest.mark.slow


def test_mpi_walkers_share_one_bias_and_stop_and_resume_together():
    command = [*mpi_command(2, [])[:3], sys.executable, "-m", "mpi4py"]
    paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(ROOT / "tests")]
    result = subprocess.run(
        [*command, Path(__file__).with_name("mpi_walkers.py")],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("stopped by a signal at step 8") == 3
    for run in ("Ase", "OpenMM", "TorchSim"):
        hills = table(f"{run}/HILLS")
        np.testing.assert_allclose(hills["time"], np.repeat([4, 8, 12], 2) * TIMESTEP)
        for walker in range(2):
            centres = table(f"{run}/COLVAR.{walker}")["d"][2::2]
            np.testing.assert_allclose(hills["d"][walker::2], centres)
            (own := bias_on()).load_state_dict(torch.load(f"{run}-{walker}.pt"))
            values = torch.linspace(2, 4, 9, dtype=torch.float64)[:, None]
            np.testing.assert_allclose(own.bias(values), load(run).bias(values), atol=1e-9)

        # Each hill is tempered by both walkers' earlier ones.
        centres = np.append(SEPARATION - 0.2, 10 * hills["d"])[:, None]
        heights = np.append(0.05, hills["height"] * (5 / 6) / 96.48533)
        felt = gaussian_sum(centres[5:], centres[:5], 0.2, heights[:5], periods=1e9)
        np.testing.assert_allclose(heights[5:], 0.05 * np.exp(-felt / (5 * KT)), rtol=1e-4)

        for name in ("HILLS", "COLVAR.0", "COLVAR.1"):
            for column, expected in table(f"{run}/{name}").items():
                found = table(f"{run}-stopped/{name}")[column]
                np.testing.assert_allclose(found, expected, atol=1e-8)
        ensemble = reweight(run, discard=0, method="simple")
        assert len(ensemble.weights) == 2 * 8
        bias = np.array([table(f"{run}/COLVAR.{k}")["ttmetad.bias"] for k in range(2)])
        weights = np.exp(bias / 96.48533 / KT)
        found = [ensemble.weights[ensemble.walker == k] for k in range(2)]
        np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-4)
