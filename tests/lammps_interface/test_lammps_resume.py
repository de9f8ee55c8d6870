"""Nothing is lost: restarts, kills, signals, damage and full disks."""

import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import contents, table
from systems import (
    CONFIG,
    DUMP,
    FIX,
    KT,
    START,
    arguments,
    frames,
    hill_count,
    printed,
    refusal,
    resumed,
    run,
    start,
    wait_for,
)

from torch_ttmetad import Dihedral, Sketch, TTMetadynamics, load, reweight

SAVING = f"{START}{FIX}restart 5 at.*\n"
WITH_PARALLEL = CONFIG + "[parallel_bias]\n"


def assert_whole(steps, every=7, parallel=False):
    """Each hill and row is there once, and has the height and bias that its forerunners give."""
    hills, colvar = table("run/HILLS"), table("run/COLVAR")
    np.testing.assert_allclose(hills["time"] * 1000, np.arange(10, steps + 1, 10))
    np.testing.assert_allclose(colvar["time"] * 1000, np.arange(0, steps + 1, 10))
    cvs = [Dihedral("phi", range(4)), Dihedral("psi", range(4))]
    options = {"sketch": Sketch(every=every), "parallel_bias": parallel}
    metad, seen = TTMetadynamics(cvs, 0.25, 1 / 4.184, 8, KT, **options), []
    centres = torch.tensor(np.stack([hills["phi"], hills["psi"]], 1))
    for centre in centres:
        seen.append(4.184 * metad.bias(centre).item())
        metad.deposit(centre)
    np.testing.assert_allclose(colvar["ttmetad.bias"][1:], seen, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(load("run").bias(centres), metad.bias(centres), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("step", [0, 5, 70, 95, 100, 200])
def test_energy_and_forces_equal_those_of_the_uninterrupted_run(step):
    log = 'fix log all print 5 "$(step) $(pe:%.15g)" file energies screen no\n'
    dump = DUMP.format(every=5, file="first")
    run(f"{SAVING}write_restart at.0\n{log}{dump}run 200\n", WITH_PARALLEL)
    before = Path("run/HILLS").read_text()
    then = f"{DUMP.format(every=5, file='second')}run 0\n{printed('pe')}run 200 upto\n"
    run(resumed(f"at.{step}", then), WITH_PARALLEL, "--resume")
    assert np.loadtxt("printed.txt") == pytest.approx(dict(np.loadtxt("energies"))[step], abs=1e-6)
    np.testing.assert_allclose(frames("second")[step], frames("first")[step], atol=1e-6)
    np.testing.assert_allclose(frames("second")[200], frames("first")[200], atol=2e-3)
    assert_whole(200, parallel=True)
    assert len(table("run/HILLS.parallel.2")["time"]) == 20
    if step < 200:
        kept = "".join(Path("run/HILLS").read_text().splitlines(keepends=True)[: 8 + step // 10])
        assert kept + Path("run/discarded/0001/HILLS").read_text() == before


def test_a_restart_older_than_the_kept_checkpoints_is_reached_by_replay():
    config = CONFIG.replace("every = 7", "every = 1")
    run(f"{SAVING}run 900\n", config)
    kept = [int(path.stem[5:]) for path in Path("run/state").glob("bias-*")]
    assert len(kept) == 40
    run(resumed(f"at.{10 * min(set(range(90)) - set(kept))}", "run 300 upto\n"), config, "--resume")
    assert_whole(300, every=1)


@pytest.mark.parametrize(("restart", "hills"), [("early", 3), ("late", 8)])
def test_a_step_that_came_twice_is_told_apart_by_the_cvs(restart, hills):
    first, second = "run 30\nwrite_restart early\nrun 20\n", "run 30\nwrite_restart late\nrun 20\n"
    run(f"{START}{FIX}{first}reset_timestep 0\n{second}")
    run(resumed(restart, "reset_timestep 0\nrun 10\n"), CONFIG, "--resume")
    assert_whole(10 * hills + 10)


def test_cut_last_lines_are_trimmed_and_a_lost_hills_file_is_written_again():
    run(f"{SAVING}run 100\n")
    for name in ("HILLS", "COLVAR", "state/hills.bin", "state/timeline-0.bin"):
        with open(f"run/{name}", "a") as file:
            file.write("0.11 -1.2")
    assert len(reweight("run", discard=0).time) == 11
    run(resumed("at.100", "restart 5 at.*\nrun 50\n"), CONFIG, "--resume")
    assert_whole(150)
    Path("run/HILLS").unlink()
    run(resumed("at.120", "run 50\n"), CONFIG, "--resume")
    assert_whole(170)


def flip_a_byte(path):
    data = bytearray(Path(path).read_bytes())
    data[len(data) // 2] ^= 0x10
    Path(path).write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda: shutil.rmtree("run/state"), "missing or damaged"),
        (lambda: os.remove("run/run.json"), "no run.json"),
        (lambda: os.truncate("run/run.json", 50), "missing or damaged"),
        (lambda: flip_a_byte("run/state/hills.bin"), "fails its checksum"),
        (lambda: os.truncate("run/state/hills.bin", 200), "no record of"),
        (lambda: os.truncate("run/COLVAR", 200), "no record of"),
        (lambda: flip_a_byte("run/state/bias-000000000007.npz"), "move it away"),
        (lambda: os.truncate("run/state/bias-000000000007.npz", 0), "move it away"),
    ],
)
def test_damaged_state_is_an_error_that_changes_nothing(capfd, harm, message):
    run(f"{SAVING}run 100\n")
    harm()
    before = contents("run")
    assert message in refusal(capfd, resumed("at.90", "run 10\n"), CONFIG, "--resume")
    assert contents("run") == before


@pytest.mark.parametrize(
    ("script", "config", "message"),
    [
        (resumed("later", "run 10\n"), CONFIG, "step 105, which the folder has no record of"),
        (f"{START}{FIX}run 10\n", CONFIG, "would discard all 10 hills"),
        (
            resumed("at.50", "run 10\n"),
            CONFIG.replace("11, 17", "11, 12"),
            "CV 'psi' has other atoms",
        ),
        (
            resumed("at.50", "run 10\n"),
            CONFIG.replace("0.25", "0.3"),
            "sigma was 0.25 and is now 0.3",
        ),
        (resumed("at.50", "run 10\n"), CONFIG.replace("pace = 10", "pace = 5"), "pace was 10"),
    ],
)
def test_what_cannot_be_matched_is_an_error_that_changes_nothing(capfd, script, config, message):
    run(f"{SAVING}run 100\nunfix ttmetad\nrun 5\nwrite_restart later\n")
    before = contents("run")
    assert message in refusal(capfd, script, config, "--resume")
    assert contents("run") == before


@pytest.mark.slow
def test_kill_9_at_random_moments():
    """With a compression and a save at every other hill, most kills land in one of them."""
    config, rng = CONFIG.replace("every = 7", "every = 2"), random.Random(1)
    words = arguments(f"{SAVING}run 1000000\n", config)
    for _ in range(15):
        process = start(words)
        wait_for(lambda: len(list(Path().glob("at.*"))) > 3, process)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.join()
        assert load("run").n_hills >= hill_count()
        # The newest restart file may be torn. Now and then go further back.
        files = sorted(Path().glob("at.*"), key=lambda path: int(path.suffix[1:]))
        chosen = files[-2] if rng.random() < 0.7 else rng.choice(files[:-1])
        step = int(chosen.suffix[1:])
        chosen.replace("chosen")
        for file in Path().glob("at.*"):
            file.unlink()
        words = arguments(resumed("chosen", "restart 5 at.*\nrun 1000000\n"), config, "--resume")
    run(resumed("chosen", "run 50\n"), config, "--resume")
    assert_whole(step + 50, every=2)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_stops_and_a_live_folder_is_readable_but_locked(capfd, number):
    process = start(arguments(f"{START}{FIX}run 100000000\nprint late file late.txt\n"))
    wait_for(lambda: hill_count() > 20, process)
    live = reweight("run", discard=0, method="simple")
    assert "another process is writing" in refusal(
        capfd, f"{START}{FIX}run 1\n", CONFIG, "--resume"
    )
    os.kill(process.pid, number)
    process.join(60)
    assert process.exitcode == 0
    assert "stop.restart" in Path("stderr.txt").read_text()
    assert not Path("late.txt").exists()
    assert len(live.time) > 5
    np.testing.assert_allclose(live.values[:, 0], table("run/COLVAR")["phi"][: len(live.time)])
    hills = hill_count()
    run(resumed("run/stop.restart", "run 20\n"), CONFIG, "--resume")
    assert hill_count() == hills + 2
    assert not Path("run/discarded").exists()
    np.testing.assert_allclose(np.diff(table("run/HILLS")["time"]), 0.01)


@pytest.mark.parametrize(("every", "largest"), [(7, 6000), (10_000, 9000)])
def test_a_full_disk_stops_the_run_with_the_last_state_whole(every, largest):
    """A limit on file size fails a write half way, in a checkpoint or in a log."""
    config = CONFIG.replace("every = 7", f"every = {every}")
    process = start(
        arguments(f"{SAVING}run 100000\n", config, flags=["-log", "none"]), largest + 2500
    )
    process.join(120)
    assert process.exitcode == 1
    assert "cannot be written" in Path("stderr.txt").read_text()
    assert not list(Path("run").rglob("*.partial"))
    step = 10 * hill_count() - 10
    run(resumed(f"at.{step}", "run 30\n"), config, "--resume")
    assert_whole(step + 30, every=every)


def test_a_disk_that_is_full_from_the_start_leaves_the_folder_free():
    process = start(arguments(f"{START}{FIX}run 10\n", flags=["-log", "none"]), 1000)
    process.join(120)
    assert process.exitcode == 1
    run(f"{START}{FIX}run 10\n")
    assert_whole(10)


def test_a_run_starts_from_another_and_goes_on_learning():
    run(f"{START}{FIX}run 100\n", out="first")
    run(f"{START}{FIX}run 30\n", CONFIG, "--start-from", "first")
    colvar = table("run/COLVAR")
    inherited = load("first").bias(torch.tensor([colvar["phi"][0], colvar["psi"][0]]))
    assert colvar["ttmetad.bias"][0] == pytest.approx(4.184 * inherited.item(), rel=1e-5)
    assert (hill_count(), load("run").n_hills) == (3, 13)
