"""Making sure that autograd gives a torch potential's real forces."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from .finite_differences import ADVICE, disputed_slopes, steady_slope

# Positions (batch, ...) -> energies (batch).
Potential = Callable[[Tensor], Tensor]

_STEPS = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
_JITTER = 1e-2  # walkers often start where the force is zero
_TOLERANCE = 0.05


def check_potential(potential: Potential, positions: Tensor) -> None:
    """Refuse a potential that changes but exerts no force, and warn if its force is another.

    A flat potential passes. Neither the positions nor torch's random numbers are disturbed.
    """
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2, *positions.shape, generator=generator, device="cpu").to(positions)
    near, direction = positions.detach() + _JITTER * noise[0], noise[1]

    def along(shift: float) -> np.ndarray:
        # With a graph, since a potential may differentiate inside.
        energies = potential((near + shift * direction).requires_grad_())
        return np.array([[energies.detach().double().sum().item()]])

    devices = [] if positions.device.type == "cpu" else [positions.device]
    kind = positions.device.type if devices else "cuda"
    with torch.random.fork_rng(devices, device_type=kind), torch.enable_grad():
        leaf = near.clone().requires_grad_()
        total, gradient = potential(leaf).sum(), torch.zeros_like(leaf)
        if total.requires_grad:
            [gradient] = torch.autograd.grad(total, leaf, materialize_grads=True)
        claimed, usual = float((gradient * direction).sum()), float((gradient * direction).norm())
        for _, slopes in disputed_slopes(along, np.array([[claimed]]), usual, _STEPS, _TOLERANCE):
            steady, longest = steady_slope(slopes, _TOLERANCE), slopes[0, 0]
            if usual == 0 and longest == 0:
                return
            if steady and usual == 0:
                raise InputError(
                    "potential: its energy changes with the positions but has no gradient in them, "
                    f"so it would exert no force; {ADVICE}"
                )
            if steady or (usual == 0 and np.isfinite(longest)):
                warn(
                    f"potential: its gradient gives a slope of {claimed:.3g} where finite "
                    f"differences give {steady or longest:.3g}, so the walkers sample another "
                    f"energy; {ADVICE}"
                )
