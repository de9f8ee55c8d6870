"""A list of CVs as one module, and as plain data, which holds no code.

A built-in kind is stored as its arguments. Any other class is stored with its name and outputs,
and comes back as itself only where it is registered; elsewhere it comes back as Variables.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, warn
from ..geometry.images import scaled_anchor
from ..geometry.periodic import as_lattice, reducing_once
from ..geometry.shortcuts import is_scripting, unused
from . import cell, component, formula, groups, position, steinhardt  # noqa: F401  to register
from .base import HELD_ROWS, Axis, CollectiveVariable, Variable, as_variable
from .custom import TorchCV
from .graph import CVGraph
from .registry import KINDS, declares_kind, is_built_in
from .sites import Centre

Description = dict[str, Any]


def cv_list(cvs: Iterable[CollectiveVariable]) -> list[CollectiveVariable]:
    members: list[CollectiveVariable] = [cvs] if isinstance(cvs, CollectiveVariable) else list(cvs)
    for cv in members:
        if not isinstance(cv, CollectiveVariable):
            raise InputError(
                f"cvs: expected CVs such as Dihedral or Variable, found {type(cv).__name__}; "
                "wrap a function or module in TorchCV"
            )
    return members


class CVSet(nn.Module):
    """Positions (..., n_atoms, 3) and an optional box -> values (..., D).

    others: further CVs that the members may take as inputs.
    idle: the names of values that get no gradient, not even one that is NaN.
    """

    def __init__(
        self,
        cvs: Iterable[CollectiveVariable],
        others: Sequence[CollectiveVariable] = (),
        idle: Collection[str] = (),
    ) -> None:
        super().__init__()
        members = cv_list(cvs)
        self.members = nn.ModuleList(members)
        self.axes: tuple[Axis, ...] = tuple(axis for cv in members for axis in cv.axes)
        self.names = [axis.name for axis in self.axes]
        needs_graph = idle or any(cv.input_names for cv in members)
        self.graph = CVGraph(self.names, [*members, *others], idle) if needs_graph else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "graph" in state["_modules"] else state | {"graph": None})

    def with_inputs(self) -> list[CollectiveVariable]:
        """The members and the CVs that feed them, each after its inputs."""
        if self.graph is None:
            return list(self)
        return [*self.graph.sources, *(step.cv for step in self.graph.derivations)]  # type: ignore[list-item]

    def __iter__(self) -> Iterator[CollectiveVariable]:
        return (cv for cv in self.members if isinstance(cv, CollectiveVariable))

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        if not is_scripting():  # noqa: SIM102  TorchScript skips only a branch this simple
            if box is not None and not torch.compiler.is_dynamo_compiling():
                return self._measure_in_box(positions, box)
        return self._measure(positions, box)

    @unused
    def _measure_in_box(self, positions: Tensor, box: Tensor) -> Tensor:
        if not (len(self.members) and positions.is_floating_point()):
            return self._measure(positions, box)
        lattice = as_lattice(box, positions)
        with reducing_once(lattice):
            return self._measure(positions, lattice)

    def _measure(self, positions: Tensor, box: Tensor | None) -> Tensor:
        if self.graph is not None:
            return self.graph(positions, box)
        values = [positions.new_zeros(list(positions.shape[:-2]) + [0])]  # noqa: RUF005
        for cv in self.members:
            values.append(cv(positions, box))
        return torch.cat(values, dim=-1)


class AtomSubset:
    """Lets CVs take positions that hold only some atoms, so that memory does not go by the IDs.

    atoms: their sorted indices, which include those of `cvs`; None stands for all.
    """

    def __init__(self, cvs: Iterable[CollectiveVariable], atoms: Tensor | None) -> None:
        self._atoms, self._rows = atoms, {}
        self._n_atoms = int(atoms[-1]) + 1 if atoms is not None and len(atoms) else 0
        cvs = list(cvs)
        self._needs_all = any(map(reads_by_index, cvs))
        if atoms is not None and not self._needs_all:
            for cv in cvs:
                self._rows[cv] = torch.searchsorted(atoms.to(cv.atom_indices), cv.atom_indices)

    def among_all(self, positions: Tensor) -> Tensor:
        """(..., atoms, 3) -> a row for each index up to the highest, with zeros for the others."""
        if self._atoms is None:
            return positions
        everything = positions.new_zeros(*positions.shape[:-2], self._n_atoms, positions.shape[-1])
        return everything.index_copy(-2, self._atoms.to(positions.device), positions)

    @contextmanager
    def given(self, positions: Tensor) -> Iterator[Tensor]:
        """(..., atoms, 3) -> what the CVs take as positions while this is open."""
        token = HELD_ROWS.set(self._rows)
        try:
            yield self.among_all(positions) if self._needs_all else positions
        finally:
            HELD_ROWS.reset(token)


def reads_by_index(cv: CollectiveVariable) -> bool:
    """Whether its code may see more positions than `select` gives it."""
    methods = {getattr(method, "__func__", None) for method in (cv.forward, cv.select)}
    ours = {CollectiveVariable.forward, CollectiveVariable.select, TorchCV.select}
    return cv.uses_all_atoms or not methods <= ours


def checked_like(
    stored: Sequence[CollectiveVariable], given: Sequence[CollectiveVariable] | None
) -> CVSet:
    """CVs that can measure positions: those `given` in place of a run's, or else its own."""
    cvs = CVSet(stored if given is None else given)
    if cvs.names != CVSet(stored).names:
        raise InputError(f"expected the run's CVs {CVSet(stored).names}, found {cvs.names}")
    for cv in cvs:
        if isinstance(cv, Variable):
            raise InputError(
                f"CV '{cv.name}': expected a CV of positions, found a Variable "
                "(a run folder stores no CV's code: give its config, or the CVs themselves)"
            )
    if given is not None:
        anchors = {cv.name: cv.image_anchor for cv in stored}
        for cv in cvs:
            if anchors.get(cv.name) is not None and cv.image_anchor != anchors[cv.name]:
                cv.set_anchor(anchors[cv.name])
    return cvs


