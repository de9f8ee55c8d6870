"""The bias that a user gives an engine: a TTMetadynamics, or a config file."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ..checks.structure import check_structure
from ..checks.temperature import TemperatureCheck
from ..config.cv_tables import Masses
from ..config.reading import Config
from ..config.structures import StructureFile
from ..config.system import SystemAtoms
from ..errors import InputError, warn
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..schema import DEFAULT_PACE
from ..units import Units
from .findings import Findings
from .schedule import Schedule

_CONFIG_UNITS = Units("eV", "angstrom")  # of a config that names none


class _ConfigPlan(NamedTuple):
    """What a config says of the run, beside the bias."""

    path: Path
    schedule: Schedule
    walkers: int


class BiasSource:
    """What the user gave an engine that counts in `units`. It outlives a run.

    A bias whose units have no names takes the engine's. A config has the same units in every
    engine, and becomes a bias once `build` is told the system. A LAMMPS script names its units
    late, so there `units` is None until then. With `learns` false a config needs no hills.
    """

    def __init__(
        self,
        given: TTMetadynamics | PathLike,
        engine: str,
        units: Units | None = None,
        learns: bool = True,
    ) -> None:
        self.engine, self.units = engine, units or Units()
        self.findings = Findings()  # of the present run
        self.recording_to: PathLike | None = None
        self.metad: TTMetadynamics | None = None
        self._plan: _ConfigPlan | None = None
        self.config: Config | None = None
        self._structure_files: list[StructureFile] = []
        self._n_atoms: int | None = None  # of the system that the config's atoms were chosen from
        self._first_revision: int | None = None
        if isinstance(given, TTMetadynamics):
            self.metad = given
        elif isinstance(given, str | os.PathLike):
            config = self.config = Config(given, learns)
            if units is not None:
                _check_bare_numbers(config, units)
                if config.potential is not None and {"charge", "spin"} & set(
                    config.potential.content
                ):
                    warn(
                        f"{config.path}: [potential] is for LAMMPS, so {engine} does not get its "
                        "charge and spin; set them on the system itself"
                    )
            schedule = Schedule(config.pace, config.stride, config.freeze_at)
            self._plan = _ConfigPlan(config.path, schedule, config.walkers)
        else:
            raise InputError(
                "metad: expected a TTMetadynamics or the path of a config, "
                f"found {type(given).__name__}"
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy is not being recorded, and reads a config that it still needs again."""
        return vars(self) | {"findings": None, "config": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, findings=Findings(), recording_to=None, config=None)

    @property
    def is_empty_config(self) -> bool:
        is_new = self.metad is None or self.metad.revision == self._first_revision
        return self.config is not None and self.config.learns and is_new

    def is_from(self, given: object) -> bool:
        if self._plan is not None and isinstance(given, str | os.PathLike):
            return self._plan.path.resolve() == Path(given).resolve()
        return given is self.metad

    def build(
        self,
        n_atoms: int,
        describe: Callable[[], SystemAtoms | Masses],
        boltzmann: float | None = None,
    ) -> TTMetadynamics:
        """The bias, which is made only once. Only a config has use for `describe`.

        boltzmann: of an engine that has its own, in whose units a config is then read.
        """
        plan = self._plan
        if self.metad is None:
            assert plan is not None
            config = self.config or Config(plan.path)
            units = self.units if boltzmann else config.units or _CONFIG_UNITS
            self.metad = config.build(units, boltzmann or units.boltzmann(), describe())
            self._n_atoms, self._first_revision = n_atoms, self.metad.revision
            self._structure_files = config.structure_files
        if plan is not None and n_atoms != self._n_atoms:
            raise InputError(
                f"{plan.path}: its atoms were chosen from a system of {self._n_atoms}, "
                f"but this one has {n_atoms}; expected a new bias for a new system"
            )
        self.metad.units = self.metad.units.or_else(self.units)
        return self.metad

    def check_structure(self, describe: Callable[[], SystemAtoms]) -> None:
        """Hold a config's structure files against the atoms that the engine runs."""
        for file in self._structure_files:
            check_structure(file, describe())

    def check_is_alone(self, acting: Iterable[TTMetadynamics | None], remedy: str) -> None:
        """Object to other biases that act on the system, since no weights will undo them."""
        others = [metad for metad in acting if metad is not None]
        if any(metad is self.metad for metad in others):
            raise InputError(f"this bias would act twice on the system; {remedy}")
        for metad in others:
            if metad.last_folder is not None:
                raise InputError(
                    f"the bias that was recorded to {metad.last_folder} still acts on this system, "
                    f"and would falsify the free energies; {remedy}, or add load(that folder) if "
                    "it is meant to stay"
                )
            if metad.revision or metad.walls.settings:
                warn(
                    "a second bias acts on this system and is not recorded, so the free energies "
                    f"include it; unless that is meant, {remedy}"
                )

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

    def schedule(
        self, pace: int | None, stride: int | None, walkers: int | None
    ) -> tuple[Schedule, int]:
        """The schedule and the number of walkers: a config's, or else those given."""
        if (plan := self._plan) is not None:
            if (pace, stride, walkers) != (None, None, None):
                raise InputError(
                    f"pace, stride and walkers: with a config file, set them in {plan.path}"
                )
            return plan.schedule, plan.walkers
        if pace is None and self.metad is not None and self.metad.bias.learning_terms():
            raise InputError("pace: a TTMetadynamics needs the steps between hills, found none")
        schedule = Schedule(DEFAULT_PACE if pace is None else pace, stride)
        return schedule, 1 if walkers is None else walkers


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
