"""The bias, or a potential, on a LAMMPS instance that the user drives."""

import atexit
import ctypes
from collections.abc import Sequence
from typing import Any

import torch

from torch_ttmetad.errors import InputError, error_context
from torch_ttmetad.forces.devices import share_cores_with_the_engine
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fix_list import FixList
from torch_ttmetad.lammps_interface.fixes.base import fix_line
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.fixes.potential import PotentialFix
from torch_ttmetad.lammps_interface.guard import guard
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.potentials.loading import as_potential
from torch_ttmetad.lammps_interface.setup_bias import BiasSetup, Options
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.run.processes import MpiProcesses, Processes
from torch_ttmetad.run.schedule import Schedule
from torch_ttmetad.run.signals import StopSignals
from torch_ttmetad.units import Units

# LAMMPS holds raw pointers into these for as long as the process lives.
_ALIVE: list[object] = []


class Attachment:
    """A bias on a LAMMPS instance, as `attach` returns it. As a context it closes itself.

    Attributes:
        metad (TTMetadynamics): The living bias.
    """

    def __init__(self, fix: BiasFix) -> None:
        self._fix = fix
        self.metad = fix.recorder.metad

    def close(self) -> None:
        """End the run and save its folder. Later steps feel the bias, frozen and unrecorded."""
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
    """Bias a LAMMPS instance that you drive, and record its runs.

    It defines `fix ttmetad`. One that exists keeps its group and its place in the order, which
    must be before any `fix shake`. An error during a run is raised by the command that ran it.

    Args:
        lmp: A `lammps` object that has its box, or the SELF of a script's `python` command.
        config: The path of a config, without walkers or `[potential]`. Or a `TTMetadynamics` in
            LAMMPS's units, whose atom indices are the IDs minus 1.
        out: The run folder, which must be new or empty unless the run resumes.
        pace: Steps between hills. A `TTMetadynamics` needs it; a config gives its own `pace` and
            `stride`, and refuses them here.
        stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
        resume: Go on in `out`. First read a restart file of that run.
        start_from: The folder of a run of any engine, whose bias is the first one here.
        frozen: The bias acts, but no hills fall.
        progress: Whether to report progress on stderr.

    Returns:
        The living bias, and the means to end the run.

    Examples:
        >>> from mpi4py import MPI  # the PyPI wheel cannot be loaded before MPI is
        >>> from lammps import lammps
        >>> from torch_ttmetad import Position, TTMetadynamics
        >>> from torch_ttmetad.lammps_interface import attach
        >>> lmp = lammps(cmdargs=["-screen", "none"])
        >>> lmp.commands_string('''
        ...     region box block -5 5 -5 5 -5 5
        ...     create_box 1 box
        ...     create_atoms 1 single 0 0 0
        ...     mass 1 1.0
        ...     fix move all nve
        ... ''')
        >>> x = Position("x", 0, "x", bounds=(-4, 4))
        >>> metad = TTMetadynamics([x], sigma=0.2, height=0.1, bias_factor=5, kT=1.0)
        >>> with attach(lmp, metad, "run", pace=10, progress=False) as bias:
        ...     lmp.command("run 30")
        >>> bias.metad.n_hills
        3
        >>> lmp.close()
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
    """Add a potential's energy, forces and virial to those of a LAMMPS instance.

    It defines `fix potential`, in place if it exists. Every MPI rank evaluates the whole system.

    Args:
        lmp: A `lammps` object that has its box, or the SELF of a script's `python` command.
        potential: An ASE calculator, or a torch function `(positions, types, box)` that returns
            one energy. It gets `(atoms, 3)` in the order of the IDs, LAMMPS's types `(atoms,)`,
            and `(3, 3)` with a lattice vector in each row, zero where the box is not periodic.
        elements: For a calculator, the chemical symbols of LAMMPS's types 1, 2, ...
        energy_unit: The potential's own, such as "hartree"; by default eV for a calculator, and
            LAMMPS's for a torch function.
        length_unit: Likewise; by default angstrom for a calculator.
        device: Of a torch function's tensors. A calculator keeps its own.

    Examples:
        An atom at x = 2 in the well r^2 has the energy 4:

        >>> from mpi4py import MPI  # the PyPI wheel cannot be loaded before MPI is
        >>> from lammps import lammps
        >>> from torch_ttmetad.lammps_interface import attach_potential
        >>> lmp = lammps(cmdargs=["-screen", "none"])
        >>> lmp.commands_string('''
        ...     boundary f f f
        ...     region box block -5 5 -5 5 -5 5
        ...     create_box 1 box
        ...     create_atoms 1 single 2 0 0
        ...     mass 1 1.0
        ... ''')
        >>> attach_potential(lmp, lambda positions, types, box: positions.square().sum())
        >>> lmp.command("run 0")
        >>> lmp.get_thermo("pe")
        4.0
        >>> lmp.close()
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
