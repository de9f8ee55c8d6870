"""Where LAMMPS's thermostats, and its other styles with a temperature, take their set points."""

import itertools
import re

from torch_ttmetad.lammps_interface.fix_list import family
from torch_ttmetad.lammps_interface.history import Definition

# Places among the arguments after the style. A style stands for its variants too.
_FIX_PLACES = {
    "langevin/drude": (0,),  # the next temperature is that of the Drude particles
    "langevin/spin": (),  # that of the spins
    "langevin": (0, 1),
    "nve/dotc/langevin": (0, 1),
    "gjf": (0, 1),
    "gld": (0, 1),
    "gle": (1, 2),
    "ffl": (1, 2),
    "temp/berendsen": (0, 1),
    "temp/csld": (0, 1),
    "temp/csvr": (0, 1),
    "temp/rescale": (1, 2),
    "brownian": (0,),
    "pafi": (1,),
    "tfmc": (1,),
    "hmc": (2,),
    "sgcmc": (2,),
    "atom/swap": (3,),
    "neighbor/swap": (3,),
    "widom": (4,),
    "gcmc": (5,),
    "mol/swap": (5,),
}
# The keyword that the set points follow, and their number.
_FIX_KEYWORDS = {
    "nvt": {"temp": 2},
    "npt": {"temp": 2},
    "tgnvt": {"temp": 2},
    "tgnpt": {"temp": 2},
    "bocs": {"temp": 2},
    "press/langevin": {"temp": 2},
    "rigid": {"temp": 2, "langevin": 2},
    "qtb": {"temp": 1},
    "pimd": {"temp": 1},
    "charge/regulation": {"temp": 1},
}
_DEFAULTS = {"qtb": "300", "pimd": "298.15"}
_PAIR_PLACES = {
    "dpd/tstat": (0, 1),
    "dpd/ext/tstat": (0, 1),
    "dpd/fdt/energy": (),
    "dpd": (0,),
    "sdpd/taitwater/isothermal": (0,),
    "brownian": (5,),
}
# These follow a shock's Hugoniot, whatever temperature they are given.
SHOCKS = ("nphug", "msst", "qbmsst")
# Under these, velocities do not tell the temperature: overdamped, quantum, driven or two baths.
NON_THERMAL = (
    *SHOCKS,
    *("brownian", "tfmc", "pafi", "qtb", "gle", "pimd", "ipi", "srd", "drude"),
    *("nvt/sllod", "nvt/uef", "npt/uef", "nve/eff", "nvt/eff", "npt/eff", "nph/eff"),
)
SMALL_SYSTEM = 1000  # atoms


def fix_set_points(fix: Definition) -> list[str]:
    """The arguments of a fix that are the temperature of the atoms."""
    words = fix.arguments
    if name := family(fix.style, _FIX_PLACES):
        return [words[k] for k in _FIX_PLACES[name] if k < len(words)]
    name = family(fix.style, _FIX_KEYWORDS)
    if name is None:
        return []
    counts = _FIX_KEYWORDS[name]
    found = [w for k, key in enumerate(words) for w in words[k + 1 : k + 1 + counts.get(key, 0)]]
    return found or ([_DEFAULTS[name]] if name in _DEFAULTS else [])


def pair_set_points(pair: Definition) -> list[str]:
    """The same for a pair style, or the parts of a hybrid one."""
    words = [pair.style, *pair.arguments]
    return [
        words[k + 1 + place]
        for k, word in enumerate(words)
        if (name := family(word, _PAIR_PLACES))
        for place in _PAIR_PLACES[name]
        if k + 1 + place < len(words)
    ]


def zeroes_random_force(fix: Definition) -> bool:
    is_langevin = re.fullmatch(r"langevin(/kk.*)?", fix.style)
    return bool(is_langevin) and ("zero", "yes") in itertools.pairwise(fix.arguments)
