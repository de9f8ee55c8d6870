"""A user's script runs as it is, and hills fall where they should."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import gaussian_sum, table
from systems import CONFIG, FIX, MOVE, READ, START, printed, run

from torch_ttmetad import load
from torch_ttmetad.run import progress


def hill_steps(folder="run"):
    """At a time step of 1 fs."""
    return np.round(1000 * table(f"{folder}/HILLS")["time"]).astype(int).tolist()


def test_hills_and_colvar_are_in_plumeds_format_and_units():
    run(f"{START}{FIX}run 200\n", CONFIG + "[output]\nstride = 5\n")
    assert Path("run/HILLS").read_text().splitlines()[:5] == [
        "#! FIELDS time phi psi sigma_phi sigma_psi height biasf",
        "#! SET multivariate false",
        "#! SET kerneltype gaussian",
        "#! SET min_phi -pi",
        "#! SET max_phi pi",
    ]
    hills, colvar = table("run/HILLS"), table("run/COLVAR")
    assert hill_steps() == list(range(10, 201, 10))
    np.testing.assert_allclose(colvar["time"], np.arange(41) * 0.005)
    centres, heights = np.stack([hills["phi"], hills["psi"]], 1), hills["height"] * 7 / 8
    before = [gaussian_sum(centres[[k]], centres[:k], 0.25, heights[:k])[0] for k in range(20)]
    np.testing.assert_allclose(colvar["ttmetad.bias"][2::2], before, atol=0.02)
    np.testing.assert_allclose(heights, np.exp(-np.array(before) / (7 * 2.4943)), rtol=2e-3)
    in_kcal = load("run").bias(torch.tensor(centres))
    np.testing.assert_allclose(
        4.184 * in_kcal, gaussian_sum(centres, centres, 0.25, heights), rtol=2e-3
    )


@pytest.mark.parametrize(
    "runs",
    [
        "run 10\n" * 10,
        "run 0\nrun 7\nrun 0\nrun 13\nrun 80\n",
        "run 30\nrun 35 pre no post no\nrun 100 upto pre no\n",
        'run 100 every 15 "print hello"\n',
        "variable i loop 4\nlabel again\nrun 25\nnext i\njump SELF again\n",
        'label top\nrun 20\nif "$(step) < 100" then "jump SELF top" else "print done"\n',
        f"run 40\nunfix ttmetad\n{FIX}run 35\n{FIX}run 25\n",
        "run &\n 100\nquit\nrun 50\n",
    ],
)
def test_short_runs_leave_what_one_long_run_leaves(runs):
    run(f"{START}{FIX}run 100\n", out="long")
    run(f"{START}{FIX}{runs}")
    assert hill_steps() == list(range(10, 101, 10))
    for name in ("HILLS", "COLVAR"):
        for column, expected in table(f"long/{name}").items():
            np.testing.assert_allclose(table(f"run/{name}")[column], expected, atol=2e-3)


def test_no_hill_falls_in_a_minimisation_or_without_the_fix():
    minimise = "minimize 0 0 25 1000\n"
    run(
        f"{START}{FIX}{minimise}reset_timestep 0\nrun 20\n{minimise}run 20\nunfix ttmetad\nrun 50\n"
    )
    assert hill_steps() == [10, 20, 25, 35]  # steps 10, 20, 50 and 60


def test_resets_keep_the_bias_and_time_goes_on_rising():
    script = "run 25\nreset_timestep 0\nrun 10\ntimestep 0.5\nrun 20\nreset_timestep 40\nrun 10\n"
    run(f"{START}{FIX}{script}")
    np.testing.assert_allclose(table("run/HILLS")["time"] * 1000, [10, 20, 35, 40, 45, 50])
    assert (np.diff(table("run/COLVAR")["time"]) > 0).all()
    assert load("run").n_hills == 6


def test_a_reset_onto_the_next_multiple_gets_no_hill():
    run(f"{START}{FIX}run 19\nreset_timestep 20\nrun 10\n")
    assert hill_steps() == [10, 29]


def test_the_fix_may_hide_in_includes_loops_branches_and_variables():
    Path("a folder").mkdir()
    Path("a folder/bias.inc").write_text(
        'if "${mode} == on" then "fix ${name} all external pf/callback 1 1" &\n'
        '  elif "${mode} == off" "quit 3"\njump SELF end\nrun 999\nlabel end\n'
    )
    Path("last.in").write_text('run 999\nlabel here\nprint """two\nlines # kept"""\nrun 10\n')
    script = f"""variable name string ttmetad
variable file string bias.inc
variable k loop 2
label loop
clear
{START}include "a folder/${{file}}"  # a comment
run 20
next k
jump SELF loop
jump last.in here
"""
    run(script, flags=["-var", "mode", "on", "-log", "my.log"])
    assert hill_steps() == [10, 20, 30, 40, 50]
    log = Path("my.log").read_text()
    assert re.findall(r"for (\d+) steps", log) == ["20", "20", "10"]
    assert "lines # kept" in log
    assert not Path("log.lammps").exists()


