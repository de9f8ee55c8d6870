"""Geometry in periodic boxes.

A box is (..., 3, 3), a lattice vector in each row, or (3), the edges of a rectangular one.
A row of zeros is a direction that is not periodic.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .shortcuts import is_scripting, surely_all, unused

# A box that several CVs are measuring in, followed by its `_image_tables` once one needs them.
_SHARED: ContextVar[list[Tensor] | None] = ContextVar("shared_box", default=None)


def as_lattice(box: Tensor, like: Tensor) -> Tensor:
    if box.dim() == 1 and box.shape[0] == 3:
        box = torch.diag(box)
    if box.dim() < 2 or box.shape[-1] != 3 or box.shape[-2] != 3:
        raise ValueError(f"box: expected shape (3,) or (..., 3, 3), got {list(box.shape)}")
    if box.device != like.device:
        raise ValueError(f"box: expected device {like.device}, got {box.device}")
    return box.to(like.dtype)


def is_rectangular(box: Tensor) -> bool:
    """Whether the box is surely diagonal."""
    lattice = box.detach()
    return box.is_cpu and surely_all(lattice == torch.diag_embed(lattice.diagonal(0, -2, -1)))


def rectangular_cells(vectors: Tensor, box: Tensor) -> Tensor:
    """The nearest whole number of each edge in (..., n, 3)."""
    edges = box.detach().diagonal(0, -2, -1).unsqueeze(-2)
    return torch.round(vectors.detach() * edges.reciprocal().masked_fill(edges == 0, 0.0))


def cofactors(matrix: Tensor) -> Tensor:
    return torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))


def _inverse(matrix: Tensor) -> Tensor:
    """In closed form, which never waits for a GPU."""
    normals = cofactors(matrix)
    return (normals / (normals * matrix).sum(-1, keepdim=True)).transpose(-1, -2)


def _open_axes(box: Tensor) -> Tensor:
    return torch.diag_embed((box == 0).all(-1).to(box.dtype))


def pseudo_inverse(box: Tensor) -> Tensor:
    """Maps vectors to counts of lattice vectors, ignoring what is normal to all of those."""
    columns = box.transpose(-1, -2)
    return columns @ _inverse(box @ columns + _open_axes(box))


def inverse_lattice(box: Tensor) -> Tensor:
    """Maps points to counts of lattice vectors, with an open row k along Cartesian axis k.

    Where that axis lies close to the periodic rows, the open direction is their normal.
    """
    open_axes = _open_axes(box)
    filled, metric = box + open_axes, box @ box.transpose(-1, -2) + open_axes
    volume = (cofactors(filled) * filled).sum(-1, keepdim=True)[..., :1, :]
    upright_square = (cofactors(metric) * metric).sum(-1, keepdim=True)[..., :1, :]
    is_upright = volume * volume > 0.01 * upright_square
    return torch.where(is_upright, _inverse(filled), pseudo_inverse(box))


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows[..., :3], dim=-1)


def _along_first(rows: Tensor) -> Tensor:
    """(..., n, 3) -> (..., n - 1, 1): how many of the first row each other one holds."""
    overlaps = rows @ rows[..., :1, :].transpose(-1, -2)
    return (overlaps[..., 1:, :] / overlaps[..., :1, :]).nan_to_num(0.0)


def _neighbour_cells(like: Tensor) -> Tensor:
    """(27, 3): the cell itself first, and its eight neighbours in a plane next."""
    steps = torch.arange(-1, 2, dtype=like.dtype, device=like.device).roll(-1)
    return torch.stack(torch.meshgrid(steps, steps, steps, indexing="ij"), dim=-1).view(27, 3)


def reduced_lattice(box: Tensor, cells: Tensor | None = None) -> Tensor:
    """The same lattice from its shortest vectors (Minkowski's basis), by greedy reduction."""
    lattice = box.detach()
    if cells is None:
        cells = _neighbour_cells(box)
    # Beside each vector, how many of each given one it is made of.
    rows = torch.cat([lattice, torch.diag_embed(lattice.any(-1).to(box.dtype))], dim=-1)
    # Each round is a step of Euclid's algorithm; the cells of engines need one to three.
    can_look = box.is_cpu and surely_all(lattice.isfinite())
    for k in range(32 if can_look else 4):
        before, order = _lengths(rows).sort(-1)
        rows = rows.gather(-2, order.unsqueeze(-1).expand_as(rows))
        a, others = rows[..., :1, :], rows[..., 1:, :]
        along = _along_first(rows[..., :3])
        count = _along_first(torch.addcmul(others, along, a, value=-1)[..., :3]).round()
        b = torch.addcmul(others[..., :1, :], along[..., :1, :].round(), a, value=-1)
        c = torch.addcmul(others[..., 1:, :], count, others[..., :1, :], value=-1)
        rest = torch.addcmul(along[..., 1:, :], count, along[..., :1, :], value=-1)
        c = torch.addcmul(c, rest.round(), a, value=-1)
        if can_look or k == 3:  # dear, and only the last round needs it
            choices = c + cells[:9, 1:] @ torch.cat([a, b], dim=-2)
            c = choices.gather(-2, _lengths(choices).argmin(-1)[..., None, None].expand_as(a))
        rows = torch.cat([a, b, c], dim=-2)
        if can_look and surely_all((_lengths(rows) - before).abs() <= 5e-7 * before):
            break
    return rows[..., 3:] @ box


def _image_tables(box: Tensor) -> list[Tensor]:
    """A reduced basis, its inverse, its neighbour cells, their shifts, and half their squares."""
    cells = _neighbour_cells(box)
    basis = reduced_lattice(box, cells)
    shifts = (cells @ basis.detach()).transpose(-1, -2)
    half_squares = shifts.square().sum(-2, keepdim=True) / 2
    return [basis, pseudo_inverse(basis.detach()), cells, shifts, half_squares]


@contextmanager
def reducing_once(box: Tensor) -> Iterator[None]:
    """While open, minimum images in this very tensor share one reduction."""
    token = _SHARED.set([box])
    try:
        yield
    finally:
        _SHARED.reset(token)


@unused
def _shared_tables(box: Tensor) -> list[Tensor]:
    shared = None if torch.compiler.is_dynamo_compiling() else _SHARED.get()
    if shared is None or shared[0] is not box or box.requires_grad > torch.is_grad_enabled():
        return _image_tables(box)
    if len(shared) == 1:
        shared += _image_tables(box)
    return shared[1:]


def minimum_image(vectors: Tensor, box: Tensor | None) -> Tensor:
    """The shortest image of each of (..., n, 3)."""
    if box is None:
        return vectors
    if is_rectangular(box):
        return vectors - rectangular_cells(vectors, box) @ box
    if box.is_cpu:
        inverse = pseudo_inverse(box.detach())
        rounded = vectors - torch.round(vectors.detach() @ inverse) @ box
        # Rounding is exact within half the box's least width.
        steepest = inverse.square().sum(-2).amax(-1, keepdim=True)
        if surely_all(4 * steepest * rounded.detach().square().sum(-1) < 1):
            return rounded
    # In a reduced basis, and only there, rounding misses by one cell at most.
    if is_scripting():  # noqa: SIM108  TorchScript skips a branch, but not half an expression
        tables = _image_tables(box)
    else:
        tables = _shared_tables(box)
    basis, inverse, neighbours, shifts, half_squares = tables
    cells = torch.round(vectors.detach() @ inverse)
    growth = half_squares - (vectors.detach() - cells @ basis.detach()) @ shifts
    best = neighbours.index_select(0, growth.argmin(-1).flatten()).view_as(cells)
    return vectors - (cells + best) @ basis


def is_clear(links: Tensor, box: Tensor, margin: float = 1.1) -> Tensor:
    """(..., n): whether each link would be its own minimum image if `margin` times as long."""
    longer = margin * links.detach()
    return (minimum_image(longer, box) == longer).all(-1)


def make_whole(points: Tensor, box: Tensor | None) -> Tensor:
    """Move each of (..., n, 3) to the image nearest the point before it."""
    if box is None:
        return points
    first = points[..., :1, :]
    links = minimum_image(points[..., 1:, :] - points[..., :-1, :], box)
    return torch.cat([first, first + links.cumsum(-2)], dim=-2)
