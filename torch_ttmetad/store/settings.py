"""run.json: everything about a run that does not change while it runs."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from .. import __version__
from ..bias.parallel import ParallelBias
from ..bias.walls import Wall
from ..cvs.collection import describe, rebuild
from ..errors import abridged
from ..metadynamics import TTMetadynamics
from ..tt.settings import Sketch

FORMAT_VERSION = 2


@dataclass(frozen=True)
class RunSettings:
    engine: str
    metadynamics: dict[str, Any]
    pace: int
    stride: int
    walkers: int = 1  # each with a COLVAR of its own
    batch: int = 1  # walkers that move as one tensor and share a COLVAR
    frozen: bool = False
    external_bias: str | None = None  # the digest of the exported file that acted
    time_unit: str = "ps"
    periodic: list[bool] | None = None  # the box's directions, where the engine tells

    def to_json(self) -> bytes:
        content = {"format": FORMAT_VERSION, "written_by": __version__, **asdict(self)}
        return (json.dumps(content, indent=1, allow_nan=False) + "\n").encode()


def describe_metadynamics(metad: TTMetadynamics) -> dict[str, Any]:
    """Plain data, with every default resolved so that later defaults cannot change the run."""
    sketch = metad.sketch
    resolved = {"max_rank": sketch.cap, "rank": sketch.sketch_rank, "every": metad.compress_every}
    parallel = None
    if metad.parallel_bias is not None:
        parallel = asdict(metad.parallel_bias)
        parallel["bias_factor"] = _finite_or_none(parallel["bias_factor"])
    return {
        "energy_unit": metad.units.energy,
        "length_unit": metad.units.length,
        "cvs": describe(metad.cvs),
        "logged": describe(metad.logged),
        "sigma": metad.sigma,
        "smoothing": metad.smoothing,
        "basis_size": metad.basis_size,
        "height": metad.height,
        "bias_factor": _finite_or_none(metad.bias_factor),
        "kT": metad.kT,
        "sketch": asdict(sketch) | resolved,
        "parallel_bias": parallel,
        "walls": [asdict(wall) for wall in metad.walls.settings],
    }


def build_metadynamics(description: dict[str, Any]) -> TTMetadynamics:
    arguments: dict[str, Any] = description | {
        "cvs": rebuild(description["cvs"]),
        "logged": rebuild(description["logged"]),
        "bias_factor": description["bias_factor"] or math.inf,
        "sketch": Sketch(**description["sketch"]),
        "walls": [Wall(**wall) for wall in description["walls"]],
    }
    if parallel := description["parallel_bias"]:
        factor = parallel["bias_factor"] or math.inf
        arguments["parallel_bias"] = ParallelBias(**parallel | {"bias_factor": factor})
    return TTMetadynamics(**arguments)


def differences(stored: Any, given: Any, where: str = "") -> Iterator[str]:
    """Each place where two descriptions differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "kind" in stored:
            where = f"CV '{stored['name']}'"
        for key in stored:
            if key == "atoms" and stored[key] != given.get(key):
                yield f"{where} has other atoms or weights"
            else:
                yield from differences(stored[key], given.get(key), f"{where} {key}".strip())
    elif isinstance(stored, list) and isinstance(given, list):
        if len(stored) != len(given):
            yield f"the number of {where} was {len(stored)} and is now {len(given)}"
        for pair in zip(stored, given, strict=False):
            yield from differences(*pair, where)
    elif isinstance(stored, float) and isinstance(given, float):
        if not math.isclose(stored, given, rel_tol=1e-9):
            yield f"{where} was {stored:.9g} and is now {given:.9g}"
    elif stored != given:
        yield f"{where} was {abridged(repr(stored))} and is now {abridged(repr(given))}"


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
