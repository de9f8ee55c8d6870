"""Branching on a tensor's values, only where that costs nothing and spoils no transform."""

from typing import Any

import torch
from torch import Tensor

try:
    from torch.jit import is_scripting, is_tracing, unused
except ImportError:  # TorchScript is deprecated, and only exports need it
    is_scripting = is_tracing = bool  # type: ignore[assignment]

    def unused(function: Any) -> Any:  # type: ignore[misc]
        return function


__all__ = ["is_scripting", "surely_all", "unused"]


def surely_all(condition: Tensor) -> bool:
    """Whether a shortcut is safe. False where looking would wait for a GPU or spoil a trace."""
    if not condition.is_cpu:
        return False
    if is_scripting():
        return bool(condition.all())
    return _eagerly_all(condition)


@unused
def _eagerly_all(condition: Tensor) -> bool:
    if torch.compiler.is_compiling() or is_tracing():
        return False
    try:
        return bool(condition.all())
    except RuntimeError:  # vmap's batches have no single truth
        return False
