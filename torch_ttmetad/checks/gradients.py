"""A CV's gradients from autograd, held against finite differences."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ..cvs.base import CollectiveVariable
from ..errors import InputError, library_message, warn
from ..geometry.periodic import minimum_image

# In units of the atoms' spacing. float32 needs the long steps, and a sharp function the short.
_STEPS = (3e-3, 1e-3, 1e-2, 3e-4, 1e-4, 1e-5, 1e-6)
_JITTER = 0.02  # a perfect lattice lies on the kinks and the flat spots of many CVs
_TOLERANCE = 0.02
_ADVICE = "compute it in torch throughout, without detach(), item(), no_grad() or NumPy"


def check_gradients(
    cv: CollectiveVariable, positions: Tensor, box: Tensor | None, acting: Collection[str] | None
) -> None:
    """Refuse a CV whose `acting` values change, near here, otherwise than autograd says."""
    idle = torch.tensor([acting is not None and axis.name not in acting for axis in cv.axes])
    generator = torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    spacing = _spacing(cv.select(positions), box)
    near = positions + _JITTER * spacing * noise(positions)
    moves = [spacing * noise(near) for _ in range(2)]
    has_path = _compare(cv, "positions", lambda moved: cv(moved, box), near, moves, idle)
    if box is not None:
        strains = [box @ noise(box) * (spacing / box.abs().max()) for _ in range(2)]
        has_path |= _compare(cv, "box", lambda strained: cv(near, strained), box, strains, idle)
    if not has_path:  # finite differences cannot tell where the CV happens to be flat
        raise InputError(f"CV '{cv.name}' has no gradient in the positions; {_ADVICE}")


def check_input_gradients(
    cv: CollectiveVariable, function: Callable[[Tensor], Tensor], inputs: Tensor
) -> None:
    """The same for a CV of other CVs. `function` maps (1, inputs) to (1, outputs)."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, *inputs.shape, generator=generator, dtype=inputs.dtype, device="cpu")
    jitter, *moves = noise.to(inputs) * inputs.abs().clamp(min=0.1)
    idle = torch.zeros(len(cv.axes), dtype=torch.bool)
    if not _compare(cv, "inputs", lambda x: function(x)[0], inputs + _JITTER * jitter, moves, idle):
        raise InputError(f"CV '{cv.name}' has no gradient in its inputs; {_ADVICE}")


def _spacing(points: Tensor, box: Tensor | None) -> float:
    lengths = minimum_image(points.diff(dim=0), box).norm(dim=-1)
    lengths = lengths[lengths > 0]
    return float(lengths.min().clamp(min=0.1 * lengths.median())) if len(lengths) else 1.0


def _compare(
    cv: CollectiveVariable,
    what: str,
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    directions: list[Tensor],
    idle: Tensor,
) -> bool:
    """Returns whether autograd has any path from `start` to the values."""
    rows = _gradients(cv, what, function, start)
    gradients = torch.stack([torch.zeros_like(start) if row is None else row for row in rows])
    for direction in directions:
        claimed = (gradients * direction).sum([-2, -1])
        # Along a random direction the slope may be small by chance; its usual size is not.
        usual = (gradients * direction).flatten(1).norm(dim=1)
        # The run stops on what is not finite, with a message of its own.
        agrees = ~claimed.isfinite() | idle.to(start.device)
        slopes: dict[float, Tensor] = {}
        for step in _STEPS:
            with torch.no_grad():
                rise = function(start + step * direction) - function(start - step * direction)
            slope = slopes[step] = rise / (2 * step)
            close = (slope - claimed).abs() <= _TOLERANCE * torch.maximum(claimed.abs(), usual)
            agrees |= close & (rise != 0)
            if agrees.all():
                break
        else:
            by_step = torch.stack([slopes[step] for step in sorted(slopes, reverse=True)], dim=1)
            for k in torch.nonzero(~agrees).flatten().tolist():
                _judge(cv.axes[k].name, what, float(claimed[k]), by_step[k], cv.axes[k].span)
    return any(row is not None for row in rows)


def _gradients(
    cv: CollectiveVariable, what: str, function: Callable[[Tensor], Tensor], start: Tensor
) -> list[Tensor | None]:
    """For each output; None where autograd finds no path."""
    leaf = start.clone().requires_grad_()
    try:
        with torch.enable_grad():
            values = function(leaf)
            if values.shape != (len(cv.axes),):
                raise InputError(
                    f"CV '{cv.name}': expected measure() to map (..., atoms, 3) to "
                    f"(..., {len(cv.axes)}), found shape {tuple(values.shape)} for one set of atoms"
                )
            if not values.requires_grad:
                return [None] * len(values)
            return [
                torch.autograd.grad(value, leaf, retain_graph=True, allow_unused=True)[0]
                for value in values
            ]
    except (RuntimeError, torch.jit.Error) as error:
        reason = library_message(error)
        raise InputError(
            f"CV '{cv.name}': expected a value and its gradient in the {what}, got: {reason}"
        ) from None


def _judge(name: str, what: str, claimed: float, slopes: Tensor, span: float) -> None:
    """`slopes` are finite differences from the longest step to the shortest; none is `claimed`."""
    negligible = 1e-7 * min(span, 1.0)
    if abs(claimed) < negligible and slopes[0].abs() < negligible:
        return
    steady = (slopes.diff().abs() < _TOLERANCE * slopes[1:].abs()).nonzero().flatten()
    if len(steady):
        found = "no gradient" if claimed == 0 else "a wrong gradient"
        harm = "pressure" if what == "box" else "forces"
        raise InputError(
            f"CV '{name}' has {found} in the {what}, which would falsify the {harm}: autograd "
            f"gives a slope of {claimed:.3g}, finite differences {slopes[steady[0]]:.3g}; {_ADVICE}"
        )
    # Rounding can hide a slope, or fake a small one, but not at the longest step.
    if abs(slopes[0] - claimed) > 1e-3 * min(span, 1.0):
        warn(
            f"CV '{name}': finite differences cannot confirm its gradient in the {what}; "
            "expected a smooth function that gives the same value each time (call eval())"
        )
