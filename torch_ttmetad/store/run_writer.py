"""Creating a run folder and adding hills to it, as its one writer."""

import os
import shutil

import numpy as np
from filelock import FileLock, Timeout

from ..errors import InputError
from ..io.files import Appender, PathLike, replacing
from ..metadynamics import TTMetadynamics
from .records import with_checksums
from .run_folder import Layout
from .settings import RunSettings
from .text_formats import ColvarFormat, hills_formats, units_line

_OUR_NAMES = ("run.json", "state", "HILLS*", "COLVAR*")
_MOST_TO_REPLAY = 10_000  # hills after a checkpoint, where no compression brings one


def check_is_free(path: PathLike, advice: str = "choose another folder") -> None:
    folder = Layout(path).path
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(
            f"{folder}: expected a place for a run, but {nearest} is no writable folder"
        )
    for pattern in _OUR_NAMES:
        for found in folder.glob(pattern):
            raise InputError(f"{folder} already holds a run ({found.name}); {advice}")


def lock_folder(path: PathLike) -> FileLock:
    """The operating system lets go of the lock when the process ends, however it ends."""
    lock = FileLock(Layout(path).path / ".lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{path}: another process is writing to this folder; stop it first"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return lock


def create_folder(path: PathLike, settings: RunSettings, metad: TTMetadynamics) -> FileLock:
    """A folder with `metad` as its first state. Returns its lock, held."""
    layout = Layout(path)
    check_is_free(path)
    try:
        layout.path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be created: {error.strerror}") from None
    lock = lock_folder(path)
    check_is_free(path)
    units = units_line(metad, settings.time_unit)
    contents = {layout.path / text.name: text.header + units for text in hills_formats(metad)}
    contents[layout.hills_log] = b""
    for walker in range(settings.walkers):
        colvar = layout.walker_path("COLVAR", walker, settings.walkers)
        contents[colvar] = ColvarFormat(metad, settings.batch).header + units
        contents[layout.timeline_path(walker)] = b""
    contents[layout.settings_path] = settings.to_json()  # last: it marks the folder as whole
    try:
        layout.state.mkdir()
        layout.checkpoints.save(metad, 0)
        for file, content in contents.items():
            with replacing(file) as stream:
                stream.write(content)
    except BaseException:
        # Half a folder could be neither resumed nor used afresh.
        shutil.rmtree(layout.state, ignore_errors=True)
        for file in contents:
            file.unlink(missing_ok=True)
        raise
    return lock


class HillWriter:
    """Writes each hill to the binary log, which is the truth, and then to the HILLS files."""

    def __init__(self, layout: Layout, metad: TTMetadynamics, count: int) -> None:
        self._layout, self._metad = layout, metad
        self._count = self._saved = count
        self.log = Appender(layout.hills_log)
        self.texts = [(text, Appender(layout.path / text.name)) for text in hills_formats(metad)]

    def append(self, hills: np.ndarray) -> None:
        self.log.write(with_checksums(hills))
        self.count_logged(len(hills))
        for text, file in self.texts:
            file.write(text.lines(hills))

    def count_logged(self, hills: int) -> None:
        self._count += hills

    def sync(self) -> None:
        self.log.sync()

    def save(self, even_if_saved: bool = False) -> None:
        """A checkpoint, never ahead of what the log holds on disk."""
        if even_if_saved or self._count > self._saved:
            self.sync()
            self._layout.checkpoints.save(self._metad, self._count)
            self._saved = self._count

    def save_if_due(self) -> None:
        if self._count - self._saved >= _MOST_TO_REPLAY:
            self.save()

    def close(self) -> None:
        self.log.close()
        for _, file in self.texts:
            file.close()
