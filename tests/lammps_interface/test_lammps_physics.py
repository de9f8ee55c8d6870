"""Forces, energy and pressure as real LAMMPS sees them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, pmf_error, table
from systems import ALANINE, CONFIG, DUMP, FIX, PERIODIC, READ, START, frames, printed, run, run_mpi

from torch_ttmetad import load, reweight
from torch_ttmetad.cli.main import main

FROZEN = ("--start-from", "learned", "--frozen")
# Atoms on a lattice with no forces of their own, so that all force and pressure is the bias's.
GAS = """
units {units}
atom_modify sort 3 1.0
lattice sc {lattice}
region box prism 0 6 0 3 0 3 1 0.5 -1
create_box 2 box
create_atoms 1 box
mass * 1
set atom 2 type 2
mass 2 7
pair_style zero 1.5
pair_coeff * *
variable x atom 0.3*sin(7*id)
variable y atom 0.3*cos(5*id)
variable z atom 0.3*sin(3*id)
displace_atoms all move v_x v_y v_z units box
"""
GAS_CONFIG = """
temperature = 300
[[cv]]
name = "d"
kind = "distance"
atoms = [[1, 2], 15]
weights = "mass"
bounds = [0, 6]
sigma = 0.3
[[cv]]
name = "t"
kind = "dihedral"
atoms = [1, 2, 8, 20]
sigma = 0.4
[[wall]]
cv = "d"
upper = 0.2
kappa = 0.5
[metadynamics]
height = 0.5
bias_factor = 8
pace = 2
[sketch]
every = 3
[parallel_bias]
"""


def gas(units="lj"):
    return GAS.format(units=units, lattice=1.0)


def autograd_forces(metad, positions, box=None):
    return -torch.func.grad(metad)(torch.tensor(positions), box).numpy()


@pytest.mark.parametrize(
    ("units", "boltzmann"), [("lj", 1), ("real", 0.0019872067), ("metal", 8.617343e-5)]
)
def test_forces_go_to_the_right_atoms_as_they_are_sorted_and_wrapped(units, boltzmann):
    speed = {"lj": 8, "real": 0.04, "metal": 40}[units]
    move = f"fix move all move linear {speed} {speed} 0 units box\n"
    dump = DUMP.format(every=20, file="dump")
    settle = "neigh_modify every 1 delay 0 check no\n"
    run(f"{gas(units)}{settle}{move}{FIX}{dump}run 40\n{printed('pe')}", GAS_CONFIG)
    metad, last = load("run"), frames("dump")[40]
    box = torch.tensor([[6.0, 0, 0], [1, 3, 0], [0.5, -1, 3]])
    assert metad.kT == pytest.approx(300 * boltzmann)
    np.testing.assert_allclose(last[:, 3:], autograd_forces(metad, last[:, :3], box), atol=2e-3)
    assert np.count_nonzero(last[:, 3:].any(1)) == 5
    per_atom = 54 if units == "lj" else 1
    energy = metad(torch.tensor(last[:, :3]), box).item()
    assert np.loadtxt("printed.txt") * per_atom == pytest.approx(energy, rel=1e-5)
    in_colvar = metad.cvs(torch.tensor(last[:, :3]), box)[0].item() * (1 if units == "lj" else 0.1)
    assert table("run/COLVAR")["d"][-1] == pytest.approx(in_colvar)
    assert metad.cvs.members[0].sites[0]["weights"] == [1, 7]


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_pressure_is_minus_the_derivative_of_the_bias_by_volume(ranks):
    move = "velocity all create 30 1\nfix move all nve\n"
    run(f"{gas()}{move}{FIX}run 10\n", GAS_CONFIG, out="learned")
    report = "run 0\n" + printed("pe vol press pxy xy")
    script = f"{gas()}{FIX}thermo_style custom pe vol press pxy xy\nthermo_modify norm no\n{report}"
    for factor in (1.001, 1 / 1.001**2, 1.001):
        scale = " ".join(f"{axis} scale {factor}" for axis in "xyz")
        tilts = " ".join(f"{tilt} final $({tilt}*{factor})" for tilt in ("xy", "xz", "yz"))
        script += f"change_box all {scale} {tilts} remap units box\n{report}"
    # Shearing x along y moves the tilts xy and xz.
    script += f"change_box all xy delta 0.003 xz delta -0.001 remap units box\n{report}"
    run_mpi(ranks, script, GAS_CONFIG, *FROZEN)
    middle, large, small, _, sheared = np.loadtxt("printed.txt")
    assert abs(middle[2]) > 1e-3
    assert middle[2] == pytest.approx(-(large[0] - small[0]) / (large[1] - small[1]), rel=5e-3)
    assert middle[3] == pytest.approx(-(sheared[0] - middle[0]) / 0.001 / middle[1], rel=2e-2)


def test_cv_and_pressure_follow_a_box_that_changes_during_a_run():
    config = """temperature = 0.01