def test_a_script_as_windows_saves_it():
    run(f"{START}{FIX}run 30\n", out="clean")
    text = f"\ufeff{START}\t{FIX.replace(' ', chr(9))}run &\n30".replace("\n", "\r\n")
    run(text, "\ufeff" + CONFIG.replace("\n", "\r\n"), out="my run")
    assert Path("my run/HILLS").read_text() == Path("clean/HILLS").read_text()


def test_cvs_and_bias_are_readable_for_thermo_and_halt():
    config = CONFIG + '[[cv]]\nname = "d"\nkind = "distance"\natoms = [1, 19]\nbias = false\n'
    outputs = "f_ttmetad[1] f_ttmetad[2] f_ttmetad[3] f_ttmetad[4] f_ttmetad"
    halt = "variable v equal f_ttmetad[4]\nfix stop all halt 1 v_v > 0.6 error continue\n"
    script = f"{START}{FIX}thermo_style custom step {outputs}\n{halt}run 500\n"
    run(script + printed(f"step {outputs}"), config)
    step, phi, psi, distance, bias, energy = np.loadtxt("printed.txt")
    last = {name: column[-1] for name, column in table("run/COLVAR").items()}
    assert step == 30
    assert [phi, psi, distance / 10] == pytest.approx([last["phi"], last["psi"], last["d"]])
    assert bias == energy == pytest.approx(load("run").bias(torch.tensor([phi, psi])).item(), 1e-5)


def test_freezing_at_a_step_outlasts_a_reset():
    config = CONFIG.replace("pace = 10", "pace = 10\nfreeze_at = 35")
    run(f"{START}{FIX}run 60\nreset_timestep 0\nrun 30\n", config)
    assert hill_steps() == [10, 20, 30]
    assert len(table("run/COLVAR")["time"]) == 10


def test_parallel_hills_get_files_of_their_own():
    run(f"{START}{FIX}run 30\n", CONFIG + "[parallel_bias]\n")
    phi, psi = table("run/HILLS.parallel.1"), table("run/HILLS.parallel.2")
    assert list(psi) == ["time", "psi", "sigma_psi", "height", "biasf"]
    assert [phi["height"][0], psi["height"][0]] == pytest.approx([4 / 7, 4 / 7])
    np.testing.assert_array_equal(phi["phi"], table("run/HILLS")["phi"])


@pytest.mark.parametrize(
    ("thermostat", "warning"),
    [
        ("langevin 350 350 100 1", "holds the temperature at 350, but the config says 300"),
        ("langevin 300 300 100 1 zero yes", "'zero yes' heats"),
        ("langevin 300 300 100 1", None),
    ],
)
def test_a_thermostat_that_would_mislead_gets_a_warning(capfd, thermostat, warning):
    run(f"{READ}{MOVE}fix bath all {thermostat}\n{FIX}run 10\n")
    messages = capfd.readouterr().err
    assert (warning in messages) if warning else ("warning" not in messages)
    assert re.search(r"step 10, [\d,.e-]+ ns/day, ended, 1 hills, ranks 1", messages)


def test_running_lammps_does_not_touch_torch_jit(monkeypatch):
    for name in ("script", "load", "trace", "save"):
        monkeypatch.delattr(torch.jit, name)
    run(f"{START}{FIX}run 80\n")
    assert load("run").compressions


def test_a_progress_line_may_fall_due_at_a_runs_set_up(monkeypatch, capfd):
    ticks = itertools.count(step=1000)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    run(f"{START}{FIX}run 0\nrun 0\nrun 10\n")
    assert "step 0, 0 ns/day, 00:00 left" in capfd.readouterr().err


def test_molecules_whose_bonds_lie_in_a_template_run():
    Path("dimer.mol").write_text(
        "\n2 atoms\n1 bonds\n\nCoords\n\n1 0 0 0\n2 1 0 0\n\n"
        "Types\n\n1 1\n2 1\n\nBonds\n\n1 1 1 2\n\n"
        "Special Bond Counts\n\n1 1 0 0\n2 1 0 0\n\nSpecial Bonds\n\n1 2\n2 1\n"
    )
    script = f"""units real
molecule dimer dimer.mol
atom_style template dimer
lattice sc 4
region box block 0 3 0 3 0 2
create_box 1 box bond/types 1 extra/special/per/atom 1
create_atoms 0 box mol dimer 7
mass 1 12
pair_style zero 4
pair_coeff * *
bond_style harmonic
bond_coeff 1 100 1
velocity all create 300 1
{MOVE}{FIX}run 20
"""
    run(script)
    assert hill_steps() == [10, 20]
