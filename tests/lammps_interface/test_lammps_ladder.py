"""The ladder of temperatures in real LAMMPS: what is scaled is what the energy holds."""

from pathlib import Path

import numpy as np
import pytest
from helpers import table
from systems import CONFIG, FIX, START, arguments, frames, printed, refusal, run, run_mpi

from torch_ttmetad import reweight
from torch_ttmetad.cli.main import main
from torch_ttmetad.lammps_interface.fixes.bias_checks import BiasChecks
from torch_ttmetad.store.run_folder import RunFolder

LADDER = "[multithermal]\nmax_temperature = 750\n"
BATH = "fix bath all langevin 300 300 100 5\n"
TETHER = "fix tether all spring/self 0.3\n"
LOGGED = '[[cv]]\nname = "d"\nkind = "distance"\natoms = [1, 2]\nbias = false\n'
# Three stations of two rounds each, and then the whole ladder.
QUICK = "[metadynamics]\npace = {pace}\n[output]\nstride = {stride}\n"
CRYSTAL = """
units lj
lattice fcc 1.05
region box prism 0 {n} 0 2 0 2 0.3 0.1 0.2
create_box 1 box
create_atoms 1 box
mass 1 1.0
pair_style lj/cut 1.6
pair_coeff 1 1 1 1
pair_modify shift yes
velocity all create 0.2 1
thermo_modify norm no
"""
ALONE = f"temperature = 0.2\n{LOGGED}[multithermal]\nmax_temperature = 0.4\n"
SPRINGS = "def build():\n    return lambda x, types, box: 0.3 * (box**2).sum() + 0 * x.sum()\n"
BY_POTENTIAL = '[potential]\nfactory = "springs.py:build"\n'


@pytest.mark.parametrize("ranks", [1, 2])
def test_forces_are_scaled_and_the_unscaled_ones_stay_at_hand(ranks):
    script = (
        f"{START}{TETHER}fix_modify tether energy yes\nfix bare all store/force\n{FIX}"
        "dump all all custom 5 forces.dump id f_bare[1] f_bare[2] f_bare[3] fx fy fz\n"
        "dump_modify all sort id format float %.15g\n"
        'fix log all print 5 "$(step) $(pe:%.15g) $(f_ttmetad[3]:%.15g)" file log.txt screen no\n'
        "run 4000\n"
    )
    config = f"temperature = 300\n{LOGGED}{LADDER}{QUICK.format(pace=500, stride=25)}"
    run(script, config) if ranks == 1 else run_mpi(2, script, config)
    steps, energies, scales = np.loadtxt("log.txt").T
    for scale, frame in zip(scales, frames("forces.dump").values(), strict=True):
        np.testing.assert_allclose(frame[:, 3:], scale * frame[:, :3], atol=1e-9)
    assert scales[0] == 1 and scales.min() == pytest.approx(0.4) and len(set(scales.round(6))) > 3
    rows = table("run/COLVAR")
    np.testing.assert_allclose(
        rows["ttmetad.potential"], 4.184 * energies[steps % 25 == 0], atol=1e-6
    )


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("has_potential", [False, True])
def test_a_barostat_gets_the_scaled_virial(ranks, has_potential):
    Path("springs.py").write_text(SPRINGS)
    start = CRYSTAL.format(n=3) + FIX.replace("ttmetad", "potential") * has_potential
    start += "compute virial all pressure NULL virial\n"
    virial = printed(" ".join(f"c_virial[{k}]" for k in range(1, 7)))
    look = f"thermo_style custom step c_virial[1]\nrun {{}}\n{virial}"
    script = (
        f"{start}{FIX}fix move all npt temp 0.2 0.2 0.5 tri 1 1 5\n{look.format(1703)}"
        f"{printed('f_ttmetad[3]', 'scale.txt')}unfix ttmetad\n{look.format(0)}"
    )
    config = ALONE + QUICK.format(pace=500, stride=100) + BY_POTENTIAL * has_potential
    run(script, config) if ranks == 1 else run_mpi(2, script, config)
    (scaled, bare), scale = np.loadtxt("printed.txt"), np.loadtxt("scale.txt")
    assert scale == pytest.approx(0.5**0.5)
    # The barostat moves the box once more after the forces.
    np.testing.assert_allclose(scaled, scale * bare, atol=2e-3 * abs(bare).max())


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (BATH + FIX, "fix bath (langevin) at in.lammps:16 comes before fix ttmetad"),
        (FIX + TETHER, "move that line above fix ttmetad"),
        (FIX + "fix push all addforce 1 0 0\n", "move that line above"),
        ("variable f equal time\nfix push all addforce v_f 0 0\n" + FIX, "move that line below"),
        ("fix drag all viscous 1\n" + FIX, "move that line below"),
        ("group some id 1:21\n" + FIX.replace(" all", " some"), "the group 'all'"),
        (FIX + "fix moves all widom 9 1 1 1 300 full_energy\n", "would not feel"),
    ],
    ids=range(7),
)
def test_a_force_on_the_wrong_side_is_refused_with_the_line_to_move(capfd, lines, message):
    assert message in refusal(capfd, f"{START}{lines}run 10\n", CONFIG + LADDER)
    assert not Path("run/COLVAR").exists()