def has_own_methods(cv: CollectiveVariable) -> bool:
    """Whether a subclass, or the instance itself, replaces a method of the built-in class."""
    ancestry = type(cv).__mro__
    built_in = next(cls for cls in ancestry if is_built_in(cls))
    owners = [cv, *(cls for cls in ancestry if cls not in built_in.__mro__)]
    names = {name for owner in owners for name in vars(owner)} - {"__init__", "extra_repr"}
    return any(callable(getattr(built_in, name, None)) for name in names)


def has_users_code(cv: CollectiveVariable) -> bool:
    return isinstance(cv, TorchCV) or not is_built_in(type(cv)) or has_own_methods(cv)


def _is_as_built_in(cv: CollectiveVariable) -> bool:
    if has_own_methods(cv) or cv.kind not in KINDS or not is_built_in(KINDS[cv.kind]):
        return False
    if is_built_in(type(cv)) or isinstance(cv, TorchCV):
        return True
    # A constructor of its own may have changed what the arguments do not show.
    twin = _build(KINDS[cv.kind], cv.arguments())
    twin.set_anchor(cv.image_anchor)
    own = dict(cv.named_buffers())
    return twin.axes == cv.axes and all(
        own[name].shape == buffer.shape and torch.allclose(own[name].to(buffer), buffer, atol=1e-6)
        for name, buffer in twin.named_buffers()
    )


def describe(cvs: Iterable[CollectiveVariable]) -> list[Description]:
    return [_describe(cv) for cv in cvs]


def _describe(cv: CollectiveVariable) -> Description:
    description: Description = {"kind": cv.kind, "class": None, **cv.arguments()}
    if not _is_as_built_in(cv):
        arguments, is_complete = vars(cv).get("constructor_arguments", ({}, False))
        description |= {
            "class": type(cv).__name__,
            "outputs": [as_variable(axis).arguments() for axis in cv.axes],
            "arguments": arguments,
            "can_rebuild": is_complete and declares_kind(type(cv)) and not list(cv.parameters()),
        }
    return description | ({"anchor": cv.image_anchor} if cv.image_anchor else {})


def rebuild(descriptions: Iterable[Description]) -> list[CollectiveVariable]:
    """The inverse of `describe`, with Variables for each CV whose code is not at hand."""
    cvs: list[CollectiveVariable] = []
    for description in descriptions:
        cv = _rebuild(description)
        members = [cv] if cv else [Variable(**output) for output in description["outputs"]]
        members[0].set_anchor(description.get("anchor", {}))
        cvs += members
    return cvs


def _rebuild(description: Description) -> CollectiveVariable | None:
    kind = description["kind"]
    if "outputs" not in description:
        ours = ("kind", "class", "anchor")
        return _build(KINDS[kind], {k: v for k, v in description.items() if k not in ours})
    if not description.get("can_rebuild") or kind not in KINDS:
        return None
    try:
        if KINDS[kind].__name__ == description["class"]:
            cv = _build(KINDS[kind], description["arguments"])
            if [as_variable(axis).arguments() for axis in cv.axes] == description["outputs"]:
                return cv
        reason = f"it was the class {description['class']}, with other outputs or another name"
    except Exception as error:  # the user's constructor may raise anything
        reason = f"{type(error).__name__}: {error}"
    warn(f"CV '{description['name']}' opens as a Variable: kind '{kind}' has changed ({reason})")
    return None


def _build(cls: Any, arguments: dict[str, Any]) -> CollectiveVariable:
    cv: CollectiveVariable = cls(**{key: _with_centres(v) for key, v in arguments.items()})
    return cv


def _with_centres(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_centres(item) for item in value]
    return Centre(**value) if isinstance(value, dict) else value


def adopt_anchors(
    cvs: Iterable[CollectiveVariable],
    descriptions: Iterable[Description],
    length_scale: float = 1.0,
) -> bool:
    """Give each CV the anchor of its namesake on the same atoms. Returns whether any changed.

    length_scale: the descriptions' unit of length, in that of the CVs.
    """
    by_name, has_changed = {stored["name"]: stored for stored in descriptions}, False
    for cv in cvs:
        stored = by_name.get(cv.name)
        if stored is None or stored["kind"] != cv.kind:
            continue
        anchor = scaled_anchor(stored.get("anchor", {}), length_scale)
        if anchor != cv.image_anchor and stored.get("atoms") == cv.arguments().get("atoms"):
            has_changed |= anchor != (cv.image_anchor or {})
            cv.set_anchor(anchor)
    return has_changed
