"""Every setting, once. Reading a config, storing a run and the config reference follow from this.

The keys of a [[cv]] table follow from the registry of kinds instead.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .bias.parallel import ParallelBias
from .bias.walls import Wall
from .limits import MAX_WALKERS
from .tt.settings import DEFAULT_MAX_RANK, Sketch

REQUIRED: Any = object()
DEFAULT_PACE = 500
DEFAULT_STRIDE = 100

# "cv" has the unit of a CV; "factor" may be infinite; "plain" is checked by whoever takes it.
KeyType = Literal["energy", "temperature", "cv", "factor", "count", "text", "plain"]


@dataclass(frozen=True)
class Key:
    """`shown` describes a default that is no fixed value."""

    type: KeyType
    meaning: str
    default: Any = None
    shown: str = ""
    limits: tuple[int, ...] = (1,)  # of a count


@dataclass(frozen=True)
class Section:
    """`settings` is the class whose arguments the keys are, if there is one."""

    heading: str
    keys: dict[str, Key]
    settings: Any = None

    def to_plain(self, source: Any) -> dict[str, Any]:
        """The keys that `source` has as attributes, as JSON can hold them."""
        values = {name: getattr(source, name) for name in self.keys if hasattr(source, name)}
        return {
            name: None if self.keys[name].type == "factor" and math.isinf(value) else value
            for name, value in values.items()
        }

    def from_plain(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse. A key that an older version lacked is left to its default."""
        return {
            name: math.inf if key.type == "factor" and stored[name] is None else stored[name]
            for name, key in self.keys.items()
            if name in stored
        }


TOP = Section(
    "Top level",
    {
        "temperature": Key("temperature", "that of the script's thermostat", REQUIRED),
        "units": Key(
            "text",
            '`"real"` or `"metal"`: bare numbers are in these LAMMPS units, in '
            "[every engine](engines.md#one-config-for-all)",
            shown="the script's",
        ),
        "topology": Key(
            "text",
            "a [structure file](analysis.md#structure-files), for [selections](#selections)",
        ),
    },
)
WALL = Section(
    "`[[wall]]`",
    {
        "cv": Key("text", "the name of a biased or logged CV", REQUIRED),
        "kappa": Key("energy", "an energy, per square of the CV's unit in the script", REQUIRED),
        "lower": Key("cv", "where the wall below begins"),
        "upper": Key("cv", "and the wall above; give one or both, and both on a periodic CV"),
    },
    Wall,
)
METADYNAMICS = Section(
    "`[metadynamics]`",
    {
        "height": Key(
            "energy",
            "of the first joint hill; 0 leaves the parallel bias alone",
            REQUIRED,
            "0 with `blocks`, else required",
        ),
        "bias_factor": Key("factor", "above 1; `inf` is plain metadynamics", REQUIRED),
        "pace": Key("count", "steps between hills", DEFAULT_PACE),
        "smoothing": Key("cv", "the width of a Gaussian that blurs the bias", 0.0),
        "basis_size": Key(
            "plain",
            "Fourier functions of the joint hills for each CV, an odd number",
            shown="from `sigma`",
        ),
        "freeze_at": Key(
            "count",
            "no hill falls after this step, even if the counter is reset later",
            limits=(0,),
        ),
    },
)
PARALLEL_BIAS = Section(
    "`[parallel_bias]`",
    {
        "blocks": Key(
            "plain",
            '`"pairs"` for all pairs, `"neighbours"` for each CV with the next two, '
            'or lists of names such as `[["phi", "psi"], ["d"]]`',
            shown="each CV alone",
        ),
        "height": Key(
            "energy",
            "what the blocks share at each deposition",
            shown="0.5 kT times the number of `blocks`, else as in `[metadynamics]`",
        ),
        "bias_factor": Key("factor", "of each block's bias", shown="as in `[metadynamics]`"),
        "sigma": Key("cv", "one value, or one for each biased CV", shown="the CVs' own"),
    },
    ParallelBias,
)
MULTITHERMAL = Section(
    "`[multithermal]`",
    {"max_temperature": Key("temperature", "The temperature of the hottest rung.", REQUIRED)},
)
SKETCH = Section(
    "`[sketch]`",
    {
        "method": Key(
            "plain",
            '`"orthogonalising"`, or `"paper"` for the algorithm of arXiv:2603.13549',
            Sketch.method,
        ),
        "max_rank": Key(
            "plain", "the cap on a train's ranks", shown=f"`rank` if given, else {DEFAULT_MAX_RANK}"
        ),
        "rank": Key(
            "plain", "of the random sketch", shown="a fifth, and at least 10, above the cap"
        ),
        "tolerance": Key(
            "plain",
            "the share of the squared singular values that each bond may drop",
            Sketch.tolerance,
        ),
        "every": Key(
            "plain",
            "hills between compressions",
            shown="from the sketch's work: 200 for 2 CVs, about 1,000 for many",
        ),
        "seed": Key("plain", "of the random sketches", Sketch.seed),
    },
    Sketch,
)
WALKERS = Section(
    "`[walkers]`",
    {
        "count": Key(
            "count",
            "the MPI ranks are split evenly into this many [walkers](production.md#walkers)",
            1,
            limits=(1, MAX_WALKERS),
        ),
    },
)
OUTPUT = Section(
    "`[output]`",
    {
        "stride": Key(
            "count",
            "steps between COLVAR rows",
            shown=f"{DEFAULT_STRIDE}, or `pace` if that is less",
        ),
    },
)
POTENTIAL = Section(
    "`[potential]`",
    {
        "file": Key("text", "a TorchScript module"),
        "factory": Key(
            "text",
            'or `"FILE.py:function"`, which returns a torch potential or an ASE calculator',
        ),
        "elements": Key("plain", "for an ASE calculator: the elements of LAMMPS's types 1, 2, ..."),
        "charge": Key(
            "plain", "for an ASE calculator: the total, in e", shown="the sum of LAMMPS's charges"
        ),
        "spin": Key(
            "plain",
            "for an ASE calculator: the multiplicity 2S + 1, so 1 for a singlet",
            shown="the calculator's",
        ),
        "energy_unit": Key(
            "plain", "the potential's own", shown="the script's; eV for a calculator"
        ),
        "length_unit": Key(
            "plain", "the potential's own", shown="the script's; angstrom for a calculator"
        ),
    },
)
TABLES = {
    "metadynamics": METADYNAMICS,
    "parallel_bias": PARALLEL_BIAS,
    "multithermal": MULTITHERMAL,
    "sketch": SKETCH,
    "walkers": WALKERS,
    "output": OUTPUT,
    "potential": POTENTIAL,
}
