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
        "temperature": Key("temperature", "The temperature of the thermostat.", REQUIRED),
        "units": Key(
            "text",
            'The LAMMPS units of bare numbers, `"real"` or `"metal"`, in '
            "[every engine](engines.md#one-config-for-all).",
            shown="the script's",
        ),
        "topology": Key(
            "text",
            "A [structure file](first-look.md#structure-files), for [selections](#selections).",
        ),
    },
)
WALL = Section(
    "`[[wall]]`",
    {
        "cv": Key("text", "The name of a biased or logged CV.", REQUIRED),
        "kappa": Key(
            "energy",
            'The stiffness, such as `"150 kJ/mol/nm^2"`. '
            "A plain energy is per square of the CV's unit in the script.",
            REQUIRED,
        ),
        "lower": Key("cv", "Where the wall below begins."),
        "upper": Key("cv", "Where the wall above begins. A periodic CV needs both."),
    },
    Wall,
)
METADYNAMICS = Section(
    "`[metadynamics]`",
    {
        "height": Key(
            "energy",
            "The height of the first joint hill. Set it to 0 to use only the parallel bias.",
            REQUIRED,
            "0 with `blocks`, else required",
        ),
        "bias_factor": Key("factor", "A number above 1. `inf` gives plain metadynamics.", REQUIRED),
        "pace": Key("count", "The steps between hills.", DEFAULT_PACE),
        "smoothing": Key("cv", "The width of a Gaussian that blurs the bias.", 0.0),
        "basis_size": Key(
            "plain",
            "The odd number of Fourier functions for each CV of the joint hills.",
            shown="from `sigma`",
        ),
        "freeze_at": Key(
            "count",
            "No hill falls after this step.",
            limits=(0,),
        ),
    },
)
PARALLEL_BIAS = Section(
    "`[parallel_bias]`",
    {
        "blocks": Key(
            "plain",
            '`"pairs"` takes all pairs. `"neighbours"` pairs each CV with the next two. '
            'You can also list the blocks, as in `[["phi", "psi"], ["d"]]`.',
            shown="each CV alone",
        ),
        "height": Key(
            "energy",
            "The height that the blocks share at each deposition.",
            shown="0.5 kT times the number of `blocks`, else as in `[metadynamics]`",
        ),
        "bias_factor": Key(
            "factor", "The bias factor of each block.", shown="as in `[metadynamics]`"
        ),
        "sigma": Key("cv", "One width, or one for each biased CV.", shown="the CVs' own"),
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
            'Set it to `"paper"` for the algorithm of arXiv:2603.13549.',
            Sketch.method,
        ),
        "max_rank": Key(
            "plain",
            "The cap on a train's ranks.",
            shown=f"`rank` if given, else {DEFAULT_MAX_RANK}",
        ),
        "rank": Key(
            "plain",
            "The rank of the random sketch.",
            shown="a fifth, and at least 10, above the cap",
        ),
        "tolerance": Key(
            "plain",
            "The share of the squared singular values that each bond may drop.",
            Sketch.tolerance,
        ),
        "every": Key(
            "plain",
            "The hills between compressions.",
            shown="200 to about 1,000",
        ),
        "seed": Key("plain", "The seed of the random sketches.", Sketch.seed),
    },
    Sketch,
)
WALKERS = Section(
    "`[walkers]`",
    {
        "count": Key(
            "count",
            "The MPI ranks are split evenly into this many [walkers](production.md#walkers).",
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
            "The steps between COLVAR rows.",
            shown=f"{DEFAULT_STRIDE}, or `pace` if that is less",
        ),
    },
)
POTENTIAL = Section(
    "`[potential]`",
    {
        "file": Key("text", "A TorchScript module."),
        "factory": Key(
            "text",
            'Or `"FILE.py:function"`, which returns a torch potential or an ASE calculator.',
        ),
        "elements": Key(
            "plain", "The elements of LAMMPS's types 1, 2, ..., for an ASE calculator."
        ),
        "charge": Key(
            "plain",
            "The total charge in e, for an ASE calculator.",
            shown="the sum of LAMMPS's charges",
        ),
        "spin": Key(
            "plain",
            "The multiplicity 2S + 1, for an ASE calculator.",
            shown="the calculator's",
        ),
        "energy_unit": Key(
            "plain", "The potential's unit of energy.", shown="the script's; eV for a calculator"
        ),
        "length_unit": Key(
            "plain",
            "The potential's unit of length.",
            shown="the script's; angstrom for a calculator",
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
