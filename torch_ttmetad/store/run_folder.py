"""Reading a run folder, which may still be growing. Nothing in it is code."""

import json
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch

from ..errors import InputError, MetadynamicsWarning
from ..io.files import PathLike
from ..metadynamics import Hills, TTMetadynamics
from .checkpoints import Checkpoints
from .records import damaged, hill_dtype_of, read_records, segment_dtype
from .settings import FORMAT_VERSION, RunSettings, build_metadynamics
from .timeline import Timeline

_REPLAY_CHUNK = 4096


class Layout:
    """Where things are in a run folder."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.settings_path = self.path / "run.json"
        self.findings_path = self.path / "warnings.txt"
        self.state = self.path / "state"
        self.hills_log = self.state / "hills.bin"
        self.checkpoints = Checkpoints(self.state)

    def timeline_path(self, walker: int) -> Path:
        return self.state / f"timeline-{walker}.bin"

    def start_path(self, walker: int) -> Path:
        return self.state / f"start-{walker}.npz"

    def walker_path(self, name: str, walker: int, walkers: int) -> Path:
        return self.path / (name if walkers == 1 else f"{name}.{walker}")


class RunFolder(Layout):
    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.settings = self._read_settings()
        try:
            self.empty_metad = self.new_metadynamics()
        except (KeyError, TypeError, InputError) as error:
            raise damaged(self.settings_path, str(error)) from None
        self.axes = self.empty_metad.all_axes
        self.hill_dtype = hill_dtype_of(self.empty_metad)
        self.segment_dtype = segment_dtype(len(self.axes))

    def _read_settings(self) -> RunSettings:
        if not self.settings_path.is_file():
            found = "no run.json in it" if self.path.is_dir() else "no such folder"
            raise InputError(f"{self.path}: expected a ttmetad run folder, found {found}")
        try:
            content = json.loads(self.settings_path.read_bytes())
            version = content.pop("format")
            if version <= FORMAT_VERSION:
                del content["written_by"]
                if parallel := content["metadynamics"]["parallel_bias"]:
                    parallel.setdefault("blocks", None)  # version 1 had none
                content["metadynamics"].setdefault("multithermal", None)  # new in version 3
                return RunSettings(**content)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged(self.settings_path, str(error)) from None
        raise InputError(
            f"{self.settings_path}: found format version {version}, expected at most "
            f"{FORMAT_VERSION}; upgrade torch-ttmetad"
        )

    def new_metadynamics(self) -> TTMetadynamics:
        with warnings.catch_warnings(action="ignore", category=MetadynamicsWarning):
            return build_metadynamics(self.settings.metadynamics)

    def colvar_path(self, walker: int) -> Path:
        return self.walker_path("COLVAR", walker, self.settings.walkers)

    def findings(self) -> list[str]:
        """What the checks found while the run went on, and what bears on its results."""
        if not self.findings_path.is_file():
            return []
        return self.findings_path.read_text("utf-8", "replace").splitlines()

    def hills(self, first: int = 0) -> np.ndarray:
        return read_records(self.hills_log, self.hill_dtype, first)

    def read_timeline(self, walker: int) -> Timeline:
        return Timeline(self.timeline_path(walker), len(self.axes))

    def restore(self, metad: TTMetadynamics, count: int | None = None) -> None:
        """Set `metad` to the bias after `count` logged hills, by default all."""
        start = self._restore_checkpoint(metad, count)
        replay(metad, self.hills(start)[: None if count is None else count - start])

    def history(
        self, hills: np.ndarray, counts: Iterable[int], exact: bool = False
    ) -> Iterator[tuple[int, TTMetadynamics]]:
        """(count, the bias that acted after that many of `hills`) for these rising counts.

        One module is yielded again and again. Unless `exact`, no compression is redone: for a
        count past one whose checkpoint is gone, the nearest checkpoint stands in, or nothing.
        """
        metad = self.new_metadynamics()
        starts = np.array([n for n in self.checkpoints.available() if n <= len(hills)] or [0])
        rounds, count, previous = hills["round"].copy(), -1, -1  # searching needs it contiguous
        for wanted in counts:
            if wanted < len(hills):
                wanted = int(np.searchsorted(rounds, rounds[wanted]))
            if count < starts[starts <= wanted].max(initial=0):
                count = self._restore_checkpoint(metad, wanted)
            if exact or wanted - count < metad.hills_until_compression():
                replay(metad, hills[count:wanted])
                count = max(count, wanted)
            elif (nearest := int(starts[np.abs(starts - wanted).argmin()])) > count:
                count = self._restore_checkpoint(metad, nearest)
            if count > previous:
                previous = count
                yield count, metad

    def _restore_checkpoint(self, metad: TTMetadynamics, count: int | None) -> int:
        for _ in range(5):
            usable = [n for n in self.checkpoints.available() if count is None or n <= count]
            if not usable:
                break
            try:
                self.checkpoints.restore(metad, usable[-1])
                return usable[-1]
            except FileNotFoundError:  # the writer has just thinned it out
                continue
        raise damaged(self.checkpoints.path(0), "no such file")


def rounds_of_potentials(hills: np.ndarray) -> list[np.ndarray]:
    """The energies of each round that a ladder learned from. Hills by hand may have none."""
    known = hills[["round", "potential"]][np.isfinite(hills["potential"])]
    starts = np.flatnonzero(np.diff(known["round"], prepend=-1))
    return np.split(known["potential"].copy(), starts)[1:]


def replay(metad: TTMetadynamics, hills: np.ndarray) -> None:
    """Add logged hills with their logged heights, compressing after the rounds that the run did."""
    rounds, start = hills["round"], 0
    while start < len(hills):
        room = int(min(metad.hills_until_compression(), _REPLAY_CHUNK))
        last = min(len(hills), start + max(1, room)) - 1
        stop = last + 1
        while stop < len(hills) and rounds[stop] == rounds[last]:
            stop += 1
        columns = (hills[name][start:stop].copy() for name in ("values", "heights"))
        metad.apply_hills(Hills(*(torch.from_numpy(c).to(metad.geometry) for c in columns)))
        start = stop
    if metad.ladder is not None:
        for energies in rounds_of_potentials(hills):
            metad.ladder.learn(energies)


def load(path: PathLike) -> TTMetadynamics:
    """Read the latest bias from a run folder, which may still be growing.

    Args:
        path: The folder of a run of any engine, or of `ttmetad compress`.

    Returns:
        The bias, in the run's units, in float64 on the CPU. A folder holds no code, so a `TorchCV`
            comes back as `Variable`s, and so does a kind of your own whose class is not imported.

    Raises:
        InputError: If the folder is missing, damaged or of a later format, or if an exported file
            drove the run.
    """
    folder = RunFolder(path)
    if folder.settings.external_bias:
        raise InputError(f"{path}: an exported file drove this run; the bias is in that file")
    metad = folder.new_metadynamics()
    folder.restore(metad)
    return metad
