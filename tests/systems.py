"""LAMMPS inputs for the tests, and ways to run them."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from helpers import EXAMPLES

from torch_ttmetad.cli.main import main

FIX = "fix ttmetad all external pf/callback 1 1\n"
ALANINE = EXAMPLES / "alanine_dipeptide"
STYLES = """
units real
atom_style full
boundary f f f
pair_style lj/cut/coul/cut 40
pair_modify mix arithmetic
bond_style harmonic
angle_style harmonic
dihedral_style fourier
special_bonds amber
"""
READ = f'{STYLES}read_data "{ALANINE / "system.data"}"\nneighbor 2 nsq\n'
PERIODIC = READ.replace("boundary f f f", "boundary p p p").replace("cut 40", "cut 12")
MOVE = "timestep 1\nfix move all nve\n"
START = f"{READ}velocity all create 300 11 mom yes\n{MOVE}"
DUMP = (
    "dump all all custom {every} {file} id x y z fx fy fz\n"
    "dump_modify all sort id format float %.15g\n"
)
CONFIG = """
temperature = 300
[[cv]]
name = "phi"
kind = "dihedral"
atoms = [5, 7, 9, 11]
sigma = 0.25
[[cv]]
name = "psi"
kind = "dihedral"
atoms = [7, 9, 11, 17]
sigma = 0.25
[metadynamics]
height = "1 kJ/mol"
bias_factor = 8
pace = 10
[sketch]
every = 7
"""
WITH_DISTANCE = (
    CONFIG
    + '[[cv]]\nname = "d"\nkind = "distance"\natoms = [1, 19]\nbounds = [2, 12]\nsigma = 0.3\n'
)
KT = 0.0019872067 * 300


def arguments(script, config=CONFIG, *options, out="run", flags=()):
    """Write the inputs into the working directory."""
    Path("in.lammps").write_text(script)
    Path("config.toml").write_text(config)
    files = ["in.lammps", "--config", "config.toml", "--out", out]
    return ["run", *files, *options, "--", "-screen", "none", *flags]


def run(*words, **keywords):
    assert main(arguments(*words, **keywords)) == 0


def refusal(capfd, *words, **keywords):
    """The message of a run that must fail."""
    capfd.readouterr()
    assert main(arguments(*words, **keywords)) == 1
    message = capfd.readouterr().err
    assert "Traceback" not in message
    assert sum(not line.startswith("Compiling") for line in message.strip().splitlines()) <= 2
    return message


def mpi_command(ranks, words):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    mpiexec = shutil.which("mpiexec", path=search)
    return [mpiexec, "-n", str(ranks), sys.executable, "-m", "torch_ttmetad", *words]


def run_mpi(ranks, *words, status=0, **keywords):
    command = mpi_command(ranks, arguments(*words, **keywords))
    result = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (result.returncode == 0) == (status == 0), result.stderr
    return result.stderr


def _child(folder, words, largest_file):
    os.chdir(folder)
    os.dup2(os.open("stderr.txt", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    if largest_file:
        import resource

        from mpi4py import MPI  # noqa: F401  MPI's own files must not meet the limit

        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.exit(main(words))


def start(words, largest_file=None):
    """`ttmetad` in a process of its own, forked from one that has imported torch."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_ttmetad.cli.running"])
    process = context.Process(target=_child, args=(os.getcwd(), words, largest_file), daemon=True)
    process.start()
    return process


def frames(path):
    """{step: (atoms, 6) positions and forces} of a dump written with DUMP."""
    result = {}
    for block in Path(path).read_text().split("ITEM: TIMESTEP\n")[1:]:
        rows = block.split("ITEM: ATOMS")[1].splitlines()[1:]
        result[int(block.split()[0])] = np.loadtxt(rows, ndmin=2)[:, 1:]
    return result


def printed(expression, file="printed.txt"):
    """A command that appends the values of these thermo expressions to a file."""
    words = " ".join(f"$({word}:%.15g)" for word in expression.split())
    return f'print "{words}" append {file} screen no\n'


def resumed(restart, then):
    return f"{STYLES}read_restart {restart}\nneighbor 2 nsq\n{MOVE}{FIX}{then}"


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None if hasattr(process, "poll") else process.is_alive()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def hill_count(folder="run"):
    path = Path(folder, "HILLS")
    return path.read_text().count("\n") - 8 if path.exists() else 0


def open_lammps(commands):
    from mpi4py import MPI  # noqa: F401, I001  loads the library that the wheel needs
    from lammps import lammps

    lmp = lammps(cmdargs=["-screen", "none", "-log", "none"])
    lmp.commands_string(commands)
    return lmp
