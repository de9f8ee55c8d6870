"""What every collective variable has."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, whole_number
from .axes import Axis as Axis
from .axes import Bounds as Bounds
from .axes import make_axes
from .axes import make_axis as make_axis
from .images import AnchoredModule
from .periodic import as_lattice
from .registry import is_built_in, plain_arguments, register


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


class CollectiveVariable(AnchoredModule):
    """Maps positions (..., n_atoms, 3) and an optional box to values (..., outputs).

    name: text, or a list for several outputs.
    atoms: distinct indices, from 0.
    bounds, periodic: (lower, upper) in the CV's unit, and whether they are a period;
        for all outputs, or a list of each.

    A subclass implements `measure`. One that sets `kind` is registered under it, for configs
    and run folders; its constructor takes `name` and `atoms` first, and it may declare:

    quantity: "number", "length", "angle" or "volume", the dimension of its values.
    site_count: how many sites `atoms` lists, or None for one group of any size.
    takes_centres: whether a site or the group may be a `Centre`, and so have `weights`.
    config_keys: its constructor's further arguments, each with one of `registry.KEY_TYPES`.
    """

    kind = ""
    quantity = "number"
    site_count = None  # type: int | None
    takes_centres = False
    config_keys = {}  # type: dict[str, str]
    uses_all_atoms = False
    takes_atoms = True  # else a config gives none, and the constructor takes none
    input_names = ()  # type: tuple[str, ...]
    length_scale = 1.0  # the bias's unit of length, in that of `from_inputs`
    atom_indices: Tensor

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register(cls)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        cv = super().__new__(cls)
        # Recorded here, so that a kind from outside cannot forget one and reload as another CV.
        if not is_built_in(cls):
            vars(cv)["constructor_arguments"] = plain_arguments(cls, arguments, keywords)
        return cv

    def __init__(
        self, name: Any, atoms: Sequence[int], bounds: Any = None, periodic: Any = False
    ) -> None:
        super().__init__()
        if isinstance(name, list | tuple) and name and isinstance(name[0], Axis):
            self.axes: tuple[Axis, ...] = tuple(name)  # from a kind that has checked its atoms
        else:
            self.axes = tuple(make_axes(name, bounds, periodic, self.quantity))
            atoms = atom_list(atoms, self.axes[0].name)
        self.name = self.axes[0].name
        self.atoms_needed = max(atoms, default=-1) + 1
        indices = torch.tensor(list(atoms), dtype=torch.long)
        self.register_buffer("atom_indices", indices, persistent=False)

    def constant(self, name: str, values: Any) -> None:
        """Keep numbers as the tensor `self.<name>`, which follows `.to()` and is never trained."""
        self.register_buffer(name, torch.as_tensor(values, dtype=torch.float64), persistent=False)

    def select(self, positions: Tensor) -> Tensor:
        """(..., n_atoms, 3) -> this CV's own atoms, in its order."""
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
        """This CV's atoms (..., atoms, 3) and a box (..., 3, 3) or None -> (..., outputs).

        The atoms come in any periodic image: use `made_whole` or `minimum_image`.
        """
        raise NotImplementedError

    def from_inputs(self, values: Tensor) -> Tensor:
        """In place of `measure`, for a CV of other CVs: (..., input_names) -> (..., outputs)."""
        raise NotImplementedError

    def anchor_images(self, positions: Any, box: Any) -> None:
        """Fix the choice of periodic images from one configuration, unless it is fixed already.

        positions: (n_atoms, 3). box: (3) or (3, 3). Engines call this before their first step.
        """
        if self.image_anchor is None:
            points, lattice = self.on_cpu(positions, box)
            self.set_anchor(self.find_anchor(points, lattice))

    def on_cpu(self, positions: Any, box: Any) -> tuple[Tensor, Tensor]:
        """One configuration -> this CV's atoms and the lattice, in float64."""
        given = torch.as_tensor(positions, dtype=torch.float64, device=self.atom_indices.device)
        points = self.select(given.detach()).cpu()
        return points, as_lattice(torch.as_tensor(box, dtype=torch.float64).detach().cpu(), points)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments as plain data, from which the CV can be built again."""
        axis = self.axes[0]
        bounds = [axis.lower, axis.upper] if math.isfinite(axis.span) else None
        return {"name": axis.name, "bounds": bounds}

    def extra_repr(self) -> str:
        return ", ".join(repr(axis.name) for axis in self.axes)


class Variable(CollectiveVariable):
    """A CV whose value the caller supplies, to `bias` and `deposit`.

    bounds: (lower, upper), needed if it is biased. periodic: whether they are a period.
    quantity: "number", "length", "angle" (in radians) or "volume": how its unit converts.
    """

    kind = "variable"

    def __init__(
        self, name: str, bounds: Bounds = None, periodic: bool = False, *, quantity: str = "number"
    ) -> None:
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
