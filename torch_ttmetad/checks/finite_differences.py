"""Slopes that a gradient claims, held against central differences."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

ADVICE = "compute it in torch throughout, without detach(), item(), no_grad() or NumPy"


def disputed_slopes(
    along: Callable[[float], np.ndarray],
    claimed: np.ndarray,
    least_scale: np.ndarray | float,
    steps: Sequence[float],
    tolerance: float,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each output that no step confirms, with its slopes (steps, directions), longest step first.

    `along(shift)` gives the values (outputs, directions) whose slopes at 0 are `claimed`. They may
    differ by `tolerance` of their size, or of `least_scale`. Several steps are tried in turn, since
    float32 needs a long one, and a sharp function a short one.
    """
    allowed = tolerance * np.maximum(np.linalg.norm(claimed, axis=1), least_scale)
    # The run stops on what is not finite, with a message of its own.
    is_settled = ~np.isfinite(claimed).all(1)
    slopes = {}
    for step in steps:
        ahead, behind = along(step), along(-step)
        with np.errstate(invalid="ignore", over="ignore"):
            slope = slopes[step] = (ahead - behind) / (2 * step)
            # A slope of exactly zero may only be rounding.
            is_settled |= (np.linalg.norm(slope - claimed, axis=1) <= allowed) & slope.any(1)
        if is_settled.all():
            return
    for output in np.flatnonzero(~is_settled).tolist():
        yield output, np.array([slopes[step][output] for step in sorted(steps, reverse=True)])


def steady_slope(slopes: np.ndarray, tolerance: float) -> float | None:
    """The first of (steps, 1) that the next shorter step bears out, if there is one."""
    with np.errstate(invalid="ignore"):
        steady = slopes[:-1][abs(np.diff(slopes, axis=0)) < tolerance * abs(slopes[1:])]
    return float(steady[0]) if len(steady) else None
