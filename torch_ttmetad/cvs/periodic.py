"""Geometry in periodic boxes.

A box is (..., 3, 3), a lattice vector in each row, or (3), the edges of a rectangular one.
A row of zeros is a direction that is not periodic.
"""

import torch
from torch import Tensor


def as_lattice(box: Tensor, like: Tensor) -> Tensor:
    if box.dim() == 1 and box.shape[0] == 3:
        box = torch.diag(box)
    if box.dim() < 2 or box.shape[-1] != 3 or box.shape[-2] != 3:
        raise ValueError(f"box: expected shape (3,) or (..., 3, 3), got {list(box.shape)}")
    if box.device != like.device:
        raise ValueError(f"box: expected device {like.device}, got {box.device}")
    return box.to(like.dtype)


def cofactors(matrix: Tensor) -> Tensor:
    return torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))


def inverse_lattice(box: Tensor) -> Tensor:
    """Maps vectors to counts of lattice vectors. In closed form, which never waits for a GPU."""
    is_open = (box == 0).all(-1, keepdim=True)
    filled = torch.where(is_open, torch.eye(3, dtype=box.dtype, device=box.device), box)
    normals = cofactors(filled)
    return (normals / (normals * filled).sum(-1, keepdim=True)).transpose(-1, -2)


def minimum_image(vectors: Tensor, box: Tensor | None) -> Tensor:
    """The shortest image of each of (..., n, 3)."""
    if box is None:
        return vectors
    lattice = box.detach()
    cells = torch.round(vectors.detach() @ inverse_lattice(lattice))
    # In a skewed box, rounding can miss by a cell.
    steps = torch.arange(-1, 2, dtype=box.dtype, device=box.device)
    neighbours = torch.cartesian_prod(steps, steps, steps)
    shifts = (neighbours @ lattice).transpose(-1, -2)
    rounded = vectors.detach() - cells @ lattice
    growth = (shifts * shifts).sum(-2, keepdim=True) - 2 * (rounded @ shifts)
    return vectors - (cells + neighbours[growth.argmin(-1)]) @ box


def make_whole(points: Tensor, box: Tensor | None) -> Tensor:
    """Move each of (..., n, 3) to the image nearest the point before it."""
    if box is None:
        return points
    first = points[..., :1, :]
    links = minimum_image(points[..., 1:, :] - points[..., :-1, :], box)
    return torch.cat([first, first + links.cumsum(-2)], dim=-2)
