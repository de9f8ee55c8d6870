"""Runs whose bias would not act, or not on the atoms or at the temperature meant."""

import os
import re
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, table
from systems import (
    ALANINE,
    CONFIG,
    DUMP,
    FIX,
    START,
    frames,
    mpi_command,
    open_lammps,
    refusal,
    run,
    run_mpi,
)

from torch_ttmetad import Distance, InputError, MetadynamicsWarning, TTMetadynamics, load
from torch_ttmetad.lammps_interface import attach, attach_potential

CRYSTAL = """
units metal
lattice fcc 3.6
region box block 0 3 0 2 0 2
create_box 2 box
create_atoms 1 box
mass * 63.5
pair_style lj/cut 4
pair_coeff * * 0.4 2.3
velocity all create 300 5 loop geom
timestep 0.004
group pair id 11 14
group far id 30:48
group near subtract all far
group rest subtract all pair
"""
STIFF = "timestep 0.001\nfix stiff all spring/self 9000\n"
MOVE = "fix move all nve\n"
PAIR = """temperature = 300
cv = [{name = "d", kind = "distance", atoms = [11, 14], bounds = [0, 9], sigma = 0.1}]
metadynamics = {height = 0.01, bias_factor = 8, pace = 10}
"""


def warnings_of(capfd, *words, **keywords):
    capfd.readouterr()
    run(*words, **keywords)
    return "\n".join(re.findall("^warning: .*", capfd.readouterr().err, re.MULTILINE))


