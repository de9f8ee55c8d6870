"""A CV's gradients from autograd, held against finite differences."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import Axis, CollectiveVariable
from ..errors import InputError, library_message, warn
from ..geometry.periodic import minimum_image
from .finite_differences import ADVICE, disputed_slopes, steady_slope

_STEPS = (3e-3, 1e-3, 1e-2, 3e-4, 1e-4, 1e-5, 1e-6)  # in units of the atoms' spacing
_JITTER = 0.02  # a perfect lattice lies on the kinks and the flat spots of many CVs
_TOLERANCE = 0.02


def check_gradients(
    cv: CollectiveVariable, positions: Tensor, box: Tensor | None, acting: Collection[str] | None
) -> None:
    """Refuse a CV whose `acting` values change, near here, otherwise than autograd says."""
    generator = torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    lengths = minimum_image(cv.select(positions).diff(dim=0), box).norm(dim=-1)
    lengths = lengths[lengths > 0]
    spacing = float(lengths.min().clamp(min=0.1 * lengths.median())) if len(lengths) else 1.0
    near = positions + _JITTER * spacing * noise(positions)
    moves = [spacing * noise(near) for _ in range(2)]
    has_path = _compare(cv, "positions", lambda moved: cv(moved, box), near, moves, acting)
    if box is not None:
        strains = [box @ noise(box) * (spacing / box.abs().max()) for _ in range(2)]
        has_path |= _compare(cv, "box", lambda strained: cv(near, strained), box, strains, acting)
    if not has_path:  # finite differences cannot tell where the CV happens to be flat
        raise InputError(f"CV '{cv.name}' has no gradient in the positions; {ADVICE}")


def check_input_gradients(
    cv: CollectiveVariable, function: Callable[[Tensor], Tensor], inputs: Tensor
) -> None:
    """The same for a CV of other CVs. `function` maps (1, inputs) to (1, outputs)."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, *inputs.shape, generator=generator, dtype=inputs.dtype, device="cpu")
    jitter, *moves = noise.to(inputs) * inputs.abs().clamp(min=0.1)
    if not _compare(cv, "inputs", lambda x: function(x)[0], inputs + _JITTER * jitter, moves):
        raise InputError(f"CV '{cv.name}' has no gradient in its inputs; {ADVICE}")


def _compare(
    cv: CollectiveVariable,
    what: str,
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    directions: list[Tensor],
    acting: Collection[str] | None = None,
) -> bool:
    """Returns whether autograd has any path from `start` to the values."""
    leaf = start.clone().requires_grad_()
    try:
        with torch.enable_grad():
            values = function(leaf)
            if values.shape != (len(cv.axes),):
                raise InputError(
                    f"CV '{cv.name}': expected measure() to map (..., atoms, 3) to "
                    f"(..., {len(cv.axes)}), found shape {tuple(values.shape)} for one set of atoms"
                )
            rows = [
                torch.autograd.grad(value, leaf, retain_graph=True, allow_unused=True)[0]
                if values.requires_grad
                else None
                for value in values
            ]
    except (RuntimeError, torch.jit.Error) as error:
        reason = library_message(error)
        raise InputError(
            f"CV '{cv.name}': expected a value and its gradient in the {what}, got: {reason}"
        ) from None
    gradients = torch.stack([torch.zeros_like(start) if row is None else row for row in rows])

    @torch.no_grad()
    def along(direction: Tensor, shift: float) -> np.ndarray:
        return function(start + shift * direction).cpu().numpy()[:, None]

    for direction in directions:
        parts = (gradients * direction).flatten(1).detach().cpu().numpy()
        # Along a random direction the slope may be small by chance; its usual size is not.
        claimed, usual = parts.sum(1, keepdims=True), np.linalg.norm(parts, axis=1)
        moved = partial(along, direction)
        for k, slopes in disputed_slopes(moved, claimed, usual, _STEPS, _TOLERANCE):
            if acting is None or cv.axes[k].name in acting:
                _judge(cv.axes[k], what, claimed[k, 0], slopes)
    return any(row is not None for row in rows)


def _judge(axis: Axis, what: str, claimed: float, slopes: np.ndarray) -> None:
    """Refuse a gradient that these finite differences disprove, or warn that they cannot tell."""
    scale, longest = min(axis.span, 1.0), slopes[0, 0]
    if abs(claimed) < 1e-7 * scale and abs(longest) < 1e-7 * scale:
        return
    if steady := steady_slope(slopes, _TOLERANCE):
        found = "no gradient" if claimed == 0 else "a wrong gradient"
        harm = "pressure" if what == "box" else "forces"
        raise InputError(
            f"CV '{axis.name}' has {found} in the {what}, which would falsify the {harm}: autograd "
            f"gives a slope of {claimed:.3g}, finite differences {steady:.3g}; {ADVICE}"
        )
    # Rounding can hide a slope, or fake a small one, but not at the longest step.
    if abs(longest - claimed) > 1e-3 * scale:
        warn(
            f"CV '{axis.name}': finite differences cannot confirm its gradient in the {what}; "
            "expected a smooth function that gives the same value each time (call eval())"
        )
