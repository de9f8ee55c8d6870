"""The kinds of CV, by the name that configs and run folders give them."""

import inspect
import math
from dataclasses import asdict, is_dataclass
from typing import Any

from ..errors import InputError, suggest
from .axes import QUANTITIES

# Every subclass of CollectiveVariable that sets `kind`.
KINDS: dict[str, Any] = {}
# How a config's value reaches the constructor. The first five may carry a unit.
KEY_TYPES = (*QUANTITIES, "energy", "text", "flag", "plain", "atoms", "positions")
COMMON_KEYS = ("name", "kind", "atoms", "bias", "sigma", "smoothing", "basis_size", "code")


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def declares_kind(cls: Any) -> bool:
    """A subclass that only repeats or inherits its parent's `kind` is no kind of its own."""
    return "kind" in vars(cls) and all(getattr(b, "kind", "") != cls.kind for b in cls.__bases__)


def register(cls: Any) -> None:
    """Check what a class declares. It replaces an outside class of its kind, as in a notebook."""
    if not declares_kind(cls):
        return
    kind, where = cls.kind, f"class {cls.__name__}"
    if not isinstance(kind, str) or kind.lower().split() != [kind]:
        raise InputError(f"{where}: kind: expected one word in lower case, found {kind!r}")
    if kind == "torchscript" or (kind in KINDS and is_built_in(KINDS[kind])):
        raise InputError(f"{where}: kind: '{kind}' is built in; expected a new name")
    if cls.quantity not in QUANTITIES:
        found = str(cls.quantity)
        raise InputError(f"{where}: quantity: found '{found}'; {suggest(found, QUANTITIES)}")
    for key, key_type in cls.config_keys.items():
        if key in (*COMMON_KEYS, "weights", "bounds", "periodic"):
            raise InputError(f"{where}: config_keys: '{key}' is read already; leave it out")
        if key_type not in KEY_TYPES:
            advice = suggest(str(key_type), KEY_TYPES)
            raise InputError(f"{where}: config_keys: {key}: found {key_type!r}; {advice}")
    KINDS[kind] = cls


def parameters(cls: Any) -> dict[str, inspect.Parameter]:
    """Of the constructor, without `self`."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])


def own_keys(cls: Any) -> tuple[str, ...]:
    """The keys of a [[cv]] table of this kind, beside COMMON_KEYS."""
    shared = [key for key in ("bounds", "periodic") if key in parameters(cls)]
    return (*["weights"] * cls.takes_centres, *shared, *cls.config_keys)


def plain_arguments(cls: Any, arguments: Any, keywords: Any) -> tuple[dict[str, Any], bool]:
    """Those of a constructor's arguments that JSON can hold, and whether that is all of them."""
    try:
        bound = inspect.Signature(list(parameters(cls).values())).bind(*arguments, **keywords)
    except TypeError:  # a copy, or a call that the constructor is about to refuse
        return {}, False
    bound.apply_defaults()
    plain, is_complete = {}, True
    for name, value in bound.arguments.items():
        kind = bound.signature.parameters[name].kind
        is_complete &= kind not in (inspect.Parameter.VAR_POSITIONAL, kind.POSITIONAL_ONLY)
        for key, item in (value if kind == kind.VAR_KEYWORD else {name: value}).items():
            try:
                plain[key] = _plain(item)
            except TypeError:
                is_complete = False
    return plain, is_complete


def _plain(value: Any) -> Any:
    if is_dataclass(value) and is_built_in(type(value)) and not isinstance(value, type):
        return {key: _plain(item) for key, item in asdict(value).items()}
    if getattr(value, "requires_grad", False):  # training may change it
        raise TypeError
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    is_finite = isinstance(value, float) and math.isfinite(value)
    if is_finite or value is None or isinstance(value, int | str):
        return value
    raise TypeError
