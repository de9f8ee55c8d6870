"""CVs that take other CVs as inputs: which need which, and the order to evaluate them in.

A *source* is a CV without inputs, and a *derived* CV is one with them.
"""

import graphlib
from collections.abc import Collection, Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn

from ..errors import InputError, suggest
from .axes import LENGTH_POWERS
from .base import CollectiveVariable


def names_of(cvs: Iterable[CollectiveVariable]) -> list[str]:
    return [axis.name for cv in cvs for axis in cv.axes]


def needed_for(names: Iterable[str], cvs: Sequence[CollectiveVariable]) -> list[CollectiveVariable]:
    """Those of `cvs` that give these values or feed them.

    The sources come first, in their own order, and each derived CV after its inputs.
    """
    owners = {axis.name: cv for cv in cvs for axis in cv.axes}
    inputs: dict[CollectiveVariable, list[CollectiveVariable]] = {}
    waiting = [owners[name] for name in names]
    while waiting:
        cv = waiting.pop()
        if cv in inputs:
            continue
        for name in cv.input_names:
            if name not in owners:
                others = [other for other in owners if owners[other] is not cv]
                advice = suggest(name, others) if others else "expected it beside this CV"
                raise InputError(f"CV '{cv.name}': no CV is named '{name}'; {advice}")
        inputs[cv] = [owners[name] for name in cv.input_names]
        waiting += inputs[cv]
    try:
        order = list(graphlib.TopologicalSorter(inputs).static_order())
    except graphlib.CycleError as error:
        cycle = [cv.name for cv in reversed(error.args[1])]
        raise InputError(
            f"CV '{cycle[0]}' depends on itself ({' needs '.join(cycle)}); expected no cycle"
        ) from None
    sources = [cv for cv in cvs if cv in inputs and not cv.input_names]
    return sources + [cv for cv in order if cv.input_names]


def sources_of(names: Iterable[str], cvs: Sequence[CollectiveVariable]) -> list[CollectiveVariable]:
    """The CVs without inputs on which these values rest."""
    return [cv for cv in needed_for(names, cvs) if not cv.input_names]


class Derivation(nn.Module):
    """A derived CV among `cvs`: its inputs (..., n), in the bias's units -> (..., outputs)."""

    def __init__(self, cv: CollectiveVariable, cvs: Sequence[CollectiveVariable]) -> None:
        super().__init__()
        axes = [axis for other in cvs for axis in other.axes]
        places = {axis.name: k for k, axis in enumerate(axes)}
        self.cv, self.columns = cv, [places[name] for name in cv.input_names]
        self.scales = [cv.length_scale ** LENGTH_POWERS[axes[k].quantity] for k in self.columns]
        self.is_scaled = any(scale != 1 for scale in self.scales)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.is_scaled:
            inputs = inputs * torch.tensor(self.scales, dtype=inputs.dtype, device=inputs.device)
        return self.cv.from_inputs(inputs)


def with_derived(
    known: Mapping[str, Tensor], ordered: Sequence[CollectiveVariable]
) -> dict[str, Tensor]:
    """Values (...) by name: those `known`, and the others that follow from them."""
    values = dict(known)
    for cv in ordered:
        if cv.input_names and all(name in values for name in cv.input_names):
            inputs = torch.stack([values[name] for name in cv.input_names], dim=-1)
            outputs = Derivation(cv, ordered)(inputs).unbind(-1)
            values = dict(zip(names_of([cv]), outputs, strict=True)) | values
    return values


class CVGraph(nn.Module):
    """The values `names` of `cvs`, with each CV evaluated once. `idle` values get no gradient."""

    def __init__(
        self, names: Sequence[str], cvs: Sequence[CollectiveVariable], idle: Collection[str] = ()
    ) -> None:
        super().__init__()
        ordered = needed_for(names, cvs)
        self.sources = nn.ModuleList(cv for cv in ordered if not cv.input_names)
        self.derivations = nn.ModuleList(
            Derivation(cv, ordered) for cv in ordered if cv.input_names
        )
        places = {name: k for k, name in enumerate(names_of(ordered))}
        self.outputs = [(places[name], name in idle) for name in names]

    def forward(self, positions: Tensor, box: Tensor | None) -> Tensor:
        """Positions (..., n_atoms, 3) and a box or None -> (..., names)."""
        columns: list[Tensor] = []
        for cv in self.sources:
            columns.extend(cv(positions, box).unbind(-1))
        return self.from_sources(columns)

    def from_sources(self, source_values: list[Tensor]) -> Tensor:
        """A tensor (...) for each value of the sources -> (..., names)."""
        columns = list(source_values)
        for derivation in self.derivations:
            inputs = torch.stack([columns[k] for k in derivation.columns], dim=-1)  # type: ignore[union-attr]
            columns.extend(derivation(inputs).unbind(-1))
        chosen: list[Tensor] = []
        for place, is_idle in self.outputs:
            chosen.append(columns[place].detach() if is_idle else columns[place])
        return torch.stack(chosen, dim=-1)
