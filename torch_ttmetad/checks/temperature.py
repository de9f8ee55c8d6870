"""Noticing, for every engine, that a system is at another temperature than the bias assumes."""

import math
import re
from collections import deque

import numpy as np

from ..errors import warn

_SET_POINT_TOLERANCE = 0.01
_KINETIC_TOLERANCE = 0.15  # long time steps and the work of the bias shift it by some percent
_CONSERVED_MOMENTA = 6  # linear and angular, which a thermostat may leave at zero
_WINDOW = 64  # samples; their spacing grows, so that they span the last two thirds of a run
_FEWEST_SAMPLES = 4
_CLOSEST_SAMPLES = 10  # steps
_FEWEST_STEPS = 400
_STEPS_TO_WARM_UP = 20_000
_STEPS_TO_COOL_DOWN = 1_000
_STEPS_TO_DECORRELATE = 5_000
_EVIDENCE = 8.0  # -ln of a bound on the chance that fluctuations explain a mean


class TemperatureCheck:
    """Holds thermostats and kinetic energies against the bias's temperature. Each warns once.

    temperature: the bias's, in the engine's unit.
    boltzmann: the engine's energy unit per unit of temperature.
    unit: follows temperatures in messages, such as " K".
    origin: what states the bias's temperature, such as "the config".
    """

    def __init__(
        self, temperature: float, boltzmann: float, unit: str = "", origin: str = "the config"
    ) -> None:
        self.temperature, self._boltzmann = temperature, boltzmann
        self._unit, self._origin = unit, origin
        self._warned_sources: set[str] = set()
        self._has_warned = False
        self._step: int | None = None
        self._elapsed = 0
        self._first_ratio = 0.0
        self._samples: deque[tuple[int, float, float]] = deque(maxlen=_WINDOW)

    def agrees(self, set_point: float) -> bool:
        return math.isclose(set_point, self.temperature, rel_tol=_SET_POINT_TOLERANCE)

    def check_set_point(self, source: str, *set_points: float) -> None:
        """Warn if the thermostat named `source` aims elsewhere. A ramp has two set points."""
        wrong = [value for value in set_points if not self.agrees(value)]
        if wrong and source not in self._warned_sources:
            self._warned_sources.add(source)
            self._warn(f"{source} holds the temperature at {wrong[0]:g}{self._unit}")

    def is_due(self, step: int) -> bool:
        """Whether `sample` has use for this step: every tenth at first, then ever more rarely."""
        if self._has_warned:
            return False
        spacing = max(_CLOSEST_SAMPLES, self._elapsed // _WINDOW)
        return self._step is None or not 0 <= step - self._step < spacing

    def sample(
        self, step: int, kinetic_energy: float, degrees: float, unsure: float = 0, kick: float = 0
    ) -> None:
        """Take the kinetic energy at a step of dynamics, and warn if it has settled far off.

        degrees: of freedom that share this energy: without frozen atoms and known constraints.
        unsure: how many more of them constraints may have taken. Conserved momenta are allowed for.
        kick: the most by which this energy exceeds the true one, if it is taken between two steps.
        """
        if not self.is_due(step):
            return
        if self._step is not None:
            self._elapsed += max(0, step - self._step)  # the counter may have been set back
        self._step = step
        ratio = 2 * kinetic_energy / (self._boltzmann * self.temperature * max(degrees, 1))
        if degrees < 1 or not 0 < ratio < math.inf:
            return
        if not self._samples and self._elapsed == 0:
            self._first_ratio = ratio
        self._samples.append((self._elapsed, ratio, ratio * kick / kinetic_energy))
        if self._elapsed < _FEWEST_STEPS:
            return
        recent = [sample for sample in self._samples if 3 * sample[0] >= self._elapsed]
        if len(recent) < _FEWEST_SAMPLES:
            return
        ratios, span = [sample[1] for sample in recent], self._elapsed - recent[0][0]
        mean = sum(ratios) / len(ratios)
        if mean > 1:
            mean = max(1, mean - sum(sample[2] for sample in recent) / len(recent))
        fewest_degrees = degrees - unsure - _CONSERVED_MOMENTA
        if not _is_beyond_chance(mean, degrees, fewest_degrees, span, len(ratios)):
            return
        if not (self._may_be_due_to_the_start(mean) or _is_approaching(np.array(ratios), span)):
            self._warn(
                f"the kinetic temperature averaged {mean * self.temperature:.3g}{self._unit} "
                f"over the {span} steps up to step {step}"
            )

    def _may_be_due_to_the_start(self, mean: float) -> bool:
        if mean > 1:
            return self._elapsed < _STEPS_TO_COOL_DOWN and mean < self._first_ratio
        # A start from a minimum gives half its kinetic energy to the potential.
        return self._elapsed < _STEPS_TO_WARM_UP and mean >= 0.4 * self._first_ratio

    def _warn(self, finding: str) -> None:
        self._has_warned = True
        warn(
            f"{finding}, but {self._origin} says {self.temperature:g}{self._unit}; "
            "free energies need the two to agree"
        )


def check_is_canonical(name: str) -> None:
    """For a ladder, whose weights rest on the fluctuations of the energy. `name` is a style's."""
    if re.search("berendsen|temp/rescale|verlet|^nve", name.lower()):
        warn(
            f"{name} does not give the energy its canonical fluctuations, so the ladder's weights "
            "are wrong; use Langevin, Nose-Hoover or stochastic rescaling"
        )


def _is_beyond_chance(mean: float, degrees: float, fewest: float, span: int, count: int) -> bool:
    """Whether a mean ratio of kinetic to expected temperature is too far from 1.

    With n degrees of freedom, a mean of canonical samples lies beyond r with a chance below
    exp(-n (r - 1 - ln r) / 2), however they are correlated. A weak thermostat's memory does not
    show in a short series, so independent samples are credited by the root of its length alone.
    """
    if mean < 1:
        if fewest < 1:
            return False
        mean, degrees = min(1.0, mean * degrees / fewest), fewest
    independent = min(count, math.sqrt(1 + span / _STEPS_TO_DECORRELATE))
    evidence = independent * degrees * (mean - 1 - math.log(mean)) / 2
    # The energy of a few atoms lingers far from its mean for longest.
    return abs(mean - 1) > _KINETIC_TOLERANCE and evidence > _EVIDENCE * (1 + 1 / degrees)


def _is_approaching(ratios: np.ndarray, span: int) -> bool:
    """Whether the gap to 1 may still be closing, given the scatter of the samples."""
    early, late = np.array_split(ratios - 1, 2)
    gap = abs(early.mean())
    closed = gap - late.mean() * np.sign(early.mean())
    error = math.sqrt(early.var(ddof=1) / len(early) + late.var(ddof=1) / len(late))
    crossed = early.mean() * late.mean() < 0
    least = min(0.1, span / 2 / _STEPS_TO_WARM_UP)  # what the slowest thermostat would close
    return bool(crossed or closed + error > least * gap)
