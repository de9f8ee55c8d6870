"""Noticing a biased CV that constraints keep from moving, so that its force is thrown away."""

from dataclasses import dataclass

import numpy as np
import torch

from ..cvs.cell import CellCV
from ..cvs.collection import CVSet
from ..cvs.graph import sources_of
from ..errors import InputError, warn
from ..geometry.periodic import minimum_image

_JITTER = 1e-3  # of the system's size: a symmetric start hides directions in which a CV can move
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Constraints:
    """What an engine holds still."""

    fixed: np.ndarray  # (atoms, 3), true for coordinates that never move
    rigid_pairs: np.ndarray  # (pairs, 2), atoms at a constant distance
    box_moves: bool  # a barostat may carry fixed atoms along


@torch.enable_grad()
def check_cvs_can_move(
    cvs: CVSet, positions: torch.Tensor, box: torch.Tensor | None, constraints: Constraints
) -> None:
    """Refuse a run in which no CV can move, and warn of single ones. Positions are (atoms, 3)."""
    everything = cvs.with_inputs()
    for name in () if constraints.box_moves else cvs.names:
        if all(isinstance(cv, CellCV) for cv in sources_of([name], everything)):
            warn(f"CV '{name}' acts through the pressure alone: expected a barostat, found none")
    if not (constraints.fixed.any() or len(constraints.rigid_pairs)):
        return
    noise = np.random.default_rng(0).normal(size=positions.shape)
    size = float(positions.std(dim=0, correction=0).max()) or 1.0
    near = (positions + _JITTER * size * positions.new_tensor(noise)).requires_grad_()
    held = []
    for cv in cvs:
        alone = CVSet([cv], [other for other in everything if other is not cv])
        for axis, value in zip(cv.axes, alone(near, box), strict=True):
            if not value.requires_grad:
                continue
            [gradient] = torch.autograd.grad(value, near, retain_graph=True, materialize_grads=True)
            if _is_held(gradient.cpu().numpy(), near.detach(), box, constraints):
                held.append(axis.name)
    if not held:
        return
    message = (
        f"CV '{held[0]}' cannot move: its atoms are fixed, massless or constrained, so the bias "
        "on it has no effect; expected a CV of atoms that are free"
    )
    if len(held) == len(cvs.axes) and not constraints.box_moves:
        raise InputError(message)
    warn(message)


def _is_held(
    gradient: np.ndarray, positions: torch.Tensor, box: torch.Tensor | None, held: Constraints
) -> bool:
    """Whether the constraints' own forces can cancel a force along this gradient."""
    size = np.linalg.norm(gradient)
    if not 0 < size < np.inf:
        return False
    atoms = np.flatnonzero(gradient.any(axis=1))
    is_free = ~held.fixed[atoms]
    left = (gradient[atoms] * is_free).ravel()
    pairs = held.rigid_pairs[np.isin(held.rigid_pairs, atoms).all(axis=1)]
    # Beyond one small rigid body, a CV is all but sure to have a free direction.
    if 0 < len(pairs) <= 100 and len(atoms) <= 100:
        first, second = torch.from_numpy(pairs).T
        bonds = minimum_image(positions[first] - positions[second], box).cpu().numpy()
        normals = np.zeros((len(pairs), len(atoms), 3))
        rows, places = np.arange(len(pairs)), np.searchsorted(atoms, pairs)
        normals[rows, places[:, 0]], normals[rows, places[:, 1]] = bonds, -bonds
        columns = (normals * is_free).reshape(len(pairs), -1).T
        left = left - columns @ np.linalg.lstsq(columns, left, rcond=None)[0]
    return bool(np.linalg.norm(left) < _NEGLIGIBLE * size)
