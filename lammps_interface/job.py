"""What a user asks of a run, and the bias that this makes for a given LAMMPS instance."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from torch_ttmetad.engines.devices import usable_device
from torch_ttmetad.engines.evaluator import Evaluator
from torch_ttmetad.engines.session import Schedule, Session, check_destination
from torch_ttmetad.engines.team import Team
from torch_ttmetad.errors import InputError
from torch_ttmetad.io.config import Config
from torch_ttmetad.io.exported import ExportedBias
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.io.run_folder import RunFolder, load
from torch_ttmetad.io.tables import blaming
from torch_ttmetad.lammps_interface.hook import BiasFix
from torch_ttmetad.lammps_interface.library import Library
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.transfer import adopt


@dataclass(frozen=True)
class Options:
    resume: bool = False
    start_from: PathLike | None = None
    frozen: bool = False
    bias_file: PathLike | None = None
    device: str = "cpu"
    progress: bool = True


class Job:
    """Checks all that can be checked before LAMMPS is asked anything."""

    def __init__(
        self,
        source: PathLike | TTMetadynamics,
        out: PathLike,
        options: Options,
        team: Team,
        schedule: Schedule | None = None,
    ) -> None:
        self.team, self._options = team, options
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
        team.on_root(lambda: check_destination(out, options.resume))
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

    def _metadynamics(self, library: Library) -> TTMetadynamics:
        units = library.unit_style().units
        if self.config is not None:
            boltzmann = library.number("boltz")
            return self.config.build(units, boltzmann, lambda ids: library.masses(ids, self.team))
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

    def make_fix(self, library: Library) -> BiasFix:
        metad, exported = self._metadynamics(library), self._exported
        if self._origin is not None:
            with blaming(f"cannot start from {self._options.start_from}"):
                adopt(metad, self._origin)
        if self.device != torch.device("cpu"):
            metad.to(self.device)
        # With atom IDs that have gaps, the count says nothing; absent atoms are found at set-up.
        whole_system = any(cv.uses_all_atoms for cv in metad._all_cvs)
        evaluator = Evaluator(
            metad,
            library.atom_count() if whole_system else None,
            external=exported.driver(metad) if exported else None,
            external_atoms=exported.atoms if exported else (),
        )
        session = Session(
            metad,
            self._out,
            self._schedule,
            "lammps",
            resume=self._options.resume,
            team=self.team,
            external_bias=exported.digest if exported else None,
            periodic=library.periodicity(),
            time_unit=library.unit_style().time_unit,
        )
        return BiasFix(library, session, evaluator, self._options.progress)
