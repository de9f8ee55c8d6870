"""What every collective variable has."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, real_number, whole_number
from .periodic import as_lattice

Bounds = Sequence[float] | None
_COLUMN_NAMES = ("time", "height", "biasf", "clock", "walker")
_COLUMN_PREFIXES = ("sigma_", "ttmetad.")


@dataclass(frozen=True)
class Axis:
    """One value of a CV. `quantity` is "angle", "length" or "number"."""

    name: str
    lower: float
    upper: float
    periodic: bool
    quantity: str

    @property
    def span(self) -> float:
        return self.upper - self.lower

    def shortest(self, difference: Any) -> Any:
        """A difference of values, the short way round if the CV is periodic."""
        half = self.span / 2
        return (difference + half) % self.span - half if self.periodic else difference


def make_axis(name: str, bounds: Bounds, periodic: bool = False, quantity: str = "number") -> Axis:
    if "\ufffd" in str(name):
        raise InputError(f"name: {name!r} has bytes that are not UTF-8; save the file as UTF-8")
    if not isinstance(name, str) or name.split() != [name] or not name.isprintable() or "#" in name:
        raise InputError(f"name: expected text without spaces or '#', found {name!r}")
    if name in _COLUMN_NAMES or name.startswith(_COLUMN_PREFIXES):
        raise InputError(f"name: '{name}' clashes with a column of HILLS or COLVAR; choose another")
    if not isinstance(periodic, bool):
        raise InputError(f"CV '{name}': periodic: expected true or false, found {periodic!r}")
    if bounds is None:
        if periodic:
            raise InputError(f"CV '{name}': a periodic CV needs bounds")
        return Axis(name, -math.inf, math.inf, False, quantity)
    label = f"CV '{name}': bounds"
    pair = [real_number(bound, label) for bound in bounds] if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
        raise InputError(f"{label}: expected two finite numbers, the lower first, found {bounds!r}")
    return Axis(name, pair[0], pair[1], periodic, quantity)


def atom_list(atoms: Any, name: str, least: int = 1) -> list[int]:
    """Distinct 0-based indices."""
    atoms = atoms.tolist() if hasattr(atoms, "tolist") else atoms
    if isinstance(atoms, str) or not isinstance(atoms, Iterable):
        atoms = [atoms]
    indices = [whole_number(atom, f"CV '{name}': atoms", 0) for atom in atoms]
    repeated = [atom for atom, count in Counter(indices).items() if count > 1]
    if repeated:
        raise InputError(f"CV '{name}': atom index {repeated[0]} is repeated")
    if len(indices) < least:
        raise InputError(f"CV '{name}': expected {least} or more atoms, found {len(indices)}")
    return indices


def check_floating(values: Tensor, what: str) -> None:
    if values.dtype != torch.float64 and values.dtype != torch.float32:
        raise ValueError(f"{what}: expected dtype float32 or float64, got {values.dtype}")


class CollectiveVariable(nn.Module):
    """Maps positions (..., n_atoms, 3) and an optional box to (..., len(axes)).

    A kind implements `measure`, on its own atoms alone, and `arguments`.
    """

    kind = ""
    uses_all_atoms = False
    atom_indices: Tensor

    def __init__(self, axes: Sequence[Axis], atoms: Sequence[int]) -> None:
        super().__init__()
        self.axes = tuple(axes)
        self.name = axes[0].name
        self.atoms_needed = max(atoms, default=-1) + 1
        indices = torch.tensor(list(atoms), dtype=torch.long)
        self.register_buffer("atom_indices", indices, persistent=False)

    def constant(self, name: str, values: Any) -> None:
        self.register_buffer(name, torch.as_tensor(values, dtype=torch.float64), persistent=False)

    def select(self, positions: Tensor) -> Tensor:
        if positions.dim() < 2 or positions.shape[-1] != 3:
            raise ValueError(
                f"positions: expected shape (..., n_atoms, 3), got {list(positions.shape)}"
            )
        if positions.shape[-2] < self.atoms_needed:
            raise ValueError(
                f"positions: expected at least {self.atoms_needed} atoms for CV '{self.name}', "
                f"got {positions.shape[-2]}"
            )
        return positions.index_select(-2, self.atom_indices)

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        check_floating(positions, "positions")
        if positions.device != self.atom_indices.device:
            raise ValueError(
                f"positions: expected device {self.atom_indices.device}, got {positions.device}"
            )
        if box is not None:
            box = as_lattice(box, positions)
        return self.measure(self.select(positions), box)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments as plain data, from which the CV can be built again."""
        axis = self.axes[0]
        bounds = [axis.lower, axis.upper] if math.isfinite(axis.span) else None
        return {"name": axis.name, "bounds": bounds}

    def extra_repr(self) -> str:
        return ", ".join(repr(axis.name) for axis in self.axes)


class Variable(CollectiveVariable):
    """A CV whose value the caller supplies."""

    kind = "variable"

    def __init__(
        self, name: str, bounds: Bounds = None, periodic: bool = False, *, quantity: str = "number"
    ) -> None:
        if quantity not in ("number", "length", "angle"):
            raise InputError(f"quantity: expected number, length or angle, found {quantity!r}")
        super().__init__([make_axis(name, bounds, periodic, quantity)], [])

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        raise ValueError(
            f"CV '{self.name}' is a Variable, which positions do not determine: "
            "expected its value, given to bias() or deposit()"
        )

    def arguments(self) -> dict[str, Any]:
        axis = self.axes[0]
        return super().arguments() | {"periodic": axis.periodic, "quantity": axis.quantity}


def as_variable(axis: Axis) -> Variable:
    bounds = (axis.lower, axis.upper) if math.isfinite(axis.span) else None
    return Variable(axis.name, bounds, axis.periodic, quantity=axis.quantity)
