"""Langevin dynamics of many walkers as one tensor, under one bias."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import Variable, check_floating
from ..errors import InputError, RunError, positive_number, whole_number
from ..io.files import PathLike
from ..kernels.compiled_bias import CompiledBias
from ..metadynamics import TTMetadynamics
from .recorder import RunRecorder, Schedule


class _Forces:
    """The total force on a batch. On a CPU the compiled kernel gives the bias's slope."""

    def __init__(self, metad: TTMetadynamics, potential: Callable[[Tensor], Tensor]) -> None:
        self._metad, self._potential = metad, potential
        self._width = len(metad.all_axes)
        self._are_values = all(isinstance(cv, Variable) for cv in metad.all_cvs)
        on_cpu = metad.version.device.type == "cpu"
        self._kernel = CompiledBias(metad.bias, metad.walls, self._width) if on_cpu else None

    def refresh(self) -> None:
        if self._kernel is not None:
            self._kernel.refresh()

    def _values(self, positions: Tensor) -> Tensor:
        if not self._are_values:
            return torch.cat([self._metad.cvs(positions), self._metad.logged(positions)], dim=-1)
        if positions.shape[1:] != (self._width,):
            raise InputError(
                f"positions: expected shape (walkers, {self._width}), a column for each Variable, "
                f"got {list(positions.shape)}"
            )
        return positions

    @torch.enable_grad()
    def __call__(self, positions: Tensor) -> Tensor:
        positions = positions.detach().requires_grad_()
        values, potential = self._values(positions), self._potential(positions)
        if potential.shape != positions.shape[:1]:
            raise InputError(
                f"potential: expected energies of shape [{len(positions)}], "
                f"got {list(potential.shape)}"
            )
        if self._kernel is None:
            bias = self._metad.bias(values[:, : self._metad.bias.dimension])
            objective = energy = bias + self._metad.walls(values)
            self._state = [values.detach(), bias.detach(), energy.detach()]
        else:
            slopes, *energies = self._kernel(values.detach().numpy())
            objective = values * torch.from_numpy(slopes)
            self._state = [values.detach(), *map(torch.from_numpy, energies)]
        return -torch.autograd.grad(potential.sum() + objective.sum(), positions)[0]

    def state(self, step: int) -> list[np.ndarray]:
        """Values, bias and energy on the host."""
        state = [tensor.double().cpu().numpy().copy() for tensor in self._state]
        if not all(np.isfinite(array).all() for array in state):
            raise RunError(f"step {step}: a walker is at NaN or infinity; lower the timestep")
        for column, axis in zip(state[0].T, self._metad.all_axes, strict=True):
            if axis.periodic:
                column[:] = (column - axis.lower) % axis.span + axis.lower
        return state


def run_langevin(
    metad: TTMetadynamics,
    potential: Callable[[Tensor], Tensor],
    positions: Tensor,
    out: PathLike,
    *,
    steps: int,
    timestep: float,
    pace: int,
    stride: int | None = None,
    friction: float = 1.0,
    mass: float | Tensor = 1.0,
    seed: int = 0,
    frozen: bool = False,
    observer: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """Move the walkers by BAOAB at `metad.kT`, write a run folder, and return the last positions.

    `positions` is (walkers, n_atoms, 3), or (walkers, CVs) if the CVs are Variables, and
    `potential` maps it to (walkers). Each walker adds a hill every `pace` steps.
    `observer` gets the positions of each COLVAR row, every `stride` steps from step 0.
    """
    whole_number(steps, "steps", 0)
    timestep = positive_number(timestep, "timestep")
    kept = math.exp(-positive_number(friction, "friction") * timestep)
    check_floating(positions, "positions")
    if positions.dim() < 2 or positions.device != metad.version.device:
        raise InputError(
            f"positions: expected (walkers, ...) on {metad.version.device}, "
            f"got {list(positions.shape)} on {positions.device}"
        )
    x = positions.detach().clone()
    masses = torch.as_tensor(mass).to(x)
    if not (masses > 0).all():
        raise InputError(f"mass: expected numbers above 0, found {mass}")
    generator = torch.Generator(x.device).manual_seed(seed)

    def thermal_velocities() -> Tensor:
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        return noise * (metad.kT / masses).sqrt()

    forces = _Forces(metad, potential)
    force, velocity = forces(x), thermal_velocities()
    schedule = Schedule(pace, stride, frozen=frozen)
    with RunRecorder(metad, out, schedule, "langevin", batch=len(x), time_unit="time") as recorder:
        recorder.begin(0, timestep, *forces.state(0))
        if observer is not None:
            observer(x)
        for step in range(1, steps + 1):
            velocity = velocity + force * (timestep / 2 / masses)
            stirred = kept * velocity + math.sqrt(1 - kept**2) * thermal_velocities()
            x = x + (velocity + stirred) * (timestep / 2)
            force = forces(x)
            velocity = stirred + force * (timestep / 2 / masses)
            if step < recorder.next_event and step < steps:
                continue
            if recorder.advance(step, timestep, *forces.state(step)):
                forces.refresh()
            if observer is not None and step % recorder.settings.stride == 0:
                observer(x)
    return x
