"""The periodic domain on which hills and the train live."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..cvs.base import Axis

# In hill widths. Past a bound the CV levels off within the margin; the gap keeps the hills
# of one end from wrapping around to the other.
MARGIN = 2.0
GAP = 6.0


class Domain(nn.Module):
    """A periodic CV's own period, or a bounded CV's range with padding.

    Outside its bounds a CV is bent smoothly into the margin, so the bias stays defined
    and its force fades to zero without a jump.
    """

    lower: Tensor
    upper: Tensor
    margin: Tensor

    def __init__(self, axes: Sequence[Axis], widths: Sequence[float]) -> None:
        super().__init__()
        pads = [
            0.0 if axis.periodic else (MARGIN + GAP / 2) * width
            for axis, width in zip(axes, widths, strict=True)
        ]
        self.origins = [axis.lower - pad for axis, pad in zip(axes, pads, strict=True)]
        self.periods = [axis.span + 2 * pad for axis, pad in zip(axes, pads, strict=True)]
        self.any_bounded = any(pads)
        for name, values in {
            "lower": [-math.inf if axis.periodic else axis.lower for axis in axes],
            "upper": [math.inf if axis.periodic else axis.upper for axis in axes],
            "margin": [MARGIN * width for width in widths],
        }.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)

    def clamp(self, values: Tensor) -> Tensor:
        return torch.clamp(values, self.lower, self.upper)

    def forward(self, values: Tensor) -> Tensor:
        if not self.any_bounded:
            return values
        inside = self.clamp(values)
        return inside + self.margin * torch.tanh((values - inside) / self.margin)
