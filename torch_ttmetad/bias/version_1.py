"""Opening the state dicts and pickled modules of format version 1, which had no terms."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..tt.basis import FourierBasis
from ..tt.settings import Sketch
from .compression import Compressor
from .hill_train import HillTrain
from .joint import JointTerm
from .parallel import ParallelTerm

JOINT = "terms.joint.hill_train."
_MOVED = {
    "tensor_train.": JOINT + "tensor_train.",
    "hills.": JOINT + "hills.",
    "parallel.": "terms.parallel.groups.0.",
}


def move_keys(state_dict: dict[str, Tensor], old: str, new: str) -> bool:
    keys = [key for key in state_dict if key.startswith(old)]
    for key in keys:
        state_dict[new + key.removeprefix(old)] = state_dict.pop(key)
    return bool(keys)


def upgrade_state_keys(state_dict: dict[str, Tensor], prefix: str) -> bool:
    """Rename the keys of the bias under `prefix`, in place. Returns whether any was old."""
    return any([move_keys(state_dict, prefix + old, prefix + new) for old, new in _MOVED.items()])


def fill_in_state(state_dict: dict[str, Tensor], prefix: str, own: dict[str, Tensor]) -> None:
    """Add what version 1 did not store."""
    for key, value in own.items():
        if key.startswith(JOINT + "compressor."):  # it lay outside the bias
            state_dict.setdefault(prefix + key, value)
    if (series := state_dict.get(f"{prefix}{_MOVED['parallel.']}coefficients")) is not None:
        state_dict[prefix + "terms.parallel.membership"] = torch.eye(len(series), dtype=torch.bool)
        state_dict[prefix + "terms.parallel.n_hills"] = torch.tensor(0)


def upgrade_pickled_bias(state: dict[str, Any]) -> None:
    """In place. Heights and the compressor come later, from the TTMetadynamics around it."""
    modules = state["_modules"]
    train, hills, old = (
        modules.pop("tensor_train"),
        modules.pop("hills"),
        modules.pop("parallel", None),
    )
    state.pop("parallel", None)
    count, like = state["dimension"], hills.sigma
    hill_train = HillTrain(range(count), train, hills, Compressor(count, Sketch()).to(like))
    terms: dict[str, nn.Module] = {
        "joint": JointTerm(hill_train, like.tolist(), 0.0, math.inf, 1.0)
    }
    if old is not None:
        terms["parallel"] = _parallel_term(old, modules["domain"]).to(like)
    modules["terms"], state["revision"] = nn.ModuleDict(terms), 0


def _parallel_term(old: Any, domain: Any) -> ParallelTerm:
    bases = [
        FourierBasis(*axis) for axis in zip(domain.origins, domain.periods, old.sizes, strict=True)
    ]
    no_trains: Any = None
    term = ParallelTerm(bases, [1.0] * len(bases), None, no_trains, 0.0, math.inf, old.kT)
    for name in ("amplitudes", "envelopes", "coefficients"):
        setattr(term.groups[0], name, getattr(old, name))
    return term


def upgrade_pickled_metadynamics(state: dict[str, Any]) -> None:
    """In place, once its bias has been upgraded."""
    terms, parallel = state["_modules"]["bias"].terms, state["parallel_bias"]
    joint = terms["joint"]
    joint.hill_train.compressor = state["_modules"].pop("compressor")
    joint.height, joint.bias_factor = state.pop("height"), state.pop("bias_factor")
    joint.sigma, joint.kT = state["sigma"], state["kT"]
    if parallel is not None:
        for name in ("height", "bias_factor", "sigma"):
            setattr(terms["parallel"], name, getattr(parallel, name))