cv = [{name = "d", kind = "distance", atoms = [1, 6], bounds = [0, 9], sigma = 0.3}]
wall = [{cv = "d", lower = 6, kappa = 1}]
metadynamics = {height = 1e-9, bias_factor = 8, pace = 1000}
"""
    deform = "fix squeeze all deform 1 x scale 0.8 y scale 1.1 xy delta 0.2 remap x\n"
    outputs = "lx ly lz xy xz yz vol press f_ttmetad[1]"
    script = f"{gas()}{FIX}{deform}thermo_style custom {outputs}\nrun 20\n"
    run(script + DUMP.format(every=1, file="dump") + "run 0\n" + printed(outputs), config)
    lx, ly, lz, xy, xz, yz, volume, pressure, distance = np.loadtxt("printed.txt")
    box = torch.tensor([[lx, 0, 0], [xy, ly, 0], [xz, yz, lz]])
    assert lx == pytest.approx(4.8)
    assert distance == pytest.approx(
        load("run").cvs(torch.tensor(frames("dump")[20][:, :3]), box).item()
    )
    assert pressure == pytest.approx(2 * (6 - distance) * distance / (3 * volume))


def test_two_ranks_give_the_forces_of_one_also_when_a_rank_owns_no_cv_atom():
    # The molecule starts on one rank and drifts to the other.
    drift = (
        "displace_atoms all move -12 0 0 units box\nvelocity all set 0.08 0 0 sum yes units box\n"
    )
    body = f"{START.removeprefix(READ)}{drift}{FIX}"
    for ranks in (1, 2):
        dump = DUMP.format(every=50, file=f"dump{ranks}")
        run_mpi(ranks, f"processors * 1 1\n{PERIODIC}{body}{dump}run 300\n", out=f"run{ranks}")
    one, two = frames("dump1"), frames("dump2")
    assert one[0][:, 0].max() < 0 < one[300][:, 0].min()
    for step in one:
        np.testing.assert_allclose(two[step], one[step], atol=2e-3)
    np.testing.assert_allclose(table("run2/HILLS")["height"], table("run1/HILLS")["height"], 1e-5)


def test_a_cv_outside_its_bounds_is_logged_as_it_is_and_its_force_has_no_jump(capfd):
    config = """temperature = 1
cv = [{name = "x", kind = "position", atoms = 1, component = "x", bounds = [-1, 0.4], sigma = 0.1}]
metadynamics = {height = 1, bias_factor = 8, pace = 100, freeze_at = 100}
"""
    drift = f"fix move all move linear 0.2 0 0 units box\n{DUMP.format(every=1, file='dump')}"
    run(f"{gas()}{FIX}{drift}run 800\n", config)
    x, force = np.array([frame[0, [0, 3]] for frame in frames("dump").values()]).T
    assert x[100] < 0.4 < 0.9 < x[-1]
    np.testing.assert_allclose(table("run/COLVAR")["x"], x[::100])
    assert np.abs(np.diff(force)).max() < 0.11 < 5 < force.max()
    assert capfd.readouterr().err.count("outside its bounds") == 1


def test_energy_is_conserved_under_a_frozen_bias():
    config = CONFIG.replace('"1 kJ/mol"', "1.5") + "[parallel_bias]\n"
    run(f"{START}{FIX}run 240\n", config, out="learned")
    assert load("learned").n_pending and load("learned").compressions
    log = 'fix log all print 20 "$(etotal:%.12g) $(f_ttmetad:%.12g)" file energies screen no\n'
    run(f"{START}timestep 0.1\n{FIX}{log}thermo 20\nrun 10000\n", config, *FROZEN)
    total, bias = np.loadtxt("energies").T
    assert np.ptp(bias) > 5
    assert np.ptp(total) < 0.03
    assert len(table("run/HILLS")["time"]) == 0


def test_a_molecule_across_the_edge_of_the_box_feels_the_same_bias():
    body = START.removeprefix(READ) + FIX + "run 200\n"
    run(PERIODIC + body, out="inside")
    edge = "displace_atoms all move $(lx/2) $(ly/2) $(lz/2) units box\n"
    run(f"{PERIODIC}{edge}{DUMP.format(every=200, file='dump')}{body}", out="across")
    assert np.ptp(frames("dump")[0][:, :3], axis=0).min() > 20
    for name, expected in table("inside/HILLS").items():
        np.testing.assert_allclose(table("across/HILLS")[name], expected, atol=1e-4)


@pytest.mark.slow
def test_a_flat_potential_gives_a_flat_pmf_up_to_its_edges():
    script = f"""units lj
boundary f p p
region box block 0 4 0 4 0 4
create_box 1 box
create_atoms 1 single 2 2 2
mass 1 1
pair_style zero 1
pair_coeff * *
fix move all nve
fix bath all langevin 1 1 1 5
fix ends all wall/reflect xlo EDGE xhi EDGE
{FIX}timestep 0.02
run 600000
"""
    config = """temperature = 1
cv = [{name = "x", kind = "position", atoms = 1, component = "x", bounds = [0, 4], sigma = 0.3}]
metadynamics = {height = 0.1, bias_factor = 4, pace = 200}
output = {stride = 20}
"""
    run(script, config)
    assert reweight("run").pmf("x", bins=16).free_energy.max() < 0.2


@pytest.mark.slow
def test_alanine_dipeptide_matches_replica_exchange(capfd, monkeypatch):
    out = Path("run").absolute()
    monkeypatch.chdir(ALANINE)
    flags = f"-screen none -log none -var steps 2000000 -var checkpoint {out}.restart".split()
    assert (
        main(["run", "in.lammps", "--config", "config.toml", "--out", str(out), "--", *flags]) == 0
    )
    reference = np.loadtxt(ROOT / "benchmarks/reference/alanine_dipeptide.pmf")
    for name, exact in (("phi", reference[:, 1]), ("psi", reference[:, 3])):
        assert main(["pmf", str(out), "--cv", name]) == 0
        centres, found, _ = np.loadtxt(capfd.readouterr().out.splitlines()).T
        np.testing.assert_allclose(centres, reference[:, 0], atol=1e-3)
        assert pmf_error(found, exact) < 0.35