def attached(setup, *commands, pace=10):
    """The warnings of these commands, sent to a user's object after attach."""
    lmp = open_lammps(setup)
    metad = TTMetadynamics([Distance("d", (10, 13), (0, 9))], 0.1, 0.01, 8, 300 * 8.617343e-5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with attach(lmp, metad, "attached", pace=pace, progress=False):
            for command in commands:
                lmp.commands_string(command)
    lmp.close()
    return "\n".join(str(w.message) for w in caught if w.category is MetadynamicsWarning)


@pytest.mark.parametrize(
    ("earlier", "message"),
    [
        ("pair planeforce 0 0 1", "after fix other (planeforce), which would miss its force on"),
        ("pair lineforce 0 0 1", "(lineforce)"),
        ("near aveforce 0 0 0", "(aveforce)"),
        ("pair setforce NULL NULL 0", "force on atom 11"),
        ("far setforce 0 0 0", ""),
        ("far rigid single", ""),
    ],
)
def test_an_earlier_fix_matters_only_where_it_shares_our_atoms(capfd, earlier, message):
    setup = f"{CRYSTAL}fix move near nve\nfix other {earlier}\n"
    for found in (warnings_of(capfd, f"{setup}{FIX}run 10\n", PAIR), attached(setup, "run 10")):
        assert message in found
        assert found.count("\n") == 0
        assert bool(found) == bool(message)


def test_a_pinned_atom_that_the_bias_would_move_is_refused(capfd):
    pin = "group one id 14\nfix pin one setforce 0 0 0\n"
    assert "force on atom 14" in refusal(capfd, f"{CRYSTAL}{MOVE}{pin}{FIX}run 10\n", PAIR)
    assert not Path("run").exists()
    assert not warnings_of(capfd, f"{CRYSTAL}{MOVE}{FIX}{pin}run 10\n", PAIR)


@pytest.mark.parametrize(
    "fixes",
    [
        "fix move rest nve",
        "velocity pair set 0 0 0\nfix move all npt temp 300 300 0.1 iso 0 0 1\n"
        "fix pin pair setforce 0 0 0",
        "set atom 11 image -1 1 0\nfix move rest nve\nfix body pair rigid single",
    ],
)
def test_a_cv_that_cannot_move_is_warned_of(fixes):
    assert "CV 'd' has not responded to any force" in attached(CRYSTAL, f"{fixes}\nrun 20")


@pytest.mark.parametrize("speed", [0, 1])
@pytest.mark.parametrize("pairs", ["", "pair_style zero 3\npair_coeff * *"])
def test_atoms_that_nothing_pushes_may_rest_or_coast(pairs, speed):
    setup = f"{CRYSTAL}{MOVE}velocity all set {speed} 0 0\n{pairs}"
    assert not attached(setup, "run 30", pace=500)


def test_switching_off_the_virial_or_the_energy(capfd):
    barostat = f"{CRYSTAL}fix move all nph iso 0 0 1\n{FIX}fix_modify ttmetad virial no\n"
    assert "fix move (nph) would work with a wrong" in refusal(capfd, f"{barostat}run 1\n", PAIR)
    assert not warnings_of(capfd, f"{barostat}fix_modify ttmetad virial yes\nrun 1\n", PAIR)
    swap = "set atom 30 type 2\nfix mc far atom/swap 5 1 1 300 types 1 2\n"
    found = attached(CRYSTAL + MOVE + swap, "fix_modify ttmetad energy no", "run 1")
    assert "fix mc (atom/swap) would not feel" in found


@pytest.mark.parametrize("style", ["pf/callback 1 5", "pf/callback 5 1", "pf/array 1"])
def test_attach_applies_the_force_at_every_step_whatever_the_fix_said(style):
    def last_frame(line, name):
        dump = DUMP.format(every=33, file=name)
        attached(f"{CRYSTAL}{MOVE}{line}\n{dump}", "run 33")
        Path("attached").rename(f"{name}.run")
        return frames(name)[33]

    found = last_frame(f"fix ttmetad all external {style}", "given")
    np.testing.assert_array_equal(found, last_frame("", "right"))
    with pytest.raises(InputError, match="expected 'fix ttmetad all external pf/callback 1 1'"):
        attached(CRYSTAL, f"fix ttmetad all external {style}")


def test_an_attached_fix_may_be_defined_again_and_a_rerun_leaves_no_hills():
    dump = DUMP.format(every=1, file="frames")
    rerun = "rerun frames dump x y z"
    commands = (f"{dump}run 20\nundump all", "unfix ttmetad", FIX, "run 10", rerun)
    assert not attached(CRYSTAL + MOVE, *commands)
    assert load("attached").n_hills == 3


DELETE = "group gone id 3\ndelete_atoms group gone"


@pytest.mark.parametrize("change", [DELETE, "reset_atoms id sort yes"])
def test_renumbering_under_a_bias_stops_the_run_and_keeps_its_hills(capfd, change):
    script = f"{CRYSTAL}{MOVE}{FIX}run 20\n{change}\nrun 20\n"
    assert re.search("CV 'd': atoms: atom 1[14] has become atom", refusal(capfd, script, PAIR))
    assert load("run").n_hills == 2
    with pytest.raises(InputError, match="has become atom"):
        attached(f"{CRYSTAL}fix move all npt temp 300 300 1 iso 0 0 1", f"run 9\n{change}\nrun 9")


@pytest.mark.parametrize(
    ("before", "between", "message"),
    [
        ("", f"{DELETE} compress no", ""),
        ("", "displace_atoms all random 0.05 0.05 0.05 1 units box\nminimize 0 0 5 50", ""),
        ("", "change_box all x scale 1.02 remap", ""),
        ("displace_atoms all move 1 0 0", "", ""),
        ("reset_atoms id sort yes", "", "has become atom"),
        ("", f"{DELETE}\ndisplace_atoms all move 0.3 0.2 0.1", "from 48 to 47 atoms"),
        ("", f"clear\n{CRYSTAL.replace('0 3', '0 4')}{MOVE}{FIX}", "from 48 to 64 atoms"),
        ("", "set atom 14 type 2", "atom 14 has changed from type 1 to 2"),
    ],
)
def test_other_changes_of_the_atoms(capfd, before, between, message):
    script = f"{CRYSTAL}{MOVE}{FIX}{before}\nrun 20\n{between}\nrun 40\n"
    found = warnings_of(capfd, script, PAIR)
    assert message in found
    assert bool(found) == bool(message)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [("5, 7, 9, 11", ""), ("7, 10, 11, 9", ""), ("5, 9, 7, 11", "atoms 5 and 9 are not bonded")],
)
def test_a_dihedral_should_follow_the_bonds_or_be_an_improper(capfd, atoms, message):
    found = warnings_of(capfd, f"{START}{FIX}run 1\n", CONFIG.replace("5, 7, 9, 11", atoms))
    assert message in found
    assert bool(found) == bool(message)


def test_structure_files_are_held_against_the_system(capfd):
    lines = (ALANINE / "system.pdb").read_text().splitlines(keepends=True)
    atoms = [line for line in lines if line.startswith(("ATOM", "HETATM"))]
    heavy = [line for line in atoms if line[76:78].strip() != "H"]
    Path("heavy.pdb").write_text(
        "".join(f"{line[:6]}{k:5d}{line[11:]}" for k, line in enumerate(heavy, 1))
    )
    cv = '[[cv]]\nname = "r"\nkind = "{}"\natoms = {}\nbias = false\n'
    size, script = cv.format("gyration", '"not name H*"'), f"{START}mass 2 4\n{FIX}run 1\n"
    message = refusal(capfd, script, f'topology = "heavy.pdb"\n{CONFIG}{size}')
    assert re.search(r"topology heavy.pdb: atom \d+ \(\w+\) has a mass of 1[246]", message)
    whole = f'topology = "{ALANINE / "system.pdb"}"\n{CONFIG}{size}'
    assert not warnings_of(capfd, script, whole)
    rmsd = cv.format("rmsd", [2, 5, 7, 9]) + 'reference = "heavy.pdb"\n'
    assert "CV 'r': reference heavy.pdb: atom" in warnings_of(capfd, script, CONFIG + rmsd, out="b")


