"""Snapshots of a bias as plain arrays, named by the number of logged hills that they hold."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import library_message
from ..io.files import replacing
from ..metadynamics import TTMetadynamics
from .records import damaged

# The rest are rebuilt from the log of hills when they are needed.
_KEPT = 40
_CV_KEYS = ("cvs.", "logged.")


def state_arrays(metad: TTMetadynamics) -> dict[str, np.ndarray]:
    state = metad.state_dict()
    return {key: state[key].cpu().numpy() for key in state if not key.startswith(_CV_KEYS)}


def load_arrays(metad: TTMetadynamics, arrays: dict[str, np.ndarray]) -> None:
    own = {key: value for key, value in metad.state_dict().items() if key.startswith(_CV_KEYS)}
    journal, metad.journal = metad.journal, None  # this is the run's own doing
    try:
        metad.load_state_dict(own | {key: torch.from_numpy(array) for key, array in arrays.items()})
    finally:
        metad.journal = journal


class Checkpoints:
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def path(self, hills: int) -> Path:
        return self.directory / f"bias-{hills:012d}.npz"

    def available(self) -> list[int]:
        return sorted(
            int(path.stem[5:]) for path in self.directory.glob(f"bias-{'[0-9]' * 12}.npz")
        )

    def save(self, metad: TTMetadynamics, hills: int) -> None:
        with replacing(self.path(hills)) as stream:
            arrays: Any = state_arrays(metad)
            np.savez(stream, **arrays)
        kept = self.available()
        if len(kept) > _KEPT:
            # Dropping the one with the closest neighbours keeps the rest evenly spread.
            crowded = min(range(1, len(kept) - 2), key=lambda k: kept[k + 1] - kept[k - 1])
            self.path(kept[crowded]).unlink()

    def restore(self, metad: TTMetadynamics, hills: int) -> None:
        path = self.path(hills)
        try:
            with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
                # Written under NumPy before 2.2, version 1 has a stray array of this name.
                names = [name for name in archive.files if name != "allow_pickle"]
                load_arrays(metad, {name: archive[name] for name in names})
        except FileNotFoundError:
            raise
        except (
            OSError,
            EOFError,
            ValueError,
            RuntimeError,
            TypeError,
            zipfile.BadZipFile,
        ) as error:
            reason = library_message(error)
            if hills == 0:
                raise damaged(path, reason) from None
            raise damaged(path, reason, "move it away, and it is rebuilt from the hills") from None
