"""A parallel bias over blocks in LAMMPS: files, resume, walkers and other runs' starts."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import table
from systems import (
    DUMP,
    FIX,
    KT,
    MOVE,
    READ,
    START,
    frames,
    open_lammps,
    printed,
    refusal,
    resumed,
    run,
    run_mpi,
)

from torch_ttmetad import Distance, ParallelBias, TTMetadynamics, export, load, reweight
from torch_ttmetad.cli.main import main
from torch_ttmetad.lammps_interface import attach

CONFIG = """
temperature = 300
cv = [
  {name = "phi", kind = "dihedral", atoms = [5, 7, 9, 11], sigma = 0.3},
  {name = "psi", kind = "dihedral", atoms = [7, 9, 11, 17], sigma = 0.3},
  {name = "d", kind = "distance", atoms = [1, 19], bounds = [2, 12], sigma = 0.5},
]
metadynamics = {bias_factor = 12, pace = 10}
sketch = {every = 4}
[parallel_bias]
blocks = [["phi", "psi"], ["d"], ["phi", "psi", "d"], ["psi", "d"]]
"""
PAIRS = CONFIG.partition("blocks")[0] + 'blocks = "pairs"\n'


def test_one_file_lists_every_blocks_hills():
    run(f"{START}{FIX}run 30\n", PAIRS)
    hills = table("run/HILLS.blocks")
    assert list(hills) == [
        "time",
        "phi",
        "psi",
        "d",
        "height:phi,psi",
        "height:phi,d",
        "height:psi,d",
    ]
    assert hills["height:psi,d"][0] == pytest.approx(0.5 * KT * 4.184 * 12 / 11, rel=1e-3)
    assert len(hills["time"]) == load("run").n_hills == 3


def test_one_block_alone_writes_plumeds_hills():
    run(f"{START}{FIX}run 30\n", "\n".join(x for x in PAIRS.splitlines() if "distance" not in x))
    hills = table("run/HILLS")
    assert list(hills) == ["time", "phi", "psi", "sigma_phi", "sigma_psi", "height", "biasf"]
    assert hills["height"][0] == pytest.approx(0.5 * KT * 4.184 * 12 / 11)


def test_open_files_do_not_grow_with_the_blocks():
    cvs = [Distance(f"d{k}", (0, k), (0, 12)) for k in range(8, 22)]
    metad = TTMetadynamics(cvs, 0.8, 0, 12, KT, parallel_bias=ParallelBias(blocks="pairs"))
    lmp = open_lammps(START)
    with attach(lmp, metad, "run", pace=5):
        lmp.command("run 10")
        paths = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        assert 3 <= sum(path.startswith(os.path.realpath("run")) for path in paths) <= 6


def test_resuming_from_an_older_restart_file_repeats_the_run(capfd):
    run(f"{START}{FIX}restart 35 at.*\nrun 100\n{printed('f_ttmetad')}", CONFIG)
    whole = {name: table(f"run/{name}") for name in ("HILLS.blocks", "COLVAR")}
    script = resumed("at.35", f"run 100 upto\n{printed('f_ttmetad')}")
    assert "cannot resume, since" in refusal(capfd, script, PAIRS, "--resume")
    run(script, CONFIG, "--resume")
    assert Path("run/discarded/0001/HILLS.blocks").read_text().count("\n") == 7
    for name, columns in whole.items():
        for column, expected in columns.items():
            np.testing.assert_allclose(table(f"run/{name}")[column], expected, rtol=2e-3, atol=1e-4)
    first, second = np.loadtxt("printed.txt")
    assert second == pytest.approx(first, rel=1e-4)


def test_walkers_hold_the_bias_that_the_folder_gives():
    seeded = f"{READ}velocity all create 300 $(11+v_walker) mom yes\n{MOVE}"
    look = printed("f_ttmetad[1] f_ttmetad[2] f_ttmetad[3] f_ttmetad", "last.${walker}")
    run_mpi(2, f"{seeded}{FIX}run 50\n{look}", CONFIG + "[walkers]\ncount = 2\n")
    metad, rows = load("run"), torch.tensor(np.array([np.loadtxt(f"last.{k}") for k in (0, 1)]))
    assert metad.n_hills == 10
    assert rows[:, 3].min() > 0.3
    torch.testing.assert_close(metad.bias(rows[:, :3]), rows[:, 3], rtol=1e-4, atol=0)
    assert set(reweight("run").walker) == {0, 1}


def test_frozen_and_exported_it_exerts_the_same_forces():
    run(f"{START}{FIX}run 100\n", CONFIG)
    export(load("run"), "bias.pt", input="positions")
    script = f"{START}{FIX}{DUMP.format(every=20, file='${name}')}run 20\n"
    for name, options in {
        "a": ["--start-from", "run", "--frozen"],
        "b": ["--bias", "bias.pt"],
    }.items():
        run(script, CONFIG, *options, out=f"run-{name}", flags=["-var", "name", name])
    np.testing.assert_allclose(frames("a")[20], frames("b")[20], atol=1e-3)
    assert table("run-a/COLVAR")["ttmetad.bias"].min() > 1
    assert not len(table("run-a/HILLS.blocks")["time"])


def test_the_report_gives_the_blocks_shares():
    run(f"{START}{FIX}run 400\n", PAIRS + "height = 0.6\n")
    assert main(["report", "run", "--discard", "0"]) == 0
    shown = re.findall(r"(\w+), (\w+) \(([\d.]+)%\)", Path("run/report.html").read_text())
    # Tempering makes a hill's height go as its block's share to the power g / (g - 1).
    hills = table("run/HILLS.blocks")
    shares = np.array([hills[f"height:{a},{b}"] ** (11 / 12) for a, b, _ in shown])
    expected = 100 * (shares / shares.sum(0)).mean(1)
    assert len(shown) == 3
    assert np.ptp(expected) > 5
    np.testing.assert_allclose([float(share) for *_, share in shown], expected, atol=0.1)
