"""CVs as plain data, which holds no code.

A built-in kind is stored as its arguments. Any other class is stored with its name and outputs,
and comes back as itself only where it is registered; elsewhere it comes back as Variables.
"""

from collections.abc import Iterable
from typing import Any

import torch

from ..errors import warn
from . import cell, component, formula, groups, position, steinhardt  # noqa: F401  to register
from .base import CollectiveVariable, Variable, as_variable
from .custom import TorchCV
from .images import scaled_anchor
from .registry import KINDS, declares_kind, is_built_in
from .sites import Centre

Description = dict[str, Any]


def has_own_methods(cv: CollectiveVariable) -> bool:
    """Whether a subclass, or the instance itself, replaces a method of the built-in class."""
    ancestry = type(cv).__mro__
    built_in = next(cls for cls in ancestry if is_built_in(cls))
    owners = [cv, *(cls for cls in ancestry if cls not in built_in.__mro__)]
    names = {name for owner in owners for name in vars(owner)} - {"__init__", "extra_repr"}
    return any(callable(getattr(built_in, name, None)) for name in names)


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
