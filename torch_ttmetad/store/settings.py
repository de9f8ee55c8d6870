"""run.json: everything about a run that does not change while it runs."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from .. import __version__
from ..cvs.collection import describe, rebuild
from ..cvs.registry import KINDS
from ..errors import abridged
from ..ladder import Multithermal
from ..metadynamics import TTMetadynamics
from ..schema import METADYNAMICS, PARALLEL_BIAS, SKETCH, WALL, Section

FORMAT_VERSION = 3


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
    has_barostat: bool = False  # noted under a ladder, which scales its pressure too

    def to_json(self) -> bytes:
        content = {"format": FORMAT_VERSION, "written_by": __version__, **asdict(self)}
        return (json.dumps(content, indent=1, allow_nan=False) + "\n").encode()


def describe_metadynamics(metad: TTMetadynamics) -> dict[str, Any]:
    """Plain data, with every default resolved so that later defaults cannot change the run."""
    sketch = metad.sketch
    resolved = {"max_rank": sketch.cap, "rank": sketch.sketch_rank, "every": metad.compress_every}
    return {
        "energy_unit": metad.units.energy,
        "length_unit": metad.units.length,
        "cvs": describe(metad.cvs),
        "logged": describe(metad.logged),
        "sigma": metad.sigma,
        **METADYNAMICS.to_plain(metad),
        "kT": metad.kT,
        "sketch": SKETCH.to_plain(sketch) | resolved,
        "parallel_bias": metad.parallel_bias and PARALLEL_BIAS.to_plain(metad.parallel_bias),
        "multithermal": metad.ladder and {"max_kT": metad.ladder.max_kT},
        "walls": [WALL.to_plain(wall) for wall in metad.walls.settings],
    }


def build_metadynamics(description: dict[str, Any]) -> TTMetadynamics:
    def settings(section: Section, stored: Any) -> Any:
        return stored and section.settings(**section.from_plain(stored))

    arguments: dict[str, Any] = description | {
        **METADYNAMICS.from_plain(description),
        "cvs": rebuild(description["cvs"]),
        "logged": rebuild(description["logged"]),
        "sketch": settings(SKETCH, description["sketch"]),
        "parallel_bias": settings(PARALLEL_BIAS, description["parallel_bias"]),
        "multithermal": (ladder := description["multithermal"]) and Multithermal(**ladder),
        "walls": [settings(WALL, wall) for wall in description["walls"]],
    }
    return TTMetadynamics(**arguments)


def differences(stored: Any, given: Any, where: str = "") -> Iterator[str]:
    """Each place where two descriptions differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "kind" in stored:
            where = f"CV '{stored['name']}'"
            # A kind leaves out the options that it was not given.
            options = getattr(KINDS.get(stored["kind"]), "config_keys", ())
            stored = stored | {key: None for key in options if key in given and key not in stored}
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
