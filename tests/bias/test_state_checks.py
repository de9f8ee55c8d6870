"""A stored bias never means something else where it is loaded."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import angles, random

from torch_ttmetad import (
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    TTMetadynamics,
    Variable,
    load,
    run_langevin,
)
from torch_ttmetad.transfer import adopt


def bias(kT=2.494, **options):
    cvs = [*angles(1), Variable("d", (0, 2), quantity="length")]
    return TTMetadynamics(cvs, 0.3, 1.0, 8, kT, **options)


@pytest.mark.parametrize(
    ("saved", "loading", "message"),
    [
        ({"energy_unit": "kJ/mol"}, {"energy_unit": "eV"}, "expected eV, got kJ/mol"),
        ({"length_unit": "nm"}, {"length_unit": "angstrom"}, "expected angstrom, got nm"),
        ({"parallel_bias": True}, {"parallel_bias": True, "kT": 0.596}, "another kT"),
    ],
)
def test_a_state_in_other_units_is_refused_and_changes_nothing(saved, loading, message):
    source, target = bias(**saved), bias(**loading)
    source.deposit(torch.ones(2))
    with pytest.raises(InputError, match=message):
        target.load_state_dict(source.state_dict())
    assert target.bias(torch.ones(2)).item() == pytest.approx(0, abs=1e-12)


def test_joint_hills_load_at_another_kt_with_a_warning_and_into_unnamed_units_without():
    source = bias(energy_unit="kJ/mol")
    source.deposit(torch.ones(2))
    with pytest.warns(MetadynamicsWarning, match=r"expected 0\.596, got 2\.494"):
        bias(0.596).load_state_dict(source.state_dict())
    holder, target = torch.nn.ModuleList([source]), torch.nn.ModuleList([bias()])
    with warnings.catch_warnings(action="error"):
        target.load_state_dict(holder.state_dict())
    assert target[0].bias(torch.ones(2)).item() == pytest.approx(1)


@pytest.mark.parametrize("blocks", [None, "pairs"])
@pytest.mark.parametrize("change", [{"sigma": 1.0}, {"smoothing": 0.2}, {"kT": 0.1}])
def test_starting_from_a_parallel_bias_alone_is_checked_too(blocks, change):
    def parallel_alone(sigma=0.1, kT=1.0, smoothing=0.0):
        parallel = ParallelBias(height=2.0, blocks=blocks)
        return TTMetadynamics(
            angles(3), sigma, 0, 20, kT, smoothing=smoothing, parallel_bias=parallel
        )

    source, points = parallel_alone(), 0.05 * random(60, 3)
    for point in points:
        source.deposit(point)
    with pytest.raises(InputError, match="would change that bias"):
        adopt(parallel_alone(**change), source)
    finer = parallel_alone(sigma=0.08)
    adopt(finer, source)
    torch.testing.assert_close(finer.bias(points), source.bias(points))


def test_a_folder_written_under_an_old_numpy_opens():
    metad, start = bias(), torch.ones(2, 2, dtype=torch.float64)
    run_langevin(
        metad, lambda x: 9 * (x - 1).square().sum(-1), start, "run", steps=4, timestep=0.01, pace=2
    )
    for path in Path("run/state").glob("bias-*"):
        # Before 2.2, savez took allow_pickle=False for one more array.
        with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as file:
            np.save(file, False)
    torch.testing.assert_close(load("run").bias(start), metad.bias(start))
