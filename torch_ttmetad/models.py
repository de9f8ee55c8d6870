"""Model potentials whose free energies are known."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from .cvs.base import Variable
from .errors import whole_number

__all__ = ["MuellerBrown", "TorsionChain"]

# (weight, centre, concentration) of each well, for even and for odd angles.
_WELLS = (
    ((1.0, 1.0, 22.0), (0.5, -1.0, 22.0), (0.03, math.pi, 22.0)),
    ((1.0, 0.7, 8.0), (1.0, -0.7, 8.0), (0.2, math.pi, 5.0)),
)


class TorsionChain(nn.Module):
    """A chain of angles with three wells in each, and -sin sin between neighbours, at kT = 1.

    Args:
        dimension: The number of angles, D.

    Examples:
        One angle alone has wells at 1 and -1, and the first holds twice as much:

        >>> import torch
        >>> from torch_ttmetad.models import TorsionChain
        >>> deep, shallow = TorsionChain(1)(torch.tensor([[1.0], [-1.0]]))
        >>> round(float(torch.exp(shallow - deep)), 6)
        2.0
    """

    wells: Tensor

    def __init__(self, dimension: int) -> None:
        super().__init__()
        rows = [_WELLS[k % 2] for k in range(whole_number(dimension, "dimension"))]
        self.register_buffer("wells", torch.tensor(rows, dtype=torch.float64))

    def variables(self) -> list[Variable]:
        """The angles as CVs.

        Returns:
            D periodic `Variable`s from -pi to pi, named x0, x1, ...
        """
        bounds = (-math.pi, math.pi)
        return [Variable(f"x{k}", bounds, True, quantity="angle") for k in range(len(self.wells))]

    def _alone(self, angles: Tensor) -> Tensor:
        # The wells come before the angles, since torch is slow along a short last dimension.
        weight, centre, concentration = self.wells.permute(2, 1, 0).contiguous().unbind()
        cosines = torch.cos(angles.unsqueeze(-2) - centre)
        return -(weight.log() - concentration).addcmul(concentration, cosines).exp().sum(-2).log()

    def forward(self, angles: Tensor) -> Tensor:
        """The energy, as `chain(angles)`.

        Args:
            angles: `(..., D)`, in radians.

        Returns:
            `(...)`, in kT.
        """
        sines = torch.sin(angles)
        return self._alone(angles).sum(-1) - (sines[..., 1:] * sines[..., :-1]).sum(-1)

    def exact_pmf(self, *angles: int, bins: int = 36, kT: float = 1.0) -> np.ndarray:
        """The free energy along one angle or two, by transfer matrices.

        Args:
            *angles: The index of each, from 0.
            bins: Along each, from -pi to pi, as in `Ensemble.pmf`.
            kT: The thermal energy.

        Returns:
            `(bins,)` or `(bins, bins)`, in kT, with minimum 0.
        """
        fine = max(4, 720 // bins)
        grid = (np.arange(bins * fine) + 0.5) * 2 * math.pi / (bins * fine) - math.pi
        alone = (
            self._alone(torch.from_numpy(grid)[:, None].to(self.wells)).div(-kT).exp().cpu().numpy()
        )
        coupling = np.exp(np.outer(np.sin(grid), np.sin(grid)) / kT)
        in_bin = np.kron(np.eye(bins), np.ones(fine))
        weights = np.ones((1, len(grid)))  # (bins of the angles passed so far, this angle)
        for k in range(len(self.wells)):
            weights = (weights if k == 0 else weights @ coupling) * alone[:, k]
            if k in angles:
                weights = (weights[:, None, :] * in_bin).reshape(-1, len(grid))
            weights /= weights.sum()
        pmf = -np.log(weights.sum(1)).reshape([bins] * len(angles))
        return (pmf - pmf.min()).transpose(np.argsort(np.argsort(angles)))


class MuellerBrown(nn.Module):
    """The Mueller-Brown surface: three wells in a plane, in its own units.

    Examples:
        The deepest well lies at -146.7:

        >>> import torch
        >>> from torch_ttmetad.models import MuellerBrown
        >>> round(float(MuellerBrown()(torch.tensor([-0.558, 1.442]))), 1)
        -146.7
    """

    terms: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Height, then xx, xy and yy of the exponent, then the centre.
        terms = [
            (-200, -1, 0, -10, 1, 0),
            (-100, -1, 0, -10, 0, 0.5),
            (-170, -6.5, 11, -6.5, -0.5, 1.5),
            (15, 0.7, 0.6, 0.7, -1, 1),
        ]
        self.register_buffer("terms", torch.tensor(terms, dtype=torch.float64))

    def variables(self) -> list[Variable]:
        """The coordinates as CVs.

        Returns:
            The `Variable`s x, from -2 to 1.5, and y, from -0.8 to 2.5.
        """
        return [Variable("x", (-2.0, 1.5)), Variable("y", (-0.8, 2.5))]

    def forward(self, points: Tensor) -> Tensor:
        """The energy, as `surface(points)`.

        Args:
            points: `(..., 2)`: x and y.

        Returns:
            `(...)`, in the surface's own unit.
        """
        height, xx, xy, yy, x0, y0 = self.terms.unbind(-1)
        x, y = points[..., :1] - x0, points[..., 1:] - y0
        return (height * torch.exp(xx * x * x + xy * x * y + yy * y * y)).sum(-1)