def test_a_virial_that_cannot_be_scaled_is_refused_and_a_weak_thermostat_named(capfd):
    start, npt = (
        CRYSTAL.format(n=2) + "fix tether all addforce 0.1 0 0\n",
        "fix move all npt temp 0.2 0.2 0.5 iso 1 1 5\n",
    )
    script = f"{start}fix_modify tether virial yes\n{FIX}{npt}run 10\n"
    assert "does not tell the virial of fix tether" in refusal(capfd, script, ALONE)
    run(f"{start}{FIX}fix move all nve\nfix bath all temp/berendsen 0.2 0.2 1\nrun 10\n", ALONE)
    assert "canonical fluctuations" in RunFolder("run").findings()[0]


def test_an_energy_that_jumps_at_the_cutoff_is_named():
    script = f"{CRYSTAL.format(n=2)}{FIX}fix move all nvt temp 0.2 0.2 0.5\nrun 10\n"
    for shift in ("yes", "no"):
        run(script.replace("shift yes", f"shift {shift}"), ALONE, out=shift)
        assert ("jumps at its cutoff" in "".join(RunFolder(shift).findings())) == (shift == "no")


def test_tethered_atoms_have_their_exact_energy_at_each_temperature_with_walkers_and_a_restart():
    start = "units lj\n{}\nfix tether all spring/self 1\n"
    gas = "lattice sc 0.01\nregion box block 0 2 0 2 0 4\ncreate_box 1 box\n"
    gas += "create_atoms 1 box\nmass 1 1"
    rest = (
        f"variable seed equal {{}}+${{{{walker}}}}\ntimestep 0.1\n{FIX}fix move all nve\n"
        "fix bath all langevin 0.2 0.2 1 ${{seed}}\nrun 60010\nwrite_restart end.${{walker}}\n"
    )
    config = ALONE + QUICK.format(pace=100, stride=20) + "[walkers]\ncount = 2\n"
    run_mpi(2, start.format(gas) + rest.format(1), config)
    run_mpi(2, start.format("read_restart end.${walker}") + rest.format(7), config, "--resume")
    for kT in (0.2, 0.3, 0.4):
        ensemble = reweight("run", kT=kT)
        assert ensemble.weights @ ensemble.potential == pytest.approx(24 * kT, rel=0.025)
    assert not any("ladder" in text or "heat" in text for text in ensemble.warnings())


def test_a_crystal_that_melts_is_named_also_after_a_restart(capfd):
    start = "units lj\nlattice fcc 0.9\nregion box block 0 3 0 3 0 3\ncreate_box 1 box\n"
    start += "create_atoms 1 box\nmass 1 1\npair_style lj/cut 1.6\npair_coeff 1 1 1 1\n"
    start += "pair_modify shift yes\n"
    dynamics = f"{FIX}fix move all nve\nfix bath all langevin 0.2 0.2 0.2 3\n"
    config = ALONE.replace("0.4", "2") + QUICK.format(pace=100, stride=50)
    # It melts at the survey's last station, which begins at step 45,000.
    run(f"{start}{dynamics}run 48000\nwrite_restart end\n", config)
    assert not RunFolder("run").findings()
    run(f"units lj\nread_restart end\n{dynamics}run 30000\n", config, "--resume")
    assert "the crystal has melted" in capfd.readouterr().err
    assert sum("the crystal has melted" in text for text in reweight("run").warnings()) == 2


def test_a_run_that_fails_just_after_its_crystal_melted_blames_the_heat(capfd):
    config = ALONE + QUICK.format(pace=500, stride=100)
    script = f"{CRYSTAL.format(n=3)}{FIX}fix move all nve\nfix bath all langevin 0.2 0.2 0.2 3\n"
    script += "run 2000\npair_coeff 1 1 0 1\nrun 1000\nrun many\n"
    assert main(arguments(script, config)) == 1
    assert "the crystal has melted" in capfd.readouterr().err
    assert "lower max_temperature" in RunFolder("run").findings()[-1]


def test_a_lattice_that_melts_before_any_heat_is_a_liquid():
    start = CRYSTAL.format(n=3).replace("fcc 1.05", "fcc 0.5")
    config = ALONE.replace("0.2", "2").replace("0.4", "2.2") + QUICK.format(pace=50, stride=50)
    run(f"{start}{FIX}fix move all nve\nfix bath all langevin 2 2 0.2 3\nrun 3000\n", config)
    assert not RunFolder("run").findings() and not table("run/COLVAR")["ttmetad.changes"].any()


def test_the_compiled_callback_writes_the_rows_that_python_would(monkeypatch):
    script, config = f"{START}{TETHER}{FIX}{BATH}run 8000\n", CONFIG.replace("10", "200") + LADDER
    for out, quiet in (("compiled", 10**9), ("python", 0)):
        monkeypatch.setattr(BiasChecks, "quiet_steps", lambda _, steps=quiet: steps)
        run(script, config + "[output]\nstride = 20\n", out=out)
    rows = table("python/COLVAR")
    assert len(set(rows["ttmetad.scale"])) > 4
    for name, column in table("compiled/COLVAR").items():
        np.testing.assert_allclose(column, rows[name], rtol=1e-8, atol=1e-9)
