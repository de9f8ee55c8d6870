"""The bias, or a torch potential, on a LAMMPS instance that the user drives."""

import atexit
import contextlib
import ctypes
import functools
from collections.abc import Callable
from typing import Any

import torch

from torch_ttmetad.engines.devices import share_cores_with_the_engine
from torch_ttmetad.engines.session import Schedule
from torch_ttmetad.engines.signals import StopSignals
from torch_ttmetad.engines.team import MpiTeam, Team
from torch_ttmetad.errors import InputError
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.fix import ExternalFix, fix_line
from torch_ttmetad.lammps_interface.hook import BiasFix
from torch_ttmetad.lammps_interface.job import Job, Options
from torch_ttmetad.lammps_interface.library import Library
from torch_ttmetad.lammps_interface.potential import Potential, PotentialFix
from torch_ttmetad.lammps_interface.runner import write_stop_restart
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.units import Units

# LAMMPS holds raw pointers into these for as long as the process lives.
_ALIVE: list[object] = []


class Attachment:
    """A bias on a LAMMPS instance. `metad` is the live module; `close` ends the run.

    Steps after that feel the last bias, frozen, and are not recorded.
    """

    def __init__(self, fix: BiasFix) -> None:
        self._fix = fix
        self.metad = fix.session.metad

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
    """Bias `lmp`, writing the run to `out`. Defines `fix ttmetad` unless it exists.

    `lmp` is a `lammps` object, or the SELF of a script's `python` command. `config` is a file,
    or a `TTMetadynamics` in LAMMPS's units, which needs `pace`. An error during a run is raised
    by the command that ran it.
    """
    library = Library(lmp)
    if not isinstance(config, TTMetadynamics) and (pace or stride):
        raise InputError("pace and stride: with a config file, set them there")
    options = Options(resume, start_from, frozen, progress=progress)
    job = Job(
        config, out, options, _team_of(library), None if pace is None else Schedule(pace, stride)
    )
    if job.config is not None and (job.config.walkers > 1 or job.config.potential):
        raise InputError(f"{config}: [walkers] and [potential] work with `ttmetad run` only")
    _define(library, BiasFix.name)
    fix = job.make_fix(library)
    try:
        fix.connect()
    except InputError:
        fix.close(failed=True)
        raise
    _ALIVE.append(fix)
    if library.is_embedded:
        share_cores_with_the_engine()
        StopSignals(fix.session).__enter__()
    else:
        _guard(lmp, fix)
    if fix.team.ranks_per_walker == 1:  # at exit MPI may be gone; the log of hills is complete
        atexit.register(fix.close)
    return Attachment(fix)


def attach_potential(
    lmp: Any,
    potential: Potential,
    *,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    device: str = "cpu",
) -> None:
    """Add `potential(positions, types, box) -> energy` to the forces of `lmp`.

    Defines `fix potential` unless it exists. Its units are LAMMPS's unless they are named.
    """
    library = Library(lmp)
    units = Units(energy_unit, length_unit)
    fix = PotentialFix(library, _team_of(library), potential, units, torch.device(device))
    _define(library, fix.name)
    fix.connect()
    _ALIVE.append(fix)
    if not library.is_embedded:
        _guard(lmp, fix)


def _team_of(library: Library) -> Team:
    if library.setting("world_size") <= 1:
        return Team()
    try:
        from mpi4py import MPI
    except ImportError:
        raise InputError("more than one MPI rank needs mpi4py, built for LAMMPS's MPI") from None
    return MpiTeam(MPI.Comm.f2py(library.bind("get_mpi_comm", ctypes.c_int)()))


def _define(library: Library, name: str) -> None:
    if library.setting("box_exist") != 1:
        raise InputError(
            "LAMMPS has no box yet; attach after read_data, read_restart or create_box"
        )
    has_id = library.bind("has_id", ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p)
    if not has_id(b"fix", name.encode()):
        library.command(fix_line(name).encode())


def _guard(lmp: Any, fix: ExternalFix) -> None:
    """Make this object's commands raise what the callback could not, and stop on a signal."""
    bias = fix if isinstance(fix, BiasFix) else None
    send = lmp.command

    def guarded(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            try:
                with StopSignals(bias.session) if bias else contextlib.nullcontext():
                    result = method(*arguments, **keywords)
            finally:
                if bias and bias.error:
                    bias.close()
                fix.raise_if_failed()
            if bias and bias.session.wants_stop | bias.session.must_stop:
                _interrupt(bias, send)
            return result

        return call

    for name in ("command", "commands_list", "commands_string", "file"):
        setattr(lmp, name, guarded(getattr(lmp, name)))
    if bias is not None:
        close_lammps = lmp.close

        def close() -> None:
            bias.close()
            close_lammps()

        lmp.close = close


def _interrupt(bias: BiasFix, send: Callable[[str], object]) -> None:
    session = bias.session
    if session.must_stop:
        write_stop_restart(bias, send)
        bias.close()
    elif bias.team.ranks_per_walker > 1:
        return  # the ranks agree on it in the next run
    session.wants_stop = session.must_stop = False
    raise KeyboardInterrupt
