"""CVs of the periodic cell. They have no atoms, and act through the virial alone."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .base import Bounds, CollectiveVariable, make_axis


class CellCV(CollectiveVariable):
    """A function of the cell vectors `rows`."""

    takes_atoms = False

    def __init__(self, name: str, bounds: Bounds, rows: list[int]) -> None:
        super().__init__([make_axis(name, bounds, False, self.quantity)], [])
        self.rows = rows

    def lattices(self, points: Tensor, box: Tensor | None) -> Tensor:
        """(..., 3, 3), one for each configuration."""
        if box is None:
            raise ValueError(f"CV '{self.name}' measures the cell: expected a box, got none")
        return box + points.new_zeros(list(points.shape[:-2]) + [1, 1])  # noqa: RUF005

    def check_box(self, box: Tensor | None) -> None:
        """Refuse a (3, 3) box that lacks one of the vectors."""
        for row in self.rows:
            if box is None or not box[row].any():
                raise InputError(
                    f"CV '{self.name}' measures the cell: expected a system that is periodic "
                    f"along {'abc'[row]}, found it open"
                )


class Volume(CellCV):
    """The volume of the cell, in the cube of the positions' unit. A bias on it needs a barostat.

    Args:
        name: Text without spaces or "#".
        bounds: `(lower, upper)` in that unit, needed if it is biased.

    Examples:
        >>> import torch
        >>> from torch_ttmetad import Volume
        >>> Volume("v")(torch.zeros(1, 3), box=torch.tensor([2.0, 3.0, 4.0]))
        tensor([24.])
    """

    kind = "volume"
    quantity = "volume"

    def __init__(self, name: str, bounds: Bounds = None) -> None:
        super().__init__(name, bounds, [0, 1, 2])

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        a, b, c = self.lattices(points, box).unbind(-2)
        return (a * torch.linalg.cross(b, c)).sum(-1, keepdim=True).abs()


class CellEdge(CellCV):
    """The length of a cell vector, in the positions' unit. A bias on it needs a barostat.

    Args:
        name: Text without spaces or "#".
        edge: "a", "b" or "c": the first, second or third row of the box.
        bounds: `(lower, upper)` in that unit, needed if it is biased.

    Examples:
        >>> import torch
        >>> from torch_ttmetad import CellEdge
        >>> tilted = torch.tensor([[6.0, 0, 0], [3, 4, 0], [0, 0, 7]])
        >>> CellEdge("b", "b")(torch.zeros(1, 3), tilted)
        tensor([5.])
    """

    kind = "cell_edge"
    quantity = "length"
    config_keys = {"edge": "text"}

    def __init__(self, name: str, edge: str, bounds: Bounds = None) -> None:
        if str(edge).lower() not in ("a", "b", "c"):
            raise InputError(f"CV '{name}': edge: expected a, b or c, found {edge!r}")
        super().__init__(name, bounds, ["abc".index(edge.lower())])

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        vector = self.lattices(points, box)[..., self.rows[0], :]
        return torch.linalg.vector_norm(vector, dim=-1, keepdim=True)

    def is_changed_by_flip(self) -> bool:
        return self.rows[0] > 0

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"edge": "abc"[self.rows[0]]}
