"""ASE's trajectories and extended XYZ, read by ASE and presented to MDAnalysis."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from MDAnalysis import Universe
from MDAnalysis.coordinates.base import ReaderBase

from ..errors import InputError, library_message
from .files import PathLike, open_text


def _images(path: PathLike, kind: str) -> Iterator[Any]:
    try:
        from ase.io import iread
    except ImportError:
        raise InputError(f"{path}: reading it needs ASE: pip install ase") from None
    try:
        if kind == "traj":
            yield from iread(str(path), format=kind, parallel=False, do_not_split_by_at_sign=True)
        else:
            with open_text(path) as stream:
                yield from iread(stream, format=kind, parallel=False)
    except Exception as error:  # its parsers raise all kinds
        raise InputError(f"{path}: ASE cannot read it: {library_message(error)}") from None


def _interval(path: PathLike) -> int | None:
    """The steps between frames, which a dynamics notes in the trajectory that it writes."""
    from ase.io.trajectory import TrajectoryReader

    with TrajectoryReader(str(path)) as trajectory:
        return (trajectory.description or {}).get("interval")


class ASEReader(ReaderBase):  # type: ignore[misc]
    """MDAnalysis keeps a cell's lengths and angles only, so its vectors go in `ts.data`."""

    def __init__(self, filename: PathLike, kind: str, **options: Any) -> None:
        super().__init__(filename, **options)
        self._kind = kind
        self.first_image: Any = next(_images(filename, kind), None)
        if self.first_image is None:
            raise InputError(f"{filename}: expected one or more frames, found none")
        self._interval = _interval(filename) if kind == "traj" else None
        self.n_atoms = len(self.first_image)
        self.ts = self._Timestep(self.n_atoms, **self._ts_kwargs)
        self._read_frame(0)

    @cached_property
    def n_frames(self) -> int:
        return sum(1 for _ in _images(self.filename, self._kind))

    def _reopen(self) -> None:
        self._rest, self.ts.frame = _images(self.filename, self._kind), -1

    def _read_frame(self, frame: int) -> Any:
        self._rest = itertools.islice(_images(self.filename, self._kind), frame, None)
        self.ts.frame = frame - 1
        return self._read_next_timestep()

    def _read_next_timestep(self, ts: Any = None) -> Any:
        image, ts = next(self._rest, None), self.ts
        if image is None:
            raise EOFError
        ts.frame += 1
        if len(image) != self.n_atoms:
            raise InputError(
                f"{self.filename}: frame {ts.frame}: expected {self.n_atoms} atoms, "
                f"found {len(image)}"
            )
        ts.positions = image.positions
        ts.dimensions = image.cell.cellpar() if image.pbc.all() else None
        ts.data["cell"] = image.cell.array * image.pbc[:, None]
        if self._interval:
            ts.data["step"] = ts.frame * self._interval
        return ts


def read_ase_structure(path: PathLike, kind: str) -> Any:
    """A Universe whose atoms have their elements as names and types, as for plain XYZ."""
    reader = ASEReader(path, kind)
    universe = Universe.empty(reader.n_atoms)
    for name in ("names", "types", "elements"):
        universe.add_TopologyAttr(name, reader.first_image.get_chemical_symbols())
    universe.add_TopologyAttr("masses", reader.first_image.get_masses())
    universe.add_TopologyAttr("ids", range(1, reader.n_atoms + 1))
    for name, value in (("resids", 1), ("resnums", 1), ("segids", "SYSTEM")):
        universe.add_TopologyAttr(name, [value])
    universe.trajectory, universe.filename = reader, str(path)
    return universe
