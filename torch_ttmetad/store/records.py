"""Append-only binary logs of fixed-size records, each with a checksum."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..metadynamics import TTMetadynamics


def hill_dtype_of(metad: TTMetadynamics) -> np.dtype:
    """A hill, in the run's units. Hills of one round were tempered by the same bias."""
    return np.dtype(
        [
            *[(name, "<i8") for name in ("round", "walker", "clock")],
            ("time", "<f8"),
            ("values", "<f8", (metad.bias.dimension,)),
            ("heights", "<f8", (metad.bias.n_heights(),)),
            *([("potential", "<f8")] if metad.ladder else []),
            ("checksum", "<u8"),
        ]
    )


def segment_dtype(width: int) -> np.dtype:
    """The start of a stretch over which the engine's step and our clock rise together."""
    return np.dtype(
        [
            *[(name, "<i8") for name in ("step", "clock", "is_learning", "is_end")],
            *[(name, "<f8") for name in ("time", "timestep")],
            ("values", "<f8", (width,)),
            ("checksum", "<u8"),
        ]
    )


def checksum_weights(dtype: np.dtype) -> np.ndarray:
    """They are odd: any change to one word changes the sum, and a zeroed block fails."""
    return np.arange(1, 2 * (dtype.itemsize // 8 - 1), 2, dtype=np.uint64)


def _checksums(records: np.ndarray) -> np.ndarray:
    words = records.view("<u8").reshape(len(records), records.itemsize // 8)[:, :-1]
    return words @ checksum_weights(records.dtype) + np.uint64(1)


def with_checksums(records: np.ndarray) -> bytes:
    records["checksum"] = _checksums(records)
    return records.tobytes()


def read_records(path: Path, dtype: np.dtype, first: int = 0) -> np.ndarray:
    """The whole records from `first` on. A torn last one was never part of the run."""
    try:
        count = path.stat().st_size // dtype.itemsize
        if count < first:
            raise damaged(path, f"expected {first} or more records, found {count}")
        records = np.fromfile(path, dtype, count - first, offset=first * dtype.itemsize)
    except OSError as error:
        raise damaged(path, str(error.strerror)) from None
    wrong = np.flatnonzero(records["checksum"] != _checksums(records))
    if len(wrong):
        raise damaged(path, f"record {first + wrong[0]} fails its checksum")
    return records


def damaged(path: Path, reason: str, remedy: str = "restore it from a backup") -> InputError:
    return InputError(f"{path}: the run's state is missing or damaged ({reason}); {remedy}")
