"""The bias of an engine that is driven from Python: a TTMetadynamics, or a config file."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..checks.structure import check_structure
from ..checks.temperature import TemperatureCheck
from ..config.reading import Config
from ..config.structures import StructureFile
from ..config.system import SystemAtoms
from ..errors import InputError, warn, whole_number
from ..io.files import PathLike
from ..limits import MAX_WALKERS
from ..metadynamics import TTMetadynamics
from ..store.run_folder import RunFolder
from ..units import Units
from .recording import Recording, RunOptions
from .schedule import Schedule

_CONFIG_UNITS = Units("eV", "angstrom")  # of a config that names none


class _ConfigPlan(NamedTuple):
    """What a config says of the run, beside the bias."""

    path: Path
    schedule: Schedule
    walkers: int


class BiasSource:
    """What the user gave an engine that counts in `units`.

    A bias whose units have no names takes the engine's. A config has the same units in every
    engine, and becomes a bias once `build` is told the system.
    """

    def __init__(self, given: TTMetadynamics | PathLike, engine: str, units: Units) -> None:
        self.engine, self.units = engine, units
        self.metad: TTMetadynamics | None = None
        self._plan: _ConfigPlan | None = None
        self._config: Config | None = None  # until it is built
        self._structure_files: list[StructureFile] = []
        self._recording: Recording | None = None
        self._n_atoms: int | None = None  # of the system that the config's atoms were chosen from
        self._first_revision: int | None = None
        if isinstance(given, TTMetadynamics):
            self.metad = given
        elif isinstance(given, str | os.PathLike):
            config = self._config = Config(given)
            _check_bare_numbers(config, units)
            schedule = Schedule(config.pace, config.stride, config.freeze_at)
            self._plan = _ConfigPlan(config.path, schedule, config.walkers)
        else:
            raise InputError(
                "metad: expected a TTMetadynamics or the path of a config, "
                f"found {type(given).__name__}"
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy is not being recorded, and reads a config that it still needs again."""
        return vars(self) | {"_recording": None, "_config": None}

    def is_from(self, given: object) -> bool:
        if self._plan is not None and isinstance(given, str | os.PathLike):
            return self._plan.path.resolve() == Path(given).resolve()
        return given is self.metad

    def build(self, n_atoms: int, describe: Callable[[], SystemAtoms]) -> TTMetadynamics:
        """The bias, which is made only once. Only a config has use for `describe`."""
        plan = self._plan
        if self.metad is None:
            assert plan is not None
            config = self._config or Config(plan.path)
            units = config.units or _CONFIG_UNITS
            self.metad = config.build(units, units.boltzmann(), describe())
            self._n_atoms, self._first_revision = n_atoms, self.metad.revision
            self._structure_files, self._config = config.structure_files, None
        if plan is not None and n_atoms != self._n_atoms:
            raise InputError(
                f"{plan.path}: its atoms were chosen from a system of {self._n_atoms}, "
                f"but this one has {n_atoms}; expected a new bias for a new system"
            )
        self.metad.units = self.metad.units.or_else(self.units)
        return self.metad

    def check_structure(self, system: SystemAtoms) -> None:
        """Hold a config's structure files against the atoms that the engine runs."""
        for file in self._structure_files:
            check_structure(file, system)

    def temperature_check(self) -> TemperatureCheck:
        """A fresh one, in K and the engine's unit of energy."""
        metad = self.metad
        assert metad is not None
        kelvin = metad.units.kelvin(metad.kT)
        origin = f"the bias's kT of {metad.kT:.4g} {metad.units.energy}"
        boltzmann = self.units.boltzmann()
        return TemperatureCheck(kelvin, boltzmann, " K", "the config" if self._plan else origin)

    def require_temperature(self, kelvin: float) -> None:
        """A kT in the wrong unit shows as a wrong temperature."""
        metad, check = self.metad, self.temperature_check()
        if metad is None or check.agrees(kelvin):
            return
        if self._plan is not None:
            raise InputError(
                f"{self._plan.path}: temperature: expected the thermostat's {kelvin:.4g} K, "
                f"found {check.temperature:.4g} K"
            )
        raise InputError(
            f"kT: expected that of the thermostat's {kelvin:.4g} K, got {metad.kT:g} "
            f"{metad.units.energy}, which is {check.temperature:.4g} K; check energy_unit"
        )

    def recording(
        self,
        out: PathLike,
        *,
        pace: int | None,
        stride: int | None,
        walkers: int | None,
        resume: bool,
        start_from: PathLike | None,
        frozen: bool,
    ) -> Recording:
        """From the arguments of an engine's `record`."""
        if self._recording is not None and self._recording.is_entered:
            raise InputError(f"already recording to {self._recording.options.out}")
        frozen = frozen or (resume and RunFolder(out).settings.frozen)
        if (plan := self._plan) is not None:
            if (pace, stride, walkers) != (None, None, None):
                raise InputError(f"pace, stride and walkers: set them in {plan.path}, not here")
            is_empty = self.metad is None or self.metad.revision == self._first_revision
            if frozen and is_empty and not (resume or start_from):
                raise InputError("frozen: expected a bias to hold, found none; add start_from")
            schedule, walkers = replace(plan.schedule, frozen=frozen), plan.walkers
        elif pace is None:
            raise InputError("pace: a TTMetadynamics needs the steps between hills, found none")
        else:
            schedule = Schedule(pace, stride, frozen=frozen)
        count = 1 if walkers is None else whole_number(walkers, "walkers", 1, MAX_WALKERS)
        self._recording = Recording(
            self.engine, RunOptions(out, schedule, count, resume, start_from)
        )
        return self._recording


def _check_bare_numbers(config: Config, engine_units: Units) -> None:
    """LAMMPS's `real` and `metal` agree on the angstrom, but not on an energy."""
    if config.units is not None:
        return
    advice = 'give its unit, or put units = "metal" (eV) or "real" (kcal/mol) at the top'
    if key := config.bare_numbers.get("energy"):
        raise InputError(
            f"{config.path}: {key}: found an energy without a unit, which only a LAMMPS script "
            f"would supply; {advice}"
        )
    if (key := config.bare_numbers.get("length")) and engine_units.length != "angstrom":
        warn(
            f"{config.path}: {key}: a length without a unit is in angstrom, as in every engine, "
            f"and not in {engine_units.length}; {advice}"
        )
