"""Any differentiable torch function or module as a CV."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, abridged, positive_number
from .axes import LENGTH_POWERS, make_axes
from .base import CollectiveVariable, as_variable, atom_list


class TorchCV(CollectiveVariable):
    """Any differentiable torch function or module as a CV, of positions or of other CVs.

    Gradients reach a module's parameters. A run folder holds no code, so `load` returns this CV
    as `Variable`s.

    Args:
        name: Text without spaces or "#", or a list of such for several outputs.
        function: Maps positions `(batch, atoms, 3)` to `(batch,)` or `(batch, outputs)`. It gets
            float64, or a module its own dtype.
        bounds: `(lower, upper)` in the bias's units, needed if it is biased: one pair for all
            outputs, or a list of pairs.
        periodic: Whether the bounds are a period: for all outputs, or a list.
        atoms: Indices from 0. The function then sees those alone, made whole in their order.
            By default it sees all positions as they come.
        pass_box: The function also gets lattices `(batch, 3, 3)`, which are zero in vacuum.
        inputs: In place of `atoms`, the names of other CVs of the same bias. The function then
            takes their values, `(batch, inputs)`.
        quantity: "number", "length", "angle" or "volume": how the values' unit converts.
        length_scale: The bias's unit of length in the function's own, such as 0.1 from angstrom to
            nm. It converts positions, box, and the inputs and values that are lengths or volumes.

    Examples:
        The area of a triangle with legs of 3 and 4:

        >>> import torch
        >>> from torch_ttmetad import TorchCV
        >>> def area(corners):
        ...     return torch.linalg.cross(*corners.diff(dim=1).unbind(1)).norm(dim=-1) / 2
        >>> positions = torch.tensor([[0.0, 0, 0], [3, 0, 0], [0, 4, 0]])
        >>> TorchCV("area", area, bounds=(0, 10), atoms=[0, 1, 2])(positions)
        tensor([6.])
    """

    kind = "torch"
    config_keys = {
        "file": "text",
        "pass_box": "flag",
        "inputs": "plain",
        "quantity": "text",
        "length_unit": "text",
    }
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
        inputs: Sequence[str] | None = None,
        quantity: str = "number",
        length_scale: float = 1.0,
    ) -> None:
        axes = make_axes(name, bounds, periodic, quantity)
        if not callable(function):
            raise InputError(f"CV {name!r}: expected a function or module, found {function!r}")
        super().__init__(axes, [] if atoms is None else atom_list(atoms, axes[0].name))
        self.function = function
        self.width = len(axes)
        if inputs is not None:
            if atoms is not None or pass_box:
                found = "pass_box" if atoms is None else "atoms"
                raise InputError(f"CV '{self.name}': expected inputs or {found}, found both")
            self.input_names = _checked_inputs(inputs, self.name)
        self.takes_inputs = inputs is not None
        self.uses_all_atoms = atoms is None and inputs is None
        self.length_scale = positive_number(length_scale, f"CV '{self.name}': length_scale")
        self.value_scale = self.length_scale ** -LENGTH_POWERS[quantity]
        self.pass_box = bool(pass_box)
        self.digest: str | None = None  # of the file that the function came from
        # Follows .to(), so that a float32 network can serve a float64 bias.
        owned = (
            (*function.parameters(), *function.buffers()) if isinstance(function, nn.Module) else ()
        )
        dtypes = [tensor.dtype for tensor in owned if tensor.is_floating_point()]
        precision = torch.empty(0, dtype=dtypes[0] if dtypes else torch.float64)
        self.register_buffer("precision", precision, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {"takes_inputs": False, "length_scale": 1.0, "value_scale": 1.0}
        super().__setstate__(defaults | state)

    def select(self, positions: Tensor) -> Tensor:
        rows = self.held_rows()
        if rows is not None:
            return positions.index_select(-2, rows)
        needed = 0 if self.takes_inputs else max(self.atoms_needed, 1)
        if positions.dim() < 2 or positions.shape[-2] < needed:
            raise ValueError(
                f"positions: expected shape (..., n_atoms, 3) with at least {needed} atoms, "
                f"got {list(positions.shape)}"
            )
        return positions if self.uses_all_atoms else positions.index_select(-2, self.atom_indices)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        if self.takes_inputs:
            raise ValueError(
                f"CV '{self.name}' is a function of other CVs: expected metad.cvs(...)"
            )
        if not self.uses_all_atoms:
            points = self.made_whole(points, box)
        if self.length_scale != 1:
            points = points * self.length_scale
            if box is not None:
                box = box * self.length_scale
        leading = list(points.shape[:-2])
        batch = points.reshape(-1, points.shape[-2], points.shape[-1]).to(self.precision.dtype)
        if self.pass_box:
            lattice = batch.new_zeros(3, 3) if box is None else box.to(batch.dtype)
            values = self.function(batch, lattice.expand(leading + [3, 3]).reshape(-1, 3, 3))  # noqa: RUF005
        else:
            values = self.function(batch)
        return self._checked(values, batch).reshape(leading + [self.width]).to(points.dtype)  # noqa: RUF005

    def from_inputs(self, values: Tensor) -> Tensor:
        batch = values.reshape(-1, values.shape[-1]).to(self.precision.dtype)
        found = self._checked(self.function(batch), batch)
        return found.reshape(list(values.shape[:-1]) + [self.width]).to(values.dtype)  # noqa: RUF005

    def _checked(self, values: Tensor, batch: Tensor) -> Tensor:
        """What the function gave for `batch`, as (batch, outputs) in the bias's units."""
        if values.dim() == 1:
            values = values.unsqueeze(1)
        if values.dim() != 2 or values.shape[0] != batch.shape[0] or values.shape[1] != self.width:
            raise ValueError(
                f"CV '{self.name}': expected its function to map {list(batch.shape)} to "
                f"[{batch.shape[0]}, {self.width}], got {list(values.shape)}"
            )
        return values if self.value_scale == 1 else values * self.value_scale

    def whole_groups(self) -> list[range]:
        return [range(len(self.atom_indices))] if len(self.atom_indices) else []

    def is_moved_by(self, shifts: Tensor, box: Tensor) -> bool:
        return not self.pass_box  # a function that takes the box finds its own images

    def arguments(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "outputs": [as_variable(axis).arguments() for axis in self.axes],
            "atoms": None if self.uses_all_atoms else self.atom_indices.tolist(),
            "pass_box": self.pass_box,
            "digest": self.digest or self._weights_digest(),
            "inputs": list(self.input_names) or None,
            "length_scale": None if self.length_scale == 1 else self.length_scale,
        }

    def _weights_digest(self) -> str:
        tensors = self.state_dict().values()
        return sha256(b"".join(t.cpu().double().numpy().tobytes() for t in tensors)).hexdigest()


def _checked_inputs(inputs: Any, name: str) -> tuple[str, ...]:
    is_list = isinstance(inputs, list | tuple) and all(isinstance(item, str) for item in inputs)
    if not is_list or not inputs or len(set(inputs)) < len(inputs):
        raise InputError(
            f"CV '{name}': inputs: expected a list of distinct names of CVs, "
            f"found {abridged(repr(inputs))}"
        )
    return tuple(inputs)
