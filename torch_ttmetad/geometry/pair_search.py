"""All pairs of points within a cutoff, periodic images included, at a cost linear in the points.

It is plain torch, so that an exported CV needs no extension in the program that loads it.
"""

import math

import torch
from torch import Tensor

from ..limits import MAX_NEIGHBOUR_PAIRS
from .periodic import is_rectangular, pseudo_inverse, reduced_lattice


def _check_count(count: float, frames: int, most: int = MAX_NEIGHBOUR_PAIRS) -> None:
    if count > float(most) * frames:
        raise ValueError(f"cutoff: expected at most {most} pairs of atoms, found more")


def _images(fractions: Tensor, reaches: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    """The images of points in a cell that lie within `reaches` of it: their rows and shifts.

    Both arguments are (points, 3), in lattice vectors; an open direction has a reach of zero.
    """
    farthest: list[float] = reaches.amax(0).double().tolist()
    x, y, z = farthest
    _check_count((1 + 2 * x) * (1 + 2 * y) * (1 + 2 * z) * fractions.shape[0], frames)
    most = [math.ceil(reach) for reach in farthest]
    is_kept = []
    for axis in range(3):
        steps = torch.arange(-most[axis], most[axis] + 1, device=fractions.device)
        off_centre = (fractions[:, axis, None] + steps - 0.5).abs()
        is_kept.append((steps == 0) | (off_centre < 0.5 + reaches[:, axis, None]))
    in_plane = is_kept[0][:, :, None] & is_kept[1][:, None]
    kept = (in_plane[..., None] & is_kept[2][:, None, None]).nonzero()
    shifts = torch.stack([kept[:, 1 + axis] - most[axis] for axis in range(3)], dim=-1)
    return kept[:, 0], shifts.to(fractions.dtype)


def _bin_keys(points: Tensor, frame: Tensor, cutoff: float, side: int) -> Tensor:
    """Numbers cubes of the cutoff's size. Only filled ones take memory, so a gas costs no more."""
    bins = (points / cutoff).floor().clamp(1 - side // 2, side // 2 - 2).long() + side // 2
    return ((frame * side + bins[:, 0]) * side + bins[:, 1]) * side + bins[:, 2]


def _close_pairs(
    centres: Tensor, frame: Tensor, others: Tensor, others_frame: Tensor, cutoff: float
) -> tuple[Tensor, Tensor]:
    """The rows of both (n, 3) that are in one frame and within the cutoff of each other."""
    side, frames, middle = 8192, int(frame[-1]) + 1, centres.median(0)[0]
    keys = _bin_keys(centres - middle, frame, cutoff, side)
    sorted_keys, order = _bin_keys(others - middle, others_frame, cutoff, side).sort()
    # Nine columns of three bins, whose keys follow each other.
    steps = torch.arange(-1, 2, device=keys.device) * side
    lowest = keys + (steps[:, None] * side + steps - 1).view(9, 1)
    starts = torch.searchsorted(sorted_keys, lowest)
    counts = torch.searchsorted(sorted_keys, lowest + 3) - starts
    offsets = starts + counts - counts.cumsum(1)
    totals: list[int] = counts.sum(1).tolist()
    _check_count(float(max(totals)), frames)
    firsts, seconds, are_close = [], [], []
    for column, total in enumerate(totals):
        first = torch.repeat_interleave(counts[column], output_size=total)
        second = order[torch.arange(total, device=keys.device) + offsets[column][first]]
        are_close.append((others[second] - centres[first]).square().sum(-1) < cutoff * cutoff)
        firsts.append(first)
        seconds.append(second)
    kept = torch.cat(are_close).nonzero()[:, 0]  # only once, since a GPU is waited for
    return torch.cat(firsts)[kept], torch.cat(seconds)[kept]


def neighbour_vectors(
    points: Tensor, box: Tensor, atoms: Tensor, n_centres: int, first_other: int, cutoff: float
) -> tuple[Tensor, Tensor]:
    """From each of the first `n_centres` points to the images of those from `first_other` on.

    points: (frames, n, 3). box: (frames, 3, 3), with zero rows for open directions.
    atoms: (n), which atom each point is; an atom is no neighbour of itself, but its images are.
    Returns the vectors (pairs, 3), differentiable in the points and the box, and each one's
    centre (pairs), counted through all frames.
    """
    frames, count = points.shape[0], points.shape[1]
    basis = box if is_rectangular(box) else reduced_lattice(box)
    inverse = pseudo_inverse(basis.detach()).nan_to_num(0.0, 0.0, 0.0)
    fractions = (points.detach() @ inverse).nan_to_num(0.0, 0.0, 0.0)
    wrapped = points - fractions.floor() @ basis
    n_others = count - first_other
    reaches = cutoff * inverse.square().sum(-2).sqrt()
    rows, shifts = _images(
        (fractions - fractions.floor())[:, first_other:].flatten(0, 1),
        reaches.repeat_interleave(n_others, dim=0),
        frames,
    )
    others_frame, others = rows // n_others, first_other + rows % n_others
    images = wrapped[others_frame, others] + (shifts.unsqueeze(-1) * basis[others_frame]).sum(-2)
    centres = wrapped[:, :n_centres].flatten(0, 1)
    first, second = _close_pairs(
        centres.detach().nan_to_num(0.0, 0.0, 0.0),
        torch.arange(centres.shape[0], device=points.device) // n_centres,
        images.detach().nan_to_num(0.0, 0.0, 0.0),
        others_frame,
        cutoff,
    )
    is_pair = (atoms[first % n_centres] != atoms[others][second]) | (shifts != 0).any(-1)[second]
    kept = is_pair.nonzero()[:, 0]
    first, second = first[kept], second[kept]
    return images.index_select(0, second) - centres.index_select(0, first), first
