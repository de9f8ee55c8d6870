"""What the compiled callback does without Python: rows, lone hills, and sums over ranks."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import angles, gaussian_sum, random, table
from systems import CONFIG, FIX, KT, START, arguments, open_lammps, resumed, run, run_mpi, start

from torch_ttmetad import (
    Dihedral,
    MetadynamicsWarning,
    ParallelBias,
    TTMetadynamics,
    Variable,
    load,
)
from torch_ttmetad.kernels.compiled_bias import CompiledBias
from torch_ttmetad.lammps_interface import attach
from torch_ttmetad.lammps_interface.checks.temperature import TemperatureWatch
from torch_ttmetad.lammps_interface.fixes.bias_checks import BiasChecks
from torch_ttmetad.run.output import Output

DISTANCE = '[[cv]]\nname = "d"\nkind = "distance"\natoms = [1, 19]\n'
PAIR = CONFIG.partition("[metadynamics]")[0] + (
    '[metadynamics]\nbias_factor = 12\npace = 200\n[parallel_bias]\nblocks = "pairs"\n'
    "[output]\nstride = 7\n"
)
WALLED = PAIR + DISTANCE + 'bias = false\n[[wall]]\ncv = "d"\nupper = 4\nkappa = 1\n'
THREE = PAIR + DISTANCE + "sigma = 0.3\nbounds = [1, 20]\n"
SINGLES = THREE.replace('blocks = "pairs"', "height = 0.3").replace("pace", "height = 0\npace")
FREEZING = PAIR.replace("pace = 200", "pace = 30\nfreeze_at = 400")


@pytest.fixture
def rows_in_python(monkeypatch):
    """Their times. The callback takes rows and hills over from the start."""
    times, write_row = [], Output.write_row
    monkeypatch.setattr(BiasChecks, "quiet_steps", lambda _: 10**9)
    monkeypatch.setattr(
        Output, "write_row", lambda self, now, *row: (times.append(now), write_row(self, now, *row))
    )
    return times


@pytest.mark.parametrize("config", [PAIR, WALLED, THREE, SINGLES, FREEZING], ids=range(5))
@pytest.mark.parametrize(
    "runs",
    [
        "run 1500",
        "run 510\ntimestep 0.5\nreset_timestep 33\nrun 700\nrun 300 pre no",
        "fix adapt all dt/reset 209 0.1 1.5 0.03 units box\nrun 1500",
    ],
    ids=["one run", "new clocks", "dt-reset"],
)
def test_rows_and_hills_are_the_bytes_that_python_writes(rows_in_python, monkeypatch, config, runs):
    run(f"{START}{FIX}{runs}\n", config, out="compiled")
    few = len(rows_in_python)
    monkeypatch.setattr(BiasChecks, "quiet_steps", lambda _: 0)
    run(f"{START}{FIX}{runs}\n", config, out="python")
    assert 10 * few < len(rows_in_python) - few
    files = [path.name for path in Path("python").glob("[CH]*")] + ["state/hills.bin"]
    for name in files:
        assert Path("compiled", name).read_bytes() == Path("python", name).read_bytes(), name
    states = (load(name).bias.state_dict() for name in ("compiled", "python"))
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert config is not WALLED or table("compiled/COLVAR")["ttmetad.walls"].max() > 0.1


def test_a_row_outside_the_bounds_is_still_warned_of(rows_in_python):
    config = PAIR.replace("pace = 200", "pace = 100000") + DISTANCE + "sigma = 0.2\n"
    run(f"{START}{FIX}run 600\n", config + "bounds = [1, 20]\n", out="wide")
    distances = 10 * table("wide/COLVAR")["d"]
    bounds = f"bounds = [1, {np.sort(distances)[-2] - 1e-6}]\n"
    lmp = open_lammps(START)
    Path("narrow.toml").write_text(config + bounds)
    with pytest.warns(MetadynamicsWarning, match="outside its"), attach(lmp, "narrow.toml", "run"):
        lmp.command("run 600")


def test_no_row_follows_close_even_into_a_file_that_got_its_descriptor(rows_in_python):
    Path("config.toml").write_text(PAIR)
    lmp = open_lammps(START)
    with attach(lmp, "config.toml", "run"):
        lmp.command("run 250")
    before = Path("run/COLVAR").read_bytes()
    others = [open(f"other.{k}", "wb") for k in range(12)]  # noqa: SIM115
    lmp.command("run 100 pre no")
    for file in others:
        file.close()
    assert Path("run/COLVAR").read_bytes() == before
    assert not any(path.read_bytes() for path in Path().glob("other.*"))


@pytest.mark.parametrize("room", [0, 20], ids=["between rows", "within a row"])
def test_a_full_disk_stops_the_run_at_a_compiled_row(room):
    script, config = f"{START}{FIX}run 23000\n", PAIR.replace("pace = 200", "pace = 5000")
    run(script, config, out="whole", flags=["-log", "none"])
    whole = Path("whole/COLVAR").read_bytes()
    limit = whole.index(b"\n", len(whole) * 19 // 20) + 1 + room
    process = start(arguments(script, config, flags=["-log", "none"]), largest_file=limit)
    process.join(120)
    assert process.exitcode == 1
    assert "cannot be written" in Path("stderr.txt").read_text()
    assert Path("run/COLVAR").read_bytes() == whole[:limit]


def test_two_ranks_write_each_row_once_with_the_bias_of_the_logged_hills():
    run_mpi(2, f"{START}{FIX}run 21000\n", PAIR)
    rows, hills = table("run/COLVAR"), table("run/HILLS")
    np.testing.assert_allclose(rows["time"], 0.007 * np.arange(3001), atol=1e-9)
    centres, points = (np.c_[each["phi"], each["psi"]] for each in (hills, rows))
    heights = hills["height"] * 11 / 12 * (hills["time"] < rows["time"][:, None] - 1e-9)
    exact = gaussian_sum(points, centres, 0.25, heights)
    np.testing.assert_allclose(rows["ttmetad.bias"], exact, atol=5e-3)
    assert exact.max() > 5


def test_rows_stay_with_python_where_c_would_write_a_comma(rows_in_python, monkeypatch):
    monkeypatch.setattr("locale.localeconv", lambda: {"decimal_point": ","})
    run(f"{START}{FIX}run 700\n", PAIR)
    assert len(rows_in_python) == len(table("run/COLVAR")["time"]) == 101


@pytest.mark.parametrize("factor", [6, math.inf])
@pytest.mark.parametrize("blocks", [None, "pairs", [["x0", "d"], ["x1"], ["d"], ["x0", "x1"]]])
def test_a_compiled_hill_is_the_one_that_torch_deposits(blocks, factor):
    def build():
        cvs, parallel = [*angles(2), Variable("d", (0, 3))], ParallelBias(height=9, blocks=blocks)
        return TTMetadynamics(
            cvs, [0.4, 0.12, 0.2], 0, factor, 2.5, smoothing=0.05, parallel_bias=parallel
        )

    ours, truth = build(), build()
    kernel = CompiledBias(ours.bias, ours.walls, 3)
    hills, points = kernel.compiled_hills(), 0.2 * random(30, 3) + torch.tensor([3.0, -1.0, 2.5])
    points[:, 2].clamp_(max=2.99)
    for k, point in enumerate(points):
        if k == 20:  # by torch in between, as a user may
            for metad in (ours, truth):
                metad.deposit(points[:3])
            kernel.refresh()
        kernel(point.numpy())
        proposed = truth.propose_hills(point)
        np.testing.assert_allclose(hills.deposit(), proposed.heights, rtol=1e-4, atol=1e-9)
        truth.apply_hills(proposed)
    assert ours.n_hills == truth.n_hills
    np.testing.assert_allclose(ours.bias(points), truth.bias(points), rtol=1e-5)
    np.testing.assert_allclose(kernel(points.numpy())[1], truth.bias(points), rtol=1e-5)


def test_the_live_module_follows_compiled_hills_and_an_old_state_dict_does_not(rows_in_python):
    cvs = [Dihedral("phi", (4, 6, 8, 10)), Dihedral("psi", (6, 8, 10, 16))]
    metad = TTMetadynamics(cvs, 0.3, 0, 12, KT, parallel_bias=ParallelBias(blocks="pairs"))
    lmp = open_lammps(START)
    with attach(lmp, metad, "run", pace=10):
        lmp.command("run 30")
        taken = metad.state_dict()
        copy = {name: tensor.clone() for name, tensor in taken.items()}
        lmp.command("run 50")
        metad.deposit(torch.zeros(2))
        lmp.command("run 200 pre no")
        assert metad.n_hills == 29
        assert len(rows_in_python) < 10
        torch.testing.assert_close(taken, copy, rtol=0, atol=0, equal_nan=True)
        replayed = load("run").bias.state_dict()
        torch.testing.assert_close(metad.bias.state_dict(), replayed, rtol=1e-9, atol=1e-14)


def test_a_full_disk_stops_the_run_at_a_compiled_hill_and_leaves_a_readable_folder():
    config = PAIR.replace("pace = 200", "pace = 5").replace("stride = 7", "stride = 500")
    process = start(arguments(f"{START}{FIX}run 9000\n", config), largest_file=100_000)
    process.join(120)
    assert process.exitcode == 1
    assert "hills.bin: cannot be written; is the disk full" in Path("stderr.txt").read_text()
    assert load("run").n_hills == 100_000 // 72


def test_the_temperature_is_still_sampled_64_times_as_a_run_triples(monkeypatch):
    steps, sample = [], TemperatureWatch.sample
    monkeypatch.setattr(
        TemperatureWatch, "sample", lambda self, step: (steps.append(step), sample(self, step))
    )
    run(f"{START}fix bath all langevin 300 300 100 1\n{FIX}run 30000\n", PAIR)
    assert 55 <= sum(step > 10_000 for step in steps) <= 72


def test_a_run_resumes_from_a_restart_file_between_pythons_turns(rows_in_python):
    config = PAIR.replace("pace = 200", "pace = 20")
    run(f"{START}{FIX}restart 1330 saved.*\nrun 1500\n", config)
    whole = table("run/HILLS")
    run(resumed("saved.1330", "run 1500 upto\n"), config, "--resume")
    assert len(rows_in_python) < 20
    for name, column in table("run/HILLS").items():
        np.testing.assert_allclose(column, whole[name], rtol=1e-5, atol=1e-7)
