"""What every collective variable has."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, whole_number
from ..geometry.images import AnchoredModule
from ..geometry.periodic import as_lattice
from ..geometry.shortcuts import is_scripting, unused
from .axes import Axis as Axis
from .axes import Bounds as Bounds
from .axes import make_axes
from .axes import make_axis as make_axis
from .registry import is_built_in, plain_arguments, register

# Where each CV's atoms are in positions that hold only some. `AtomSubset` sets it.
HELD_ROWS: ContextVar[dict[Any, Tensor] | None] = ContextVar("held_rows", default=None)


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
    """The base class of all CVs: a module from positions and a box to one or more values.

    A subclass implements `measure`. One that sets `kind` is registered under it, for configs and
    run folders, and its constructor takes `name` and `atoms` first.

    Args:
        name: Text without spaces or "#", or a list of such for several outputs.
        atoms: Distinct indices, from 0.
        bounds: `(lower, upper)` in the CV's unit, needed if it is biased: one pair for all
            outputs, or a list of pairs.
        periodic: Whether the bounds are a period: for all outputs, or a list.

    Attributes:
        kind (str): One new word in lower case, by which a config names the class.
        quantity (str): "number", "length", "angle" or "volume": the unit of its values.
        site_count (int | None): How many atoms a config must list; None for a group of any size.
        config_keys (dict[str, str]): The constructor's further arguments, each with its type:
            a quantity, "energy", "text", "flag", "plain", "atoms" or "positions".
        name (str): Of the first output.
        atom_indices (Tensor): `(atoms,)`: the CV's atoms, in the order that `measure` gets.

    Examples:
        In a box of 10, an atom at z = 1 lies 2 above one at z = 9:

        >>> import torch
        >>> from torch_ttmetad import CollectiveVariable
        >>> class Rise(CollectiveVariable):
        ...     quantity = "length"
        ...
        ...     def measure(self, points, box):
        ...         return self.minimum_image(points.diff(dim=-2), box)[..., 2]
        >>> positions = torch.tensor([[0.0, 0.0, 9.0], [0.0, 0.0, 1.0]])
        >>> Rise("rise", (0, 1))(positions, torch.full((3,), 10.0))
        tensor([2.])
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
        """Keep numbers as a float64 tensor that follows `.to()` and is never trained.

        Args:
            name: Of the attribute, `self.<name>`. It is no part of the state dict.
            values: Numbers of any shape, as a list, an array or a tensor.
        """
        self.register_buffer(name, torch.as_tensor(values, dtype=torch.float64), persistent=False)

    def select(self, positions: Tensor) -> Tensor:
        """(..., n_atoms, 3) -> this CV's own atoms, in its order."""
        if positions.dim() < 2 or positions.shape[-1] != 3:
            raise ValueError(
                f"positions: expected shape (..., n_atoms, 3), got {list(positions.shape)}"
            )
        rows = self.held_rows()
        if rows is not None:
            return positions.index_select(-2, rows)
        if positions.shape[-2] < self.atoms_needed:
            raise ValueError(
                f"positions: expected at least {self.atoms_needed} atoms for CV '{self.name}', "
                f"got {positions.shape[-2]}"
            )
        return positions.index_select(-2, self.atom_indices)

    def held_rows(self) -> Tensor | None:
        if not is_scripting():
            return self._held_rows()
        return None

    @unused
    def _held_rows(self) -> Tensor | None:
        held = None if torch.compiler.is_compiling() else HELD_ROWS.get()
        return held[self].to(self.atom_indices.device) if held and self in held else None

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        """The CV's values, as `cv(positions, box)`.

        Args:
            positions: Of the whole system, `(..., atoms, 3)`, in float32 or float64.
            box: Edge lengths `(3,)`, or `(..., 3, 3)` with a lattice vector in each row, where a
                row of zeros is not periodic. None is vacuum.

        Returns:
            `(..., outputs)`, in the positions' dtype. Lengths are in their unit, angles in radians.
        """
        check_floating(positions, "positions")
        if positions.device != self.atom_indices.device:
            raise ValueError(
                f"positions: expected device {self.atom_indices.device}, got {positions.device}"
            )
        if box is not None:
            box = as_lattice(box, positions)
        return self.measure(self.select(positions), box)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        """What a subclass implements, differentiably in torch.

        Args:
            points: The CV's own atoms, `(..., atoms, 3)`. They come in any periodic image, so use
                `made_whole` or `minimum_image`.
            box: `(..., 3, 3)` with a lattice vector in each row, or None.

        Returns:
            `(..., outputs)`, in the unit that `quantity` declares.
        """
        raise NotImplementedError

    def from_inputs(self, values: Tensor) -> Tensor:
        """In place of `measure`, for a CV of other CVs: (..., input_names) -> (..., outputs)."""
        raise NotImplementedError

    def anchor_images(self, positions: Any, box: Any) -> None:
        """Fix the choice of periodic images from one configuration, unless it is fixed already.

        Engines call this before their first step. Without an engine, call it yourself for a slab,
        a large cluster, or a `Position` in a tilted cell.

        Args:
            positions: Of the whole system, `(atoms, 3)`, as a tensor or an array.
            box: `(3,)` or `(3, 3)`, in the same unit.
        """
        if self.image_anchor is None:
            points, lattice = self.on_cpu(positions, box)
            self.set_anchor(self.find_anchor(points, lattice))

    def is_changed_by_flip(self) -> bool:
        """Whether it jumps when LAMMPS takes other vectors of the same lattice, as b - a for b."""
        return False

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
    """A CV whose value you supply, to `TTMetadynamics.bias` and `TTMetadynamics.deposit`.

    Args:
        name: Text without spaces or "#".
        bounds: `(lower, upper)` in the CV's unit, needed if it is biased.
        periodic: Whether the bounds are a period.
        quantity: "number", "length", "angle" (in radians) or "volume": how its unit converts.

    Examples:
        A hill on a periodic CV acts through the boundary:

        >>> import torch
        >>> from torch_ttmetad import TTMetadynamics, Variable
        >>> phase = Variable("phase", bounds=(0, 1), periodic=True)
        >>> metad = TTMetadynamics([phase], sigma=0.1, height=1.0, bias_factor=10, kT=1.0)
        >>> metad.deposit(torch.tensor([0.95]))
        >>> metad.bias(torch.tensor([[0.85], [0.05]]))  # each is one sigma away
        tensor([0.6065, 0.6065])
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
