"""Laying one structure over another."""

from torch import Tensor

from .periodic import cofactors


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
