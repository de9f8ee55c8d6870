"""Making sure that autograd gives a torch potential's real forces."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import InputError, warn

# Positions (batch, ...) -> energies (batch).
Potential = Callable[[Tensor], Tensor]

_STEPS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)  # float32 needs the long ones, a sharp well the short
_JITTER = 1e-2  # walkers often start where the force is zero
_TOLERANCE = 0.05
_ADVICE = "compute it in torch throughout, without detach(), item(), no_grad() or NumPy"


def check_potential(potential: Potential, positions: Tensor) -> None:
    """Refuse a potential that changes but exerts no force, and warn if its force is another.

    A flat potential passes. Neither the positions nor torch's random numbers are disturbed.
    """
    devices = [] if positions.device.type == "cpu" else [positions.device]
    kind = positions.device.type if devices else "cuda"
    with torch.random.fork_rng(devices, device_type=kind), torch.enable_grad():
        _check(potential, positions)


def _check(potential: Potential, positions: Tensor) -> None:
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2, *positions.shape, generator=generator, device="cpu").to(positions)
    near, direction = positions.detach() + _JITTER * noise[0], noise[1]

    def energies(shift: float) -> Tensor:
        # With a graph, since a potential may differentiate inside.
        return potential((near + shift * direction).requires_grad_()).detach().double()

    leaf = near.clone().requires_grad_()
    total, gradient = potential(leaf).sum(), torch.zeros_like(leaf)
    if total.requires_grad:
        [gradient] = torch.autograd.grad(total, leaf, materialize_grads=True)
    claimed, usual = float((gradient * direction).sum()), float((gradient * direction).norm())
    if not math.isfinite(claimed):
        return
    slopes = []
    for step in _STEPS:
        slopes.append(float((energies(step) - energies(-step)).sum()) / (2 * step))
        agrees = abs(slopes[-1] - claimed) <= _TOLERANCE * max(abs(claimed), usual)
        if agrees and (usual or step == _STEPS[0]):  # else rounding has only hidden the slope
            return
    steady = [b for a, b in itertools.pairwise(slopes) if abs(a - b) < _TOLERANCE * abs(b)]
    if steady and usual == 0:
        raise InputError(
            f"potential: its energy changes with the positions but has no gradient in them, so it "
            f"would exert no force; {_ADVICE}"
        )
    if steady or (usual == 0 and math.isfinite(slopes[0])):
        warn(
            f"potential: its gradient gives a slope of {claimed:.3g} where finite differences "
            f"give {(steady or slopes)[0]:.3g}, so the walkers sample another energy; {_ADVICE}"
        )
