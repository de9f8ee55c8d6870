"""LAMMPS's thermostats and velocities, fed to the check of the temperature."""

import math
from collections.abc import Iterator

import numpy as np

from torch_ttmetad.checks.temperature import TemperatureCheck
from torch_ttmetad.lammps_interface import thermostats
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fix_list import FixList, family
from torch_ttmetad.lammps_interface.history import CommandHistory, Definition
from torch_ttmetad.run.processes import Processes

_COMPUTE = "ttmetad_temperature"
_SPARE_DEGREES = 10**9  # LAMMPS would stop at a negative count
_FEWEST_TO_DRIFT = 30  # degrees of freedom


def _is_among(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """np.isin, which takes as long as a step of a large system; mostly no value repeats."""
    repeats = not np.diff(np.sort(np.concatenate([values, others], axis=None))).all()
    return np.isin(values, others) if repeats else np.zeros(values.shape, bool)


class TemperatureWatch:
    """Every rank of a walker makes the same calls, and comes to the same findings."""

    def __init__(
        self,
        api: LammpsApi,
        processes: Processes,
        fixes: FixList,
        history: CommandHistory,
        kT: float,
        origin: str,
    ) -> None:
        self._api, self._processes, self._fixes, self._history = api, processes, fixes, history
        self._boltzmann = api.number("boltz")
        self._check = TemperatureCheck(kT / self._boltzmann, self._boltzmann, origin=origin)
        self.is_due = self._check.is_due
        self._last_velocities = np.zeros(0)

    def connect(self) -> None:
        """Only a compute knows how many degrees of freedom the constraints take."""
        if not self._api.has("compute", _COMPUTE):
            self._api.command(f"compute {_COMPUTE} all temp".encode())
            options = f"extra/dof {-_SPARE_DEGREES} dynamic/dof yes"
            self._api.command(f"compute_modify {_COMPUTE} {options}".encode())

    def check_thermostats(self) -> Iterator[str]:
        """Warns of set points by itself, and yields other doubts."""
        for fix in self._fixes:
            if family(fix.style, thermostats.SHOCKS):
                yield f"{fix} follows a shock, but free energies need a fixed temperature"
            if (noted := self._history.fixes.get(fix.name)) is None:
                continue
            self._check_set_points(noted, f"fix {fix.name}", thermostats.fix_set_points(noted))
            is_small = self._api.atom_count() < thermostats.SMALL_SYSTEM
            if is_small and thermostats.zeroes_random_force(noted):
                yield (
                    f"{noted.origin or fix}: 'zero yes' heats a small molecule of unequal masses; "
                    "leave it off, and use fix recenter"
                )
        if pair := self._history.pair_style:
            set_points = thermostats.pair_set_points(pair)
            # At 0 such a style is a conservative force, beside another thermostat.
            if any(map(self._history.number, set_points)):
                self._check_set_points(pair, f"pair_style {pair.style}", set_points)

    def _check_set_points(self, noted: Definition, what: str, words: list[str]) -> None:
        values = [value for value in map(self._history.number, words) if value is not None]
        self._check.check_set_point(f"{noted.origin}: {what}" if noted.origin else what, *values)

    def sample(self, step: int) -> None:
        kinetic, degrees, unsure = self._kinetic_energy() if self._is_thermal() else (0, 0, 0)
        self._check.sample(step, kinetic, degrees, unsure, self._half_kick())

    def check_unseen_chains(self, is_first_run: bool) -> None:
        """A Nose-Hoover chain that was defined before `attach` still shows its set point.

        Its vector holds each link's coordinate, and from the middle on their potential energies,
        which for all links but the first are kT times the coordinate.
        """
        # Later, the last fix may be another of the same name, and have no vector to ask for.
        for fix in list(self._fixes)[: None if is_first_run else -1]:
            if family(fix.style, ("nvt", "npt")) and fix.name not in self._history.fixes:
                vector = self._api.fix_vector(fix.name)
                if len(vector) >= 12 and vector[1:3].all():
                    first, second = vector[len(vector) // 2 :][1:3] / vector[1:3]
                    if math.isclose(first, second, rel_tol=1e-9):
                        self._check.check_set_point(f"fix {fix.name}", first / self._boltzmann)

    def _is_thermal(self) -> bool:
        pair = self._history.pair_style
        styles = [self._api.text("pair_style"), *(pair.arguments if pair else [])]
        has_shells = any("/cs/" in f"{style}/" for style in styles)
        return not (has_shells or self._fixes.of_family(thermostats.NON_THERMAL))

    def _half_kick(self) -> float:
        """The kinetic energy that half a step's forces add, unless constraints take some of it.

        A fix sees the velocities between two steps, which stiff bonds make hotter than the system.
        """
        api = self._api
        total = np.array([(api.vectors("f") ** 2 / api.local_masses()[:, None]).sum()])
        self._processes.sum_over_walker(total)
        return float(total[0]) * api.number("dt") ** 2 / (8 * api.number("mvv2e"))

    def _kinetic_energy(self) -> tuple[float, float, float]:
        """Of the atoms that move; their degrees of freedom; how many of those may be fixed."""
        api = self._api
        velocities, masses = api.vectors("v"), api.local_masses()[:, None]
        # Atoms that are frozen, or that nothing integrates, keep their velocities exactly.
        moves = (velocities != 0) & ~_is_among(velocities, self._last_velocities)
        self._last_velocities = velocities.copy()
        for driven in self._fixes.of_family(["move"]):
            moves[api.in_group(driven.group_bit)] = False
        momenta = masses * velocities
        doubled = momenta * velocities
        sums = np.array(
            [
                *(doubled.sum(), doubled[moves].sum(), moves.sum()),
                *(momenta * moves).sum(0),
                *(masses * moves).sum(0),
            ]
        )
        self._processes.sum_over_walker(sums)
        total, moving, degrees = sums[:3]
        if degrees >= _FEWEST_TO_DRIFT:  # a drift of the whole is no heat
            moving -= (sums[3:6] ** 2 / np.maximum(sums[6:], 1e-300)).sum()
        to_energy = api.number("mvv2e")
        components = api.setting("dimension") * api.atom_count()
        reported = api.compute_scalar(_COMPUTE) if api.has("compute", _COMPUTE) else 0.0
        if not 0 < reported < math.inf:
            return 0, 0, 0
        counted = total * to_energy / (self._boltzmann * reported) - _SPARE_DEGREES
        constraints = round(components - counted)
        if constraints and api.has_extended_particles():  # their spin is counted as constrained
            return 0, 0, 0
        if degrees == components:
            return moving * to_energy / 2, degrees - constraints, 0
        return moving * to_energy / 2, degrees, constraints  # some may bind frozen atoms
