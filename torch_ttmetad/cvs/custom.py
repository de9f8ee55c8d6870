"""Any differentiable torch function or module as a CV."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .axes import make_axes
from .base import CollectiveVariable, as_variable, atom_list


class TorchCV(CollectiveVariable):
    """`function` maps positions (batch, atoms, 3) to (batch) or (batch, outputs).

    For several outputs, `name` is a list, and `bounds` and `periodic` hold for all outputs
    or are lists too. With `atoms`, the function sees those alone, made whole in their order;
    without, all positions as they come. With `pass_box` it also gets (batch, 3, 3) lattices.
    Positions are in the bias's unit of length, and the values are plain numbers.
    """

    kind = "torch"
    config_keys = {"file": "text", "pass_box": "flag"}
    __constants__ = ["pass_box", "uses_all_atoms"]
    precision: Tensor

    def __init__(
        self,
        name: str | Sequence[str],
        function: Callable[..., Tensor],
        bounds: Any = None,
        periodic: bool | Sequence[bool] = False,
        *,
        atoms: Sequence[int] | None = None,
        pass_box: bool = False,
    ) -> None:
        axes = make_axes(name, bounds, periodic)
        if not callable(function):
            raise InputError(f"CV {name!r}: expected a function or module, found {function!r}")
        super().__init__(axes, [] if atoms is None else atom_list(atoms, axes[0].name))
        self.function = function
        self.width = len(axes)
        self.uses_all_atoms = atoms is None
        self.pass_box = bool(pass_box)
        self.digest: str | None = None  # of the file that the function came from
        # Follows .to(), so that a float32 network can serve a float64 bias.
        owned = (
            (*function.parameters(), *function.buffers()) if isinstance(function, nn.Module) else ()
        )
        dtypes = [tensor.dtype for tensor in owned if tensor.is_floating_point()]
        precision = torch.empty(0, dtype=dtypes[0] if dtypes else torch.float64)
        self.register_buffer("precision", precision, persistent=False)

    def select(self, positions: Tensor) -> Tensor:
        needed = max(self.atoms_needed, 1)
        if positions.dim() < 2 or positions.shape[-2] < needed:
            raise ValueError(
                f"positions: expected shape (..., n_atoms, 3) with at least {needed} atoms, "
                f"got {list(positions.shape)}"
            )
        return positions if self.uses_all_atoms else positions.index_select(-2, self.atom_indices)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        if not self.uses_all_atoms:
            points = self.made_whole(points, box)
        leading = list(points.shape[:-2])
        batch = points.reshape(-1, points.shape[-2], points.shape[-1]).to(self.precision.dtype)
        if self.pass_box:
            lattice = batch.new_zeros(3, 3) if box is None else box.to(batch.dtype)
            values = self.function(batch, lattice.expand(leading + [3, 3]).reshape(-1, 3, 3))  # noqa: RUF005
        else:
            values = self.function(batch)
        if values.dim() == 1:
            values = values.unsqueeze(1)
        if values.dim() != 2 or values.shape[0] != batch.shape[0] or values.shape[1] != self.width:
            raise ValueError(
                f"CV '{self.name}': expected its function to map {list(batch.shape)} to "
                f"[{batch.shape[0]}, {self.width}], got {list(values.shape)}"
            )
        return values.reshape(leading + [self.width]).to(points.dtype)  # noqa: RUF005

    def whole_groups(self) -> list[range]:
        return [] if self.uses_all_atoms else [range(len(self.atom_indices))]

    def is_moved_by(self, shifts: Tensor, box: Tensor) -> bool:
        return not self.pass_box  # a function that takes the box finds its own images

    def arguments(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "outputs": [as_variable(axis).arguments() for axis in self.axes],
            "atoms": None if self.uses_all_atoms else self.atom_indices.tolist(),
            "pass_box": self.pass_box,
            "digest": self.digest or self._weights_digest(),
        }

    def _weights_digest(self) -> str:
        tensors = self.state_dict().values()
        return sha256(b"".join(t.cpu().double().numpy().tobytes() for t in tensors)).hexdigest()