@pytest.mark.parametrize(
    "thermostat",
    [
        "fix t all nvt temp {T} {T} 0.1",
        "fix t all npt/omp iso 0 0 1 temp 300 {T} 0.1",
        "fix t all gjf {T} {T} 0.1 5",
        "fix t all gld {T} {T} 1 5 pprony 1 1",
        "fix t all tfmc 0.01 {T} 5",
        "fix t all brownian {T} 5 gamma_t 10",
        "fix t all rigid single langevin {T} {T} 0.1 5",
        "fix t all rigid/nvt single temp {T} {T} 0.1",
        MOVE + "fix t all temp/rescale 10 {T} {T} 1 1",
        MOVE + "fix t all temp/csvr {T} {T} 0.1 5",
        MOVE + "variable T equal {T}\nfix t all langevin v_T 300 0.1 5",
        MOVE + "set atom 30 type 2\nfix t far atom/swap 5 1 7 {T} types 1 2",
        MOVE + "fix t all widom 5 1 1 7 {T}",
        MOVE + "comm_modify vel yes\npair_style hybrid/overlay zero 4 dpd/tstat {T} {T} 3 5\n"
        "pair_coeff * * zero\npair_coeff * * dpd/tstat 0.001",
    ],
)
def test_each_thermostat_is_read_where_lammps_reads_it(thermostat):
    setup = f"package omp 1\n{CRYSTAL}" if "/omp" in thermostat else CRYSTAL
    assert not attached(setup, thermostat.format(T=300), "run 0")
    Path("attached").rename("right")
    found = attached(setup, thermostat.format(T=450) + "\nrun 0")
    assert "holds the temperature at 450, but the bias's kT says 300" in found


@pytest.mark.parametrize(
    ("thermostat", "steps", "message"),
    [
        ("fix t all nvt temp 330 330 0.1", 20, "fix t holds the temperature at 330"),
        ("fix t all npt temp 330 330 0.1 aniso 0 0 1", 20, "fix t holds the temperature at 330"),
        ("fix t all npt temp 300 300 0.1 iso 0 0 1 tchain 1", 20, ""),
        (f"{MOVE}fix t all langevin 700 700 0.1 5", 3000, "the kinetic temperature averaged"),
        (f"{MOVE}fix t all langevin 100 100 0.1 5", 3000, "the kinetic temperature averaged"),
        # Such stiff springs make the velocities between two steps half as hot again.
        (f"{MOVE}{STIFF}fix t all langevin 300 300 0.1 5", 3000, ""),
        (f"{MOVE}{STIFF}fix t all langevin 700 700 0.1 5", 3000, "kinetic temperature averaged"),
        ("velocity far scale 3000\nfix m near nve\nfix t near langevin 300 300 0.1 5", 3000, ""),
        (
            "fix m pair nve\nfix t pair langevin 300 300 0.1 5\n"
            "fix b rest rigid single langevin 300 300 0.1 5",
            3000,
            "",
        ),
    ],
)
def test_a_thermostat_from_before_attach_is_noticed_by_its_effect(thermostat, steps, message):
    found = attached(CRYSTAL + thermostat, f"run {steps}", pace=50)
    assert message in found
    assert bool(found) == bool(message)


def test_the_checks_leave_the_trajectory_and_the_thermo_output_alone():
    setup = f"{CRYSTAL}{MOVE}fix t all temp/berendsen 300 300 0.1\nthermo 10\n"

    def thermo_lines(name):
        return re.findall(r"^ +\d+ .*", Path(name).read_text(), re.MULTILINE)

    lmp = open_lammps(f"{setup}log plain\nrun 200")
    lmp.close()
    run(f"{setup}{FIX}log ours\nrun 200\n", PAIR.replace("pace = 10", "pace = 500"))
    assert len(table("run/COLVAR")["d"]) == 3
    assert thermo_lines("ours") == thermo_lines("plain") != []


