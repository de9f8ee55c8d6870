"""Multiple walkers and failing ranks, under real mpiexec."""

import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import contents, gaussian_sum, table
from systems import (
    CONFIG,
    FIX,
    MOVE,
    READ,
    arguments,
    hill_count,
    mpi_command,
    printed,
    resumed,
    run_mpi,
    wait_for,
)

from torch_ttmetad import load, reweight

SEEDED = f"{READ}velocity all create 300 $(v_walker+1) mom yes loop geom\n{MOVE}"
pytestmark = pytest.mark.slow


def config(walkers):
    return f"{CONFIG}[walkers]\ncount = {walkers}\n"


@pytest.mark.parametrize(("walkers", "ranks"), [(4, 4), (2, 4)])
def test_walkers_share_one_bias_and_resume_together(walkers, ranks):
    probe = "unfix move\nread_dump same.dump 0 x y z timestep no\nrun 0\n" + printed(
        "f_ttmetad", "e.${walker}"
    )
    script = f"{SEEDED}{FIX}restart 25 at.${{walker}}.*\nrun 60\n"
    messages = run_mpi(
        ranks,
        f"{SEEDED}write_dump all custom same.${{walker}} id x y z\nclear\n{script}",
        config(walkers),
    )
    assert "warning" not in messages
    first = table("run/HILLS")
    Path("same.0").rename("same.dump")
    then = f"run 60 upto\n{probe}"
    run_mpi(ranks, resumed("at.${walker}.25", then), config(walkers), "--resume")

    hills = table("run/HILLS")
    np.testing.assert_allclose(hills["time"] * 1000, np.repeat(np.arange(10, 61, 10), walkers))
    np.testing.assert_allclose(hills["height"], first["height"], rtol=1e-5)
    centres, heights = np.stack([hills["phi"], hills["psi"]], 1), hills["height"] * 7 / 8
    for k in range(len(centres)):  # tempered by all walkers' earlier rounds, each counted once
        done = k - k % walkers
        bias = gaussian_sum(centres[[k]], centres[:done], 0.25, heights[:done])[0]
        assert heights[k] == pytest.approx(np.exp(-bias / (7 * 2.4943)), rel=2e-3)
    total = 4.184 * load("run").bias(torch.tensor(centres))
    np.testing.assert_allclose(total, gaussian_sum(centres, centres, 0.25, heights), rtol=3e-3)
    assert len({Path(f"e.{k}").read_text() for k in range(walkers)}) == 1
    for k in range(walkers):
        np.testing.assert_allclose(table(f"run/COLVAR.{k}")["phi"][1:], hills["phi"][k::walkers])
        assert f"on {ranks // walkers} procs" in Path(f"log.lammps.{k}").read_text()
    assert np.bincount(reweight("run", discard=0).walker).tolist() == [7] * walkers


def test_copies_get_a_warning_and_restarts_from_different_steps_an_error():
    script = f"{READ}velocity all create 300 1\n{MOVE}{FIX}restart 20 at.${{walker}}.*\n"
    # One walker also runs for longer than the other.
    assert "exact copies" in run_mpi(2, script + "run $(40+30*v_walker)\n", config(2))
    assert hill_count() == 4 + 7
    before = contents("run")
    script = resumed("at.${walker}.$(40-20*v_walker)", "run 10\n")
    messages = run_mpi(2, script, config(2), "--resume", status=1)
    assert messages.count("different moments (steps 40, 20)") == 1
    assert contents("run") == before
    Path("run/state/timeline-1.bin").unlink()
    script = resumed("at.${walker}.40", "run 10\n")
    assert "missing or damaged" in run_mpi(2, script, config(2), "--resume", status=1)


def test_an_error_on_one_rank_ends_all():
    script = f'{SEEDED}{FIX}run 20\nif "${{walker}} == 1" then "nonsense"\nrun 100000000\n'
    assert "Unknown command: nonsense" in run_mpi(2, script, config(2), status=1)
    assert load("run").n_hills == 4


def test_a_mistake_that_all_ranks_see_is_told_once():
    messages = run_mpi(2, f"{SEEDED}{FIX}run 20\n", CONFIG.replace("17", "99"), status=1)
    assert (
        messages.strip()
        == "error: CV 'psi': atoms: atom 99 is not in the system, which has 22 atoms"
    )


def test_sigterm_stops_all_walkers_at_one_step():
    command = mpi_command(2, arguments(f"{SEEDED}{FIX}run 100000000\n", config(2)))
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: hill_count() > 10, process)
        process.send_signal(signal.SIGTERM)
        assert "stopped by a signal" in process.communicate(timeout=60)[1]
    hills = hill_count()
    run_mpi(2, resumed("run/stop.restart.${walker}", "run 10\n"), config(2), "--resume")
    assert hill_count() == hills + 2
