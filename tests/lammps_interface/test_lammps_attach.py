"""The user's own lammps object, a script's python command, and torch potentials."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, ROOT, pmf_error, table
from systems import (
    DUMP,
    FIX,
    KT,
    START,
    frames,
    open_lammps,
    printed,
    refusal,
    run,
    run_mpi,
)

from torch_ttmetad import Dihedral, InputError, TorchCV, TTMetadynamics, load, reweight
from torch_ttmetad.lammps_interface import attach, attach_potential


@pytest.mark.parametrize("fix", ["", FIX])
def test_attach_gives_what_the_runner_gives(fix):
    run(f"{START}{FIX}run 100\n", out="runner")
    lmp = open_lammps(START + fix)
    bias = attach(lmp, "config.toml", "run")
    lmp.command("run 40")
    assert bias.metad.n_hills == load("run").n_hills == 4
    lmp.commands_string("run 60\nwrite_restart at.100")
    lmp.close()
    for name in ("HILLS", "COLVAR"):
        for column, expected in table(f"runner/{name}").items():
            np.testing.assert_allclose(table(f"run/{name}")[column], expected, atol=1e-6)
    lmp = open_lammps("read_restart at.100\nfix move all nve")
    with attach(lmp, "config.toml", "run", resume=True):
        lmp.command("run 10")
    lmp.command("run 30")
    values = torch.tensor([lmp.extract_fix("ttmetad", 0, 1, k) for k in range(2)])
    frozen = load("run").bias(values).item()
    assert lmp.extract_fix("ttmetad", 0, 0) == pytest.approx(frozen, rel=1e-3) and frozen > 0.01
    assert load("run").n_hills == 11


def test_an_error_in_the_callback_is_raised_by_the_command():
    def fragile(points):
        if lmp.extract_global("ntimestep") == 15:
            raise ZeroDivisionError("in my CV")
        return (points[:, 0] - points[:, 8]).norm(dim=-1)

    lmp = open_lammps(START)
    attach(lmp, TTMetadynamics([TorchCV("d", fragile, (0, 9))], 0.2, 0.1, 8, 0.6), "run", pace=10)
    with pytest.raises(ZeroDivisionError, match="in my CV"):
        lmp.command("run 1000")
    assert lmp.extract_global("ntimestep") == 15


@pytest.mark.parametrize(
    ("setup", "unit", "message"),
    [
        (START + "fix s all shake 1e-6 50 0 m 1.008\n", None, "comes after fix s"),
        (START, "kJ/mol", "LAMMPS counts in kcal/mol"),
        ("units real", None, "no box yet"),
    ],
)
def test_attach_refuses(setup, unit, message):
    metad = TTMetadynamics([Dihedral("a", range(4))], 0.3, 1, 8, 0.6, energy_unit=unit)
    with pytest.raises(InputError, match=message):
        attach(open_lammps(setup), metad, "run", pace=10)
    assert not Path("run").exists()


LIQUID = """
units metal
atom_modify sort 2 2.0
lattice fcc 5.4
region box prism 0 3 0 3 0 3 0.3 0.2 -0.1
create_box 2 box
create_atoms 1 box
pair_style zero 5
pair_coeff * *
mass * 40
reset_atoms id sort yes
set atom 5*20 type 2
displace_atoms all random 0.2 0.2 0.2 1 units box
velocity all create 300 1 loop geom
fix move all nve
"""
FACTORY = """
import torch
from torch_ttmetad.geometry.periodic import minimum_image

def soft(positions, types, box):
    '''pair_style soft with a cutoff of 0.5 nm, in kJ/mol.'''
    i, j = torch.triu_indices(len(positions), len(positions), 1)
    r = minimum_image(positions[i] - positions[j], box).norm(dim=-1)
    height = 96.48533212 * 0.1 * types[i] * types[j]
    return (height * (1 + torch.cos(torch.pi * r.clamp(max=0.5) / 0.5))).sum()

def build():
    return soft
