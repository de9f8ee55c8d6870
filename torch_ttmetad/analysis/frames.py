"""A run's COLVAR rows as arrays, in the run's units and in the order in which the bias grew."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..cvs.base import Axis
from ..errors import InputError, suggest
from ..store.colvar import read_colvar
from ..store.run_folder import RunFolder
from ..store.text_formats import LADDER_COLUMNS, ColvarFormat


@dataclass(frozen=True)
class Frames:
    time: np.ndarray
    walker: np.ndarray
    values: np.ndarray  # (frames, CVs)
    bias: np.ndarray  # in kT, with the ladder's energy W
    hills_seen: np.ndarray  # logged hills in the bias that acted
    ladder: np.ndarray  # (frames, 4), as COLVAR has them but in kT; (frames, 0) without one

    @property
    def potential(self) -> np.ndarray:
        return self.ladder[:, 0]

    @property
    def changes(self) -> np.ndarray:
        return self.ladder[:, 3].astype(np.int64)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Frames":
        return Frames(*(getattr(self, field.name)[rows] for field in fields(self)))


def columns_of(axes: Sequence[Axis], names: Sequence[str]) -> list[int]:
    known = [axis.name for axis in axes]
    for name in names:
        if name not in known:
            raise InputError(f"the run has no CV named '{name}'; {suggest(str(name), known)}")
    if len(set(names)) < len(names):
        raise InputError(f"expected different CVs, found {list(names)}")
    return [known.index(name) for name in names]


def hills_before(hills: np.ndarray, walker: int, times: np.ndarray) -> np.ndarray:
    """How many hills, of all walkers, acted on this walker at each time."""
    own = hills["walker"] == walker
    after_round = np.searchsorted(hills["round"], hills["round"][own], side="right")
    # A row is written before the hill of its step, and its time has 12 digits.
    passed = np.searchsorted(hills["time"][own], times * (1 - 1e-11))
    return np.concatenate([[0], after_round])[passed]


def read_frames(folder: RunFolder) -> tuple[Frames, np.ndarray]:
    """The frames, and the log of hills, which is read last so that it covers them."""
    settings = folder.settings
    text = ColvarFormat(folder.empty_metad, settings.batch)
    tables = [read_colvar(folder.colvar_path(k), text.n_columns) for k in range(settings.walkers)]
    hills = folder.hills()
    seen = [hills_before(hills, k * settings.batch, t[:, 0]) for k, t in enumerate(tables)]
    walker = np.repeat(np.arange(len(tables), dtype=np.int32), [len(table) for table in tables])
    table = tables[0] if len(tables) == 1 else np.concatenate(tables)
    width = len(folder.axes)
    table[:, 1 : 1 + width] /= text.scales
    bias, ladder, kT = table[:, 1 + width], table[:, :0], text.energy_scale * folder.empty_metad.kT
    bias /= kT
    if folder.empty_metad.ladder is not None:
        ladder = table[:, text.fields.index(LADDER_COLUMNS[0]) :][:, : len(LADDER_COLUMNS)]
        ladder[:, :2] /= kT
        bias += ladder[:, 1]
    if settings.batch > 1:
        walker = table[:, -1].astype(np.int32)
    frames = Frames(
        table[:, 0], walker, table[:, 1 : 1 + width], bias, np.concatenate(seen), ladder
    )
    if len(tables) > 1:
        frames = frames[np.lexsort((frames.time, frames.hills_seen))]
    return frames, hills
