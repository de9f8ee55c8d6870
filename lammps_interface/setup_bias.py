"""What a user asks of a run, and the bias that this makes for a given LAMMPS instance."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from torch_ttmetad.config.reading import Config
from torch_ttmetad.errors import InputError, error_context
from torch_ttmetad.exporting.read import ExportedBias
from torch_ttmetad.forces.devices import usable_device
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.system import system_atoms
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.run.processes import Processes
from torch_ttmetad.run.resume import check_destination
from torch_ttmetad.run.run import RunRecorder
from torch_ttmetad.run.schedule import Schedule
from torch_ttmetad.store.run_folder import RunFolder, load
from torch_ttmetad.transfer import adopt


@dataclass(frozen=True)
class Options:
    resume: bool = False
    start_from: PathLike | None = None
    frozen: bool = False
    bias_file: PathLike | None = None
    device: str = "cpu"
    progress: bool = True


class BiasSetup:
    """Checks all that can be checked before LAMMPS is asked anything."""

    def __init__(
        self,
        source: PathLike | TTMetadynamics,
        out: PathLike,
        options: Options,
        processes: Processes,
        schedule: Schedule | None = None,
    ) -> None:
        self.processes, self._options = processes, options
        self.history = CommandHistory()
        self._out = Path(out).absolute()  # a script may change directory
        self.device = usable_device(options.device)
        if options.bias_file and options.start_from:
            raise InputError("expected --bias or --start-from, found both")
        self._given = source if isinstance(source, TTMetadynamics) else None
        self.config: Config | None = None
        if not isinstance(source, TTMetadynamics):
            self.config = Config(source, learns=not options.bias_file)
            schedule = Schedule(self.config.pace, self.config.stride, self.config.freeze_at)
        if schedule is None:
            raise InputError("pace: a TTMetadynamics needs the steps between hills, found none")
        processes.on_root(lambda: check_destination(out, options.resume))
        frozen = options.frozen or bool(options.bias_file)
        if options.resume:
            frozen = frozen or RunFolder(out).settings.frozen
        elif frozen and not (options.start_from or options.bias_file or self._given):
            raise InputError("--frozen needs a bias to hold: add --start-from DIR")
        self._schedule = replace(schedule, frozen=frozen)
        self._exported = ExportedBias(Path(options.bias_file)) if options.bias_file else None
        self._origin = None
        if options.start_from and not options.resume:
            self._origin = load(options.start_from)

    def _metadynamics(self, api: LammpsApi) -> TTMetadynamics:
        units = api.unit_style().units
        if self.config is not None:
            boltzmann = api.number("boltz")
            if self.config.needs_system:
                return self.config.build(units, boltzmann, system_atoms(api, self.processes))
            return self.config.build(units, boltzmann, lambda ids: api.masses(ids, self.processes))
        metad = self._given
        assert metad is not None
        named = metad.units.or_else(units)
        if named != units:
            raise InputError(
                f"units: LAMMPS counts in {units.energy} and {units.length}, but the bias in "
                f"{named.energy} and {named.length}; start_from converts a saved run"
            )
        metad.units = units
        return metad

    def make_fix(self, api: LammpsApi) -> BiasFix:
        metad, exported = self._metadynamics(api), self._exported
        if self._origin is not None:
            with error_context(f"cannot start from {self._options.start_from}"):
                adopt(metad, self._origin)
        if self.device != torch.device("cpu"):
            metad.to(self.device)
        # With atom IDs that have gaps, the count says nothing; absent atoms are found at set-up.
        whole_system = any(cv.uses_all_atoms for cv in metad.all_cvs)
        evaluator = Evaluator(
            metad,
            api.atom_count() if whole_system else None,
            external=exported.driver(metad) if exported else None,
            external_atoms=exported.atoms if exported else (),
        )
        recorder = RunRecorder(
            metad,
            self._out,
            self._schedule,
            "lammps",
            resume=self._options.resume,
            processes=self.processes,
            external_bias=exported.digest if exported else None,
            periodic=api.periodicity(),
            time_unit=api.unit_style().time_unit,
        )
        files = self.config.structure_files if self.config else None
        return BiasFix(api, recorder, evaluator, self._options.progress, self.history, files)
