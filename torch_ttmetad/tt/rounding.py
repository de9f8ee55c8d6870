"""Choosing ranks from singular values."""

from collections.abc import Sequence

import torch
from torch import Tensor


def needed_rank(singular_values: Tensor, tolerance: float) -> int:
    """The least rank that drops at most `tolerance` of the squared singular values."""
    tiny = torch.finfo(singular_values.dtype)
    squares = (singular_values / singular_values[0].clamp(min=tiny.tiny)) ** 2
    tails = squares.flip(0).cumsum(0)
    rounding_noise = (32 * tiny.eps) ** 2
    return max(1, int((tails > max(tolerance, rounding_noise) * tails[-1]).sum()))


def round_train(
    cores: Sequence[Tensor], tolerance: float, cap: int
) -> tuple[list[Tensor], list[int]]:
    """Truncate a left-orthogonal train, which leaves it right-orthogonal.

    Also returns the rank that the tolerance asked for at each bond.
    """
    rounded = list(cores)
    needed = []
    for k in range(len(rounded) - 1, 0, -1):
        # A QR first makes the SVD square and small.
        orthogonal, triangle = torch.linalg.qr(rounded[k].flatten(1).T)
        left, values, right = torch.linalg.svd(triangle.T, full_matrices=False)
        needed.append(needed_rank(values, tolerance))
        rank = min(needed[-1], cap)
        rounded[k] = (right[:rank] @ orthogonal.T).unflatten(1, rounded[k].shape[1:])
        rounded[k - 1] = rounded[k - 1] @ (left[:, :rank] * values[:rank])
    return rounded, needed[::-1]
