"""Where the walkers of a batch were, for engines that have no restart files of their own."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, library_message
from ..io.files import PathLike, replacing
from .records import damaged
from .run_folder import Layout


def restart_path(out: PathLike, process: int) -> Path:
    return Layout(out).state / f"batch-{process}.npz"


def write_restart(path: Path, step: int, tensors: Mapping[str, Tensor]) -> None:
    arrays: Any = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with replacing(path) as stream:
        np.savez(stream, step=step, **arrays)


def read_restart(path: Path, like: Mapping[str, Tensor]) -> tuple[int, dict[str, Tensor]]:
    """The step, and tensors with the names, shapes, types and devices of those in `like`."""
    if not path.is_file():
        raise InputError(
            f"{path.parent.parent}: cannot resume, since it holds no positions (no {path.name}); "
            "start a new run from its bias"
        )
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
            step, stored = int(archive["step"]), {name: archive[name] for name in archive.files}
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise damaged(path, library_message(error), "start a new run from the bias") from None
    for name, tensor in like.items():
        if name not in stored or stored[name].shape != tensor.shape:
            found = f"shape {list(stored[name].shape)}" if name in stored else "none"
            raise InputError(
                f"{path}: cannot resume: expected {name} of shape {list(tensor.shape)}, "
                f"found {found}; use the run's engine, device and systems"
            )
    return step, {name: torch.from_numpy(stored[name]).to(like[name]) for name in like}