def test_two_ranks_find_the_same_and_say_it_once():
    Path("a.xyz").write_text("47\n\n" + "Cu 0 0 0\n" * 47)
    hot = "variable T equal 2*400\nfix t all langevin v_T 300 0.1 5\n"
    flat = "fix flat pair planeforce 0 0 1\n"
    script = f"{CRYSTAL}{MOVE}{hot}{flat}{FIX}run 2000\n{DELETE}\nrun 10\n"
    config = 'topology = "a.xyz"\n' + PAIR.replace("pace = 10", "pace = 100")
    messages = run_mpi(2, script, config, status=1)
    for part in ("planeforce),", "has 47 atoms", "kinetic temperature", "11 has become atom 10"):
        assert messages.count(part) == 1, messages


def test_attach_on_two_ranks_finds_the_same():
    Path("drive.py").write_text(f"""
import torch
from systems import open_lammps
from torch_ttmetad.lammps_interface import attach, attach_potential
lmp = open_lammps({CRYSTAL + "fix t all nvt temp 400 400 0.1"!r})
attach_potential(lmp, lambda x, types, box: (x[0] @ box.detach().inverse()).sin().sum() * 1e-3)
attach(lmp, "config.toml", "run", progress=False)
lmp.command("run 20")
try:
    lmp.commands_list(["reset_atoms id sort yes", "run 20"])
except ValueError as error:
    print(error)
""")
    Path("config.toml").write_text(PAIR)
    path = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    command = [*mpi_command(2, [])[:4], "drive.py"]
    environment = os.environ | {"PYTHONPATH": path}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert result.stdout.count("has become atom") == 2, result.stderr
    for part in ("fix t holds the temperature at 400", "no gradient in it"):
        assert result.stderr.count(part) == 1


def pair_energy(positions, box):
    i, j = torch.triu_indices(len(positions), len(positions), 1)
    links = positions[i] - positions[j]
    links = links - torch.round(links.detach() / box.detach().diagonal()) @ box
    return (1 - links.norm(dim=1) / 3.4).clamp(min=0).pow(3).sum()


WEIGHT = torch.ones((), requires_grad=True)
POTENTIALS = {
    "right": lambda x, box: pair_energy(x, box),
    "single": lambda x, box: pair_energy(x.float(), box.float()) - 3000,
    "coarse": lambda x, box: (pair_energy(x.float(), box.float()) - 1e6).double(),
    "stepped": lambda x, box: pair_energy(x, box) + 1e-3 * (torch.pdist(x) < 3.6).sum(),
    "no forces": lambda x, box: WEIGHT * pair_energy(x.detach(), box.detach()),
    "zero forces": lambda x, box: pair_energy(x.detach(), box) + 0 * x.sum(),
    "partly": lambda x, box: pair_energy(x, box) + 0.1 * pair_energy(x, box).detach(),
    "no virial": lambda x, box: pair_energy(x, box.detach()),
    "half a virial": lambda x, box: pair_energy(x, 0.9 * box + 0.1 * box.detach()),
    "no box": lambda x, box: 1e-3 * torch.exp(-torch.pdist(x)).sum(),
}
BAROSTAT = "fix move all nph iso 0 0 1\n"


def run_potential(name, fixes, steps=2):
    lmp = open_lammps(f"{CRYSTAL}pair_style zero 3\npair_coeff * *\n{fixes}")
    attach_potential(lmp, lambda positions, types, box: POTENTIALS[name](positions, box))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            lmp.command(f"run {steps}")
        except InputError as error:
            return f"error: {error}"
    return "\n".join(f"warning: {warning.message}" for warning in caught)


@pytest.mark.parametrize(
    ("name", "fixes", "message"),
    [
        ("right", BAROSTAT, "^$"),
        ("single", BAROSTAT, "^$"),
        ("coarse", BAROSTAT, "^$"),
        ("stepped", BAROSTAT, "^$"),
        ("no forces", MOVE, "error: .*no gradient in the positions"),
        ("zero forces", MOVE, "error: .*no gradient in the positions"),
        ("partly", MOVE, r"warning: .*differ from finite differences of its energy by 9\.\d%"),
        ("no virial", BAROSTAT, r"error: .*no gradient in it, so fix move \(nph\)"),
        ("no virial", MOVE, "warning: .*no gradient in it"),
        ("half a virial", BAROSTAT, "warning: .*a wrong gradient in it"),
        ("no box", BAROSTAT, "warning: .*ignores the periodic box"),
        ("no box", MOVE, "^$"),
        ("no box", f"{MOVE}neigh_modify every 1 delay 0 check no", "warning: .*wrapped an atom"),
        ("right", f"{MOVE}fix pin far setforce 0 0 0", "warning: fix potential comes after"),
    ],
)
def test_a_potential_is_held_against_finite_differences(name, fixes, message):
    assert re.search(message, run_potential(name, fixes))
