"""Laying one structure over another."""

import torch
from torch import Tensor

from .periodic import cofactors, make_whole, minimum_image


def _newton_step(overlap: Tensor, norm: Tensor, determinant: Tensor, minors: Tensor) -> Tensor:
    excess = overlap * overlap - norm
    value = excess * excess - 8 * overlap * determinant - 4 * minors
    return overlap - value / (4 * overlap * excess - 8 * determinant).clamp(min=1e-30)


def best_overlap(covariance: Tensor) -> Tensor:
    """The largest trace of rotation @ covariance.

    It is the largest root of a quartic (Theobald's QCP). Unlike an SVD, Newton's method
    has finite derivatives for symmetric molecules and never waits for a GPU.
    """
    cofactor = cofactors(covariance)
    norm = (covariance * covariance).sum([-2, -1])
    minors = (cofactor * cofactor).sum([-2, -1])
    determinant = (cofactor * covariance).sum([-2, -1]) / 3
    overlap = (norm + 2 * (3 * minors).sqrt()).sqrt().detach()  # never below the root
    for _ in range(14):
        overlap = _newton_step(overlap, norm.detach(), determinant.detach(), minors.detach())
    # Two steps from the root give the exact first and second derivatives.
    for _ in range(2):
        overlap = _newton_step(overlap, norm, determinant, minors)
    return overlap


def turned_like(reference: Tensor, points: Tensor, box: Tensor) -> Tensor:
    """The reference, turned if the points are much the same body in a cell that is turned.

    LAMMPS turns every cell that it reads. Both are (atoms, 3) on the CPU, in any images.
    """
    from scipy.spatial import KDTree

    nearest = KDTree(reference.numpy()).query(reference.numpy(), min(4, len(points)))[1]
    theirs = minimum_image((points[nearest] - points[:, None]).flatten(0, 1), box)
    left, _, right = torch.linalg.svd(
        (reference[nearest] - reference[:, None]).flatten(0, 1).T @ theirs
    )
    left[:, 2] *= torch.det(left @ right)  # never a reflection
    turned = reference @ left @ right
    misfit, turned_misfit = (
        make_whole(points - each, box).var(0).sum() for each in (reference, turned)
    )
    bond = theirs.square().sum(-1).mean()
    return turned if turned_misfit < 0.1 * min(misfit, bond) and misfit > 0.1 * bond else reference
