"""The bias that metadynamics learns: the sum of its terms."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..cvs.base import check_floating
from .domain import Domain
from .hill_train import HillTrain
from .term import BiasTerm
from .version_1 import JOINT, fill_in_state, upgrade_pickled_bias, upgrade_state_keys


class LearnedBias(nn.Module):
    """CV values (..., D) -> energy (...). Computes in its own dtype and answers in the input's.

    It may have no term. `revision` rises whenever what it has learned changes. `make_joint` builds
    a joint term that takes no hills, which is needed only to hold those of an earlier run.
    """

    __jit_unused_properties__ = ["joint"]

    def __init__(
        self,
        domain: Domain,
        terms: Mapping[str, BiasTerm],
        make_joint: Callable[[Domain], BiasTerm] | None = None,
    ) -> None:
        super().__init__()
        self.dimension = len(domain.periods)
        self.domain = domain
        self.terms = nn.ModuleDict(terms)
        self.revision, self.make_joint = 0, make_joint

    def points(self, values: Tensor) -> Tensor:
        """Checked values as (batch, D) points of the domain."""
        if values.dim() == 0 or values.shape[-1] != self.dimension:
            raise ValueError(
                f"CV values: expected shape (..., {self.dimension}), got {list(values.shape)}"
            )
        check_floating(values, "CV values")
        like = self.domain.margin
        if values.device != like.device:
            raise ValueError(f"CV values: expected device {like.device}, got {values.device}")
        return self.domain(values.unsqueeze(0).flatten(0, -2).to(like.dtype))

    def term_energies(self, values: Tensor) -> Tensor:
        """(..., D) -> (rows, terms), in the bias's own dtype."""
        points = self.points(values)
        energies = [points[:, :0]]
        for term in self.terms.values():
            energies.append(term(points).unsqueeze(-1))
        return torch.cat(energies, dim=-1)

    def forward(self, values: Tensor) -> Tensor:
        return self.term_energies(values).sum(-1).reshape(values.shape[:-1]).to(values.dtype)

    def named_terms(self) -> dict[str, BiasTerm]:
        return {name: term for name, term in self.terms.items() if isinstance(term, BiasTerm)}

    def learning_terms(self) -> list[BiasTerm]:
        return [term for term in self.named_terms().values() if term.takes_hills()]

    def height_columns(self) -> dict[str, slice]:
        """Where each term's components stand among the heights of a deposition.

        The first height is the joint hill's, and 0 without a joint term, as the logs have it.
        """
        columns, start = {}, int("joint" not in self.terms)
        for name, term in self.named_terms().items():
            columns[name] = slice(start, start := start + term.n_components)
        return columns

    def n_heights(self) -> int:
        return max((column.stop for column in self.height_columns().values()), default=1)

    @property
    def joint(self) -> HillTrain:
        return self.terms.get_submodule("joint.hill_train")  # type: ignore[return-value]

    def hold_joint(self, is_needed: bool) -> None:
        """Add an empty joint term, or drop one that takes no hills."""
        terms = self.named_terms()
        joint = terms.pop("joint", None)
        if self.make_joint is None or (joint and joint.takes_hills()) or is_needed == bool(joint):
            return
        if is_needed:
            terms = {"joint": self.make_joint(self.domain).to(self.domain.margin), **terms}
        self.terms = nn.ModuleDict(terms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "terms" not in state["_modules"]:
            upgrade_pickled_bias(state)
        super().__setstate__({"make_joint": None} | state)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        is_version_1 = upgrade_state_keys(state_dict, prefix)
        for name, term in self.named_terms().items():  # before any of them has changed
            term.check_state(state_dict, f"{prefix}terms.{name}.")
        # Before version 3, a state held a joint term even if that was empty.
        joint_keys = [key for key in state_dict if key.startswith(prefix + JOINT)]
        learned = [key for key in joint_keys if key.endswith(("heights", "coefficients"))]
        self.hold_joint(any(state_dict[key].any() for key in learned))
        if is_version_1:
            fill_in_state(state_dict, prefix, self.state_dict())
        if "joint" not in self.terms:
            for key in joint_keys:
                del state_dict[key]
        self.revision += 1
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
