"""Loading a TorchScript file that the user has named. Nothing else here touches torch.jit."""

import warnings
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError, library_message


def load_script(path: Path, extra_files: dict[str, Any] | None = None) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with warnings.catch_warnings(action="ignore"):  # torch.jit is deprecated
            return torch.jit.load(str(path), map_location="cpu", _extra_files=extra_files)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{path}: expected a TorchScript file, as torch.jit.save writes "
            f"({library_message(error)})"
        ) from None
