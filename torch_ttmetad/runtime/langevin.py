"""Langevin dynamics of many walkers as one tensor, under one bias."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import check_floating
from ..errors import InputError, RunError, positive_number, warn, whole_number
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from .batch_forces import BatchForces, Evaluation
from .potential_check import check_potential
from .recorder import RunRecorder
from .schedule import Schedule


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

    Everything is in the units of `metad`, with time in length * sqrt(mass / energy).

    potential: maps positions to energies (walkers), differentiably in torch.
    positions: (walkers, atoms, 3), or (walkers, CVs) if the CVs are Variables.
    out: the run folder, which must be new or empty.
    pace, stride: steps between each walker's hills, and between COLVAR rows.
    friction: per unit of time.
    mass: a number, one for each atom or Variable, or a tensor that broadcasts to `positions`.
    frozen: the bias acts, but no hills fall.
    observer: gets the positions of each COLVAR row, every `stride` steps from step 0.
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
    masses = _checked_masses(mass, x)
    generator = torch.Generator(x.device).manual_seed(seed)

    def thermal_velocities() -> Tensor:
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        return noise * (metad.kT / masses).sqrt()

    forces = BatchForces.fastest(metad)
    forces.check_cvs(x)
    now, velocity = forces(x, potential=potential), thermal_velocities()
    check_potential(potential, x)
    schedule = Schedule(pace, stride, frozen=frozen)
    with RunRecorder(metad, out, schedule, "langevin", batch=len(x), time_unit="time") as recorder:
        recorder.begin(0, timestep, *_on_host(metad, now, 0))
        if observer is not None:
            observer(x)
        for step in range(1, steps + 1):
            velocity = velocity + now.forces * (timestep / 2 / masses)
            stirred = kept * velocity + math.sqrt(1 - kept**2) * thermal_velocities()
            x = x + (velocity + stirred) * (timestep / 2)
            now = forces(x, potential=potential)
            velocity = stirred + now.forces * (timestep / 2 / masses)
            if step < recorder.next_event and step < steps:
                continue
            recorder.advance(step, timestep, *_on_host(metad, now, step))
            if observer is not None and step % recorder.settings.stride == 0:
                observer(x)
    return x


def _checked_masses(mass: float | Tensor, positions: Tensor) -> Tensor:
    """Masses that broadcast to the positions."""
    masses = torch.as_tensor(mass).detach().to(positions)
    if not (masses > 0).all():
        raise InputError(f"mass: expected numbers above 0, found {mass}")
    given, count = list(masses.shape), positions.shape[1]
    if positions.dim() == 3 and given == [count]:
        masses = masses[:, None]
    elif positions.shape[2:] == (3,) and given == [3]:
        warn(f"mass: found 3 for {count} atoms, so they are taken as masses along x, y and z")
    sizes = zip(reversed(masses.shape), reversed(positions.shape), strict=False)
    if masses.dim() > positions.dim() or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise InputError(
            f"mass: expected one number, {count} of them, or a shape that broadcasts to "
            f"{list(positions.shape)}, found shape {given}"
        )
    return masses


def _on_host(metad: TTMetadynamics, now: Evaluation, step: int) -> list[Any]:
    """Values, with periodic ones wrapped into their bounds, bias, energy and the terms'."""
    state = [part.double().cpu().numpy().copy() for part in (now.values, now.bias, now.energy)]
    if not all(np.isfinite(array).all() for array in state):
        raise RunError(f"step {step}: a walker is at NaN or infinity; lower the timestep")
    for column, axis in zip(state[0].T, metad.all_axes, strict=True):
        if axis.periodic:
            column[:] = (column - axis.lower) % axis.span + axis.lower
    return [*state, None if now.term_energies is None else now.term_energies.cpu().numpy()]
