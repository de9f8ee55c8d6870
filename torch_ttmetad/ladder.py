"""A ladder of temperatures, which one walker climbs while its thermostat is left alone.

Scaling the potential U by l is heating from T to T / l. A walker samples the mixture of the rungs
l_j, each with the weight exp(f_j). That is the same as adding the energy

    W(U) = -kT ln sum_j exp(f_j - (l_j - 1) (U - U_0) / kT),

whose slope is the mean of l - 1 under p_j(U), the share of rung j in that sum.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .errors import InputError, positive_number, warn
from .tt.train import ResizableModule

_STATIONS = 3  # the coldest, the middle and the hottest temperature
_FEWEST_RUNGS, _MANY_RUNGS, _MOST_RUNGS = 6, 60, 1000
_END_SHARE = 4.0  # of the time, relative to an inner rung's
_GAIN = 3.0  # divided by the rounds so far


@dataclass(frozen=True, kw_only=True)
class Multithermal:
    """Settings of a ladder of temperatures, for slow motions that no CV sees.

    The walkers move up and down the ladder by scaling the potential. A run chooses the rungs and
    learns their weights.

    Args:
        max_kT: The thermal energy of the hottest rung, in the bias's energy unit.

    Examples:
        In a loop of your own, multiply the potential's forces by the scale, and give `deposit`
        the potential energy. The first depositions measure that energy at three temperatures:

        >>> import torch
        >>> from torch_ttmetad import Multithermal, TTMetadynamics, Variable
        >>> x, ladder = Variable("x", bounds=(-1, 1)), Multithermal(max_kT=4.0)
        >>> metad = TTMetadynamics([x], 0.1, 0.5, bias_factor=8, kT=1.0, multithermal=ladder)
        >>> potential, scales = torch.tensor([0.5]), []
        >>> for _ in range(24):
        ...     scales.append(metad.scale(potential).item())
        ...     metad.deposit(torch.zeros(1, 1), potential)
        >>> scales[::8]
        [1.0, 0.5, 0.25]
    """

    max_kT: float


class Ladder(ResizableModule):
    """Potential energies (...) -> W (...). It learns from the walkers' energies, in rounds.

    It begins with a survey, during which it has a single rung. That rung stands at each station
    in turn, and the mean energies there give the number of rungs and their first weights.
    """

    resizable = ("scales", "log_weights")
    scales: Tensor  # l_j, from cold to hot
    log_weights: Tensor  # f_j
    surveyed: Tensor  # (stations): mean energies, of which the first is U_0
    heat_capacity: Tensor  # in units of Boltzmann's constant; a guess, until it is measured
    rounds: Tensor  # so far, and at each station
    extent: Tensor  # the highest temperature over the lowest, which a stored state must share

    def __init__(self, settings: Multithermal, kT: float) -> None:
        super().__init__()
        if not isinstance(settings, Multithermal):
            raise InputError(f"multithermal: expected a Multithermal, found {settings!r}")
        self.kT, self.max_kT = kT, positive_number(settings.max_kT, "multithermal: max_kT")
        if self.max_kT <= kT:
            raise InputError(
                f"multithermal: max_kT: expected more than {kT:g}, found {self.max_kT:g}"
            )
        for name, values in {
            "scales": [1.0],
            "log_weights": [0.0],
            "surveyed": [0.0] * _STATIONS,
            "heat_capacity": 0.0,
            "extent": self.max_kT / kT,
        }.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))
        self.register_buffer("rounds", torch.tensor([0, 8]))

    def exponents(self, energy: Tensor) -> Tensor:
        reduced = (energy.to(self.scales.dtype) - self.surveyed[0]) / self.kT
        return self.log_weights - (self.scales - 1) * reduced.unsqueeze(-1)

    def forward(self, energy: Tensor) -> Tensor:
        return (-self.kT * self.exponents(energy).logsumexp(-1)).to(energy.dtype)

    def scale(self, energy: Tensor) -> Tensor:
        """1 + dW/dU, detached from autograd."""
        return (self.exponents(energy.detach()).softmax(-1) @ self.scales).to(energy.dtype)

    def mixture(self, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the host, where torch's overhead would tell: (n) -> W (n), p (n, rungs), l (rungs)."""
        scales, reference = _host(self.scales), _host(self.surveyed)[0]
        exponents = (
            _host(self.log_weights) - (scales - 1) * (energies[:, None] - reference) / self.kT
        )
        largest = exponents.max(1)
        terms = np.exp(exponents - largest[:, None])
        total = terms.sum(1)
        return -self.kT * (largest + np.log(total)), terms / total[:, None], scales

    def rounds_of_survey_left(self) -> int:
        done, at_each = self.rounds.tolist()
        return int(max(0, _STATIONS * at_each - done))

    def has_heated(self) -> bool:
        done, at_each = self.rounds.tolist()
        return bool(done >= at_each)

    def aims(self) -> np.ndarray:
        """The share of the time that each rung should get."""
        shares = np.ones(len(self.scales))
        shares[[0, -1]] = _END_SHARE
        return shares / shares.sum()

    def plan_survey(self, degrees: int, pace: int) -> None:
        """Fit its length to a system with these degrees of freedom, unless it has begun.

        A round trip takes a time in the square of the number of rungs, and the first weights must
        be better for more rungs. So the survey takes a fixed part of a round trip.
        """
        if self.rounds[0] > 0:
            return
        rungs = self._rungs(degrees / 2)
        self.heat_capacity = self.heat_capacity.new_tensor(degrees / 2)
        self.rounds = self.rounds.new_tensor([0, max(2, math.ceil(20 * rungs**2 / pace))])
        if rungs > _MANY_RUNGS:
            warn(
                f"multithermal: this system needs about {rungs} rungs, so one round trip may take "
                f"{500 * rungs**2:.0e} steps; lower max_temperature, or leave the ladder out",
                bears_on_results=False,
            )

    def _rungs(self, heat_capacity: float) -> int:
        """Enough for their energies to lie about one standard deviation apart."""
        needed = 1.1 * math.sqrt(heat_capacity) * math.log(self.max_kT / self.kT) + 1
        return min(max(math.ceil(needed), _FEWEST_RUNGS), _MOST_RUNGS)

    def learn(self, energies: np.ndarray) -> None:
        """Take one round's potential energies, one for each walker."""
        done, at_each = self.rounds.tolist()
        self._set(rounds=np.array([done + 1, at_each]))
        if done < _STATIONS * at_each:
            self._survey(done // at_each, done % at_each, at_each, float(energies.mean()))
            return
        # A rung that gets more than its share loses weight, by ever smaller steps.
        gain = _GAIN / (done - _STATIONS * at_each + _GAIN * len(self.scales))
        excess = self.mixture(energies)[1].mean(0) / self.aims() - 1
        self._set(log_weights=_host(self.log_weights) - gain * excess)

    def _survey(self, station: int, done: int, at_each: int, energy: float) -> None:
        means, settling = _host(self.surveyed).copy(), at_each // 2
        if done >= settling:
            means[station] += (energy - means[station]) / (done - settling + 1)
            self._set(surveyed=means)
        if done + 1 < at_each:
            return
        heats = np.geomspace(1, self.max_kT / self.kT, _STATIONS)  # T' / T
        if station + 1 < _STATIONS:
            self._set(scales=1 / heats[station + 1 : station + 2])
            return
        # Each rung gets its share if df/dl = <U - U_0> / kT, here a parabola in h = 1 / l.
        reduced = (means - means[0]) / self.kT
        a, b, c = np.polyfit(heats, reduced, 2)
        # A short survey lags behind the temperature, which understates the heat capacity.
        capacity = max(reduced[-1] / (heats[-1] - 1), float(self.heat_capacity) / 2)
        h = np.geomspace(1, heats[-1], self._rungs(capacity))
        self._set(scales=1 / h, heat_capacity=np.array(capacity))
        self._set(log_weights=np.log(self.aims()) + a * (1 - h) - b * np.log(h) + c * (1 / h - 1))

    def _set(self, **arrays: np.ndarray) -> None:
        """Not in place, so that a state dict stays as it was taken."""
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array).to(getattr(self, name)))

    def check_state(self, extent: Tensor | None) -> None:
        if extent is not None and not math.isclose(extent, self.max_kT / self.kT, rel_tol=1e-4):
            raise InputError(
                f"state: its ladder reaches {float(extent):.4g} times the temperature, "
                f"expected {self.max_kT / self.kT:.4g}"
            )


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64, copy=False)