"""
LIQUID_CONFIG = """
temperature = 300
cv = [{name = "d", kind = "distance", atoms = [1, 2], bounds = [0, 9], sigma = 0.2}]
metadynamics = {height = 0.1, bias_factor = 8, pace = 3}
"""
POTENTIAL = '[potential]\nfactory = "soft.py:build"\nenergy_unit = "kJ/mol"\nlength_unit = "nm"\n'


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_torch_potential_equals_the_pair_style_in_energy_forces_and_pressure(ranks):
    Path("soft.py").write_text(FACTORY)
    rest = f"{FIX}{DUMP.format(every=10, file='${name}')}thermo_style custom pe press pxz\nrun 10\n"
    rest += printed("pe press pxz")
    native = "pair_style soft 5\npair_coeff 1 1 0.1\npair_coeff 1 2 0.2\npair_coeff 2 2 0.4\n"
    run(LIQUID + native + rest, LIQUID_CONFIG, out="native", flags=["-var", "name", "one"])
    ours = "fix potential all external pf/callback 1 1\n"
    run_mpi(ranks, LIQUID + ours + rest, LIQUID_CONFIG + POTENTIAL, flags=["-var", "name", "two"])
    np.testing.assert_allclose(frames("two")[10], frames("one")[10], atol=1e-5)
    np.testing.assert_allclose(*np.loadtxt("printed.txt"), rtol=1e-5)


def test_a_potential_needs_its_fix_and_one_energy(capfd):
    Path("soft.py").write_text(FACTORY)
    assert "found no fix 'potential'" in refusal(
        capfd, f"{LIQUID}{FIX}run 1\n", LIQUID_CONFIG + POTENTIAL
    )
    lmp = open_lammps(LIQUID)
    attach_potential(lmp, lambda positions, types, box: torch.sin(positions))
    with pytest.raises(InputError, match=r"expected one energy.*got \[\d+, 3\]"):
        lmp.command("run 5")


def system_lammps():
    """A build with the PYTHON package, which the wheel lacks."""
    path = shutil.which("lmp", path=os.defpath)
    if path is None and not os.environ.get("TTMETAD_SKIP_NOTHING"):
        pytest.skip("needs a system LAMMPS with the PYTHON package, such as Debian's")
    return path


@pytest.mark.slow
def test_plain_lmp_switches_the_bias_on_from_a_script():
    shutil.copytree(EXAMPLES / "inside_lammps", ".", dirs_exist_ok=True)
    packages = [str(ROOT), *(path for path in sys.path if path.endswith("-packages"))]
    environment = {"PATH": os.defpath, "HOME": os.getcwd(), "PYTHONPATH": os.pathsep.join(packages)}

    def lmp(out):
        command = [
            system_lammps(),
            "-in",
            "in.lammps",
            "-var",
            "steps",
            "1000000",
            "-var",
            "out",
            out,
        ]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    result = lmp("run")
    assert result.returncode == 0, result.stdout + result.stderr
    assert load("run").n_hills == 2000
    shown = float(result.stdout.split("Loop time")[-2].split()[-2])
    assert shown == pytest.approx(table("run/COLVAR")["torsion"][-1], abs=1e-6)
    pmf = reweight("run").pmf("torsion")
    x = pmf.centres[0]
    energy = 1.4 * (1 + np.cos(x)) - 0.3 * (1 - np.cos(2 * x)) + 3.1 * (1 + np.cos(3 * x))
    assert pmf_error(pmf.free_energy, energy / 2 / KT) < 0.15
    Path("config.toml").write_text(Path("config.toml").read_text().replace("3, 4]", "3, 99]"))
    result = lmp("other")
    assert result.returncode != 0
    assert "atom 99 is not in the system" in result.stderr


def test_a_file_of_commands_is_followed_as_single_commands_are():
    run(f"{START}{FIX}run 30\n", out="runner")
    Path("more").write_text("run 30\n")
    Path("rewinds").write_text("prd 100 10 10 10 0 event 1\n")
    lmp = open_lammps(START)
    with attach(lmp, "config.toml", "run"):
        lmp.file("more")
        with pytest.raises(InputError, match="prd"):
            lmp.file("rewinds")
        with pytest.raises(InputError, match="rerun and run came in one call"):
            lmp.commands_string("rerun a dump x y z\nrun 10")
    np.testing.assert_allclose(table("run/HILLS")["phi"], table("runner/HILLS")["phi"], atol=1e-6)


def test_a_centre_of_mass_takes_each_atoms_own_mass():
    config = 'temperature = 1\n[[cv]]\nname = "x"\nkind = "position"\natoms = [1, 2]\n'
    config += 'component = "x"\nweights = "mass"\nbias = false\n'
    script = "atom_style sphere\nregion box block 0 20 0 20 0 20\ncreate_box 1 box\n"
    script += "create_atoms 1 single 2 5 5\ncreate_atoms 1 single 6 5 5\nset atom 2 diameter 1\n"
    run(f"{script}set atom 1 mass 1\nset atom 2 mass 3\nfix move all nve\n{FIX}run 100\n", config)
    assert table("run/COLVAR")["x"][0] == pytest.approx(5)


def test_the_volume_in_two_dimensions_is_the_area_times_the_thickness():
    config = 'temperature = 1\n[[cv]]\nname = "v"\nkind = "volume"\nbias = false\n'
    script = "dimension 2\nregion box block 0 7 0 9 -0.25 0.25\ncreate_box 1 box\nmass 1 1\n"
    run(f"{script}create_atoms 1 single 2 5 0\nfix move all nve\n{FIX}run 100\n", config)
    assert table("run/COLVAR")["v"][0] == pytest.approx(31.5)
