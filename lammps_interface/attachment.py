"""The bias, or a potential, on a LAMMPS instance that the user drives."""

import atexit
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch

from torch_ttmetad.errors import InputError, error_context
from torch_ttmetad.forces.devices import share_cores_with_the_engine
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.fixes.potential import PotentialFix
from torch_ttmetad.lammps_interface.guard import Guard
from torch_ttmetad.lammps_interface.potentials.loading import as_potential
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.run.run import Options, Run
from torch_ttmetad.run.source import BiasSource
from torch_ttmetad.units import Units

if TYPE_CHECKING:
    from lammps import lammps


class Attachment:
    """A bias on a LAMMPS instance, as `attach` returns it. As a context it closes itself.

    Attributes:
        metad (TTMetadynamics): The living bias.
    """

    def __init__(self, fix: BiasFix) -> None:
        self._fix = fix
        self.metad = fix.run.metad
        fix.run.end_early = fix.close

    def close(self) -> None:
        """End the run and save its folder. Later steps feel the bias, frozen and unrecorded."""
        self._fix.close()

    def __enter__(self) -> "Attachment":
        self._fix.run.end_early = None
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def attach(
    lmp: "lammps",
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
    A second call on one instance ends the first run, and replaces its bias. Outside a `with`
    block, another run of the same `TTMetadynamics` ends it too, with a warning.

    Args:
        lmp: A `lammps` object that has its box, or the SELF of a script's `python` command.
        config: The path of a config, without walkers or `[potential]`. Or a `TTMetadynamics` in
            LAMMPS's units, whose atom indices are the IDs minus 1.
        out: The run folder, which must be new or empty unless the run resumes.
        pace: Steps between hills. A `TTMetadynamics` needs it; a config gives its own `pace` and
            `stride`, and refuses them here.
        stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
        resume: Go on in `out`. First read a restart file of that run.
        start_from: The folder of a run of any engine, whose bias replaces this one.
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
    guard, source = _guard_with_box(lmp), BiasSource(config, "lammps")
    if source.config is not None and (source.config.walkers > 1 or source.config.potential):
        raise InputError(f"{config}: [walkers] and [potential] work with `ttmetad run` only")
    if (earlier := guard.bias) is not None:
        earlier.close()
        earlier.run.signals.__exit__()
    run = Run(source, out, Options(pace, stride, None, resume, start_from, frozen), guard.processes)
    try:
        guard.install(fix := BiasFix(guard.api, run, guard.history, progress))
    except BaseException:
        run.close(failed=True)
        raise
    if guard.api.is_embedded:
        share_cores_with_the_engine()
        run.signals.__enter__()
    if fix.processes.ranks_per_walker == 1:  # at exit MPI may be gone; the log of hills is complete
        atexit.register(fix.close)
    return Attachment(fix)


def attach_potential(
    lmp: "lammps",
    potential: Any,
    *,
    elements: Sequence[str] | None = None,
    charge: int | None = None,
    spin: int | None = None,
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
        charge: For a calculator, the total charge in e; by default the sum of LAMMPS's charges.
        spin: For a calculator, the multiplicity 2S + 1, which is 1 for a singlet.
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
    guard = _guard_with_box(lmp)
    units = Units(energy_unit, length_unit)
    with error_context(PotentialFix.name):
        model = as_potential(
            potential, elements, units, torch.device(device), charge=charge, spin=spin
        )
    fix = PotentialFix(guard.api, guard.processes, model, guard.history)
    fix.check_fit()  # a refusal must not leave a fix without a callback behind
    guard.install(fix)


def _guard_with_box(lmp: "lammps") -> Guard:
    guard = Guard.of(lmp)
    if guard.api.setting("box_exist") != 1:
        raise InputError(
            "LAMMPS has no box yet; attach after read_data, read_restart or create_box"
        )
    return guard
