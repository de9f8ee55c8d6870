"""The bias, or a potential, on a LAMMPS instance that the user drives."""

import atexit
import ctypes
from collections.abc import Sequence
from typing import Any

import torch

from torch_ttmetad.errors import InputError, error_context
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fix_list import FixList
from torch_ttmetad.lammps_interface.fixes.base import fix_line
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.fixes.potential import PotentialFix
from torch_ttmetad.lammps_interface.guard import guard
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.setup_bias import BiasSetup, Options
from torch_ttmetad.lammps_interface.setup_potential import as_potential
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.runtime.devices import share_cores_with_the_engine
from torch_ttmetad.runtime.processes import MpiProcesses, Processes
from torch_ttmetad.runtime.schedule import Schedule
from torch_ttmetad.runtime.signals import StopSignals
from torch_ttmetad.units import Units

# LAMMPS holds raw pointers into these for as long as the process lives.
_ALIVE: list[object] = []


class Attachment:
    """A bias on a LAMMPS instance. `metad` is the live module; `close` ends the run.

    Steps after that feel the last bias, frozen, and are not recorded.
    """

    def __init__(self, fix: BiasFix) -> None:
        self._fix = fix
        self.metad = fix.recorder.metad

    def close(self) -> None:
        self._fix.close()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def attach(
    lmp: Any,
    config: PathLike | TTMetadynamics,
    out: PathLike,
    *,
    pace: int | None = None,
    stride: int | None = None,
    resume: bool = False,
    start_from: PathLike | None = None,
    frozen: bool = False,
    progress: bool = True,
) -> Attachment:
    """Bias `lmp`, writing the run to `out`. Defines `fix ttmetad`, in place if it exists.

    `lmp` is a `lammps` object, or the SELF of a script's `python` command. `config` is a file,
    or a `TTMetadynamics` in LAMMPS's units, which needs `pace`. An error during a run is raised
    by the command that ran it.
    """
    api = LammpsApi(lmp)
    if not isinstance(config, TTMetadynamics) and (pace or stride):
        raise InputError("pace and stride: with a config file, set them there")
    options = Options(resume, start_from, frozen, progress=progress)
    setup = BiasSetup(
        config, out, options, _processes_of(api), None if pace is None else Schedule(pace, stride)
    )
    if setup.config is not None and (setup.config.walkers > 1 or setup.config.potential):
        raise InputError(f"{config}: [walkers] and [potential] work with `ttmetad run` only")
    _define(api, setup.processes, setup.history, BiasFix.name)
    fix = setup.make_fix(api)
    try:
        fix.connect()
    except InputError:
        fix.close(failed=True)
        raise
    _ALIVE.append(fix)
    if api.is_embedded:
        share_cores_with_the_engine()
        StopSignals(fix.recorder).__enter__()
    else:
        guard(lmp, fix)
    if fix.processes.ranks_per_walker == 1:  # at exit MPI may be gone; the log of hills is complete
        atexit.register(fix.close)
    return Attachment(fix)


def attach_potential(
    lmp: Any,
    potential: Any,
    *,
    elements: Sequence[str] | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    device: str = "cpu",
) -> None:
    """Add a potential's energy, forces and virial to those of `lmp`.

    Defines `fix potential`, in place if it exists.

    potential: an ASE calculator, or a torch function `(positions, types, box) -> energy` of the
        (atoms, 3) positions in the order of the IDs, LAMMPS's types, and the (3, 3) lattice
        vectors as rows, zero where the box is not periodic.
    elements: for a calculator, the chemical symbols of LAMMPS's types 1, 2, ...
    energy_unit, length_unit: the potential's own; by default eV and angstrom for a calculator,
        and LAMMPS's for a torch function.
    device: of a torch function's tensors. A calculator keeps its own.
    """
    api = LammpsApi(lmp)
    units = Units(energy_unit, length_unit)
    with error_context(PotentialFix.name):
        model = as_potential(potential, elements, units, torch.device(device))
    fix = PotentialFix(api, _processes_of(api), model)
    if api.setting("box_exist") == 1:
        fix.check_fit()  # a refusal must not leave a fix without a callback behind
    _define(api, fix.processes, fix.history, fix.name)
    fix.connect()
    _ALIVE.append(fix)
    if not api.is_embedded:
        guard(lmp, fix)


def _processes_of(api: LammpsApi) -> Processes:
    if api.setting("world_size") <= 1:
        return Processes()
    try:
        from mpi4py import MPI
    except ImportError:
        raise InputError("more than one MPI rank needs mpi4py, built for LAMMPS's MPI") from None
    return MpiProcesses(MPI.Comm.f2py(api.bind("get_mpi_comm", ctypes.c_int)()))


def _define(api: LammpsApi, processes: Processes, history: CommandHistory, name: str) -> None:
    """LAMMPS does not tell how often an existing fix applies its force, so it is made anew."""
    if api.setting("box_exist") != 1:
        raise InputError(
            "LAMMPS has no box yet; attach after read_data, read_restart or create_box"
        )
    fixes = FixList(api, processes, history)
    fixes.refresh()
    existing = next((fix for fix in fixes if fix.name == name), None)
    if existing is None or existing.style.startswith("external"):
        line = fix_line(name, existing.group if existing else "all")
        api.command(line.encode())  # a fix that is replaced keeps its place in the order
        history.note(line.split())
