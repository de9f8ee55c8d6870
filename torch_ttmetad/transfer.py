"""Start one bias from another, across units, widths and bounds."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from .bias.compression import Compression
from .bias.rescaling import Rescaling
from .bias.term import BiasTerm
from .cvs.axes import LENGTH_POWERS
from .cvs.base import Axis, CollectiveVariable
from .cvs.collection import Description, adopt_anchors, describe
from .cvs.formula import Formula
from .cvs.graph import names_of, needed_for
from .cvs.registry import KINDS
from .errors import InputError, warn
from .ladder import Ladder, Multithermal
from .metadynamics import TTMetadynamics

_SAMPLES = 64


def match_axes(expected: list[Axis], found: list[Axis], scales: list[float]) -> None:
    """Refuse unless `found`, times `scales`, are the same CVs as `expected`."""
    names = [[axis.name for axis in axes] for axes in (expected, found)]
    if names[0] != names[1]:
        raise InputError(f"expected a bias along {names[0]}, in that order, found {names[1]}")
    for ours, theirs, scale in zip(expected, found, scales, strict=True):
        spans = [a.span * s if a.periodic else 0.0 for a, s in ((ours, 1.0), (theirs, scale))]
        if not math.isclose(*spans, rel_tol=1e-5):
            periods = [f"{span:g}" if span else "none" for span in spans]
            raise InputError(f"CV '{ours.name}': expected period {periods[0]}, found {periods[1]}")
        if "number" not in (ours.quantity, theirs.quantity) and ours.quantity != theirs.quantity:
            raise InputError(f"CV '{ours.name}': expected {ours.quantity}, found {theirs.quantity}")


def warn_of_other_definitions(
    target: TTMetadynamics, stored: Sequence[Description], length_scale: float
) -> None:
    """Warn of a biased CV, or an input of one, that means something else under its old name.

    length_scale: the unit of length of `stored`, in that of `target`.
    """
    by_name = {old["name"]: old for old in stored if old["kind"] != "variable"}
    for new in describe(target.cvs.with_inputs()):
        old = by_name.get(new["name"], new)
        key_types = getattr(KINDS.get(new["kind"]), "config_keys", {})
        for key, key_type in {"kind": "text", **key_types}.items():
            was, now = (cv.get("arguments", cv).get(key, cv.get(key)) for cv in (old, new))
            if isinstance(was, float) and isinstance(now, float):
                scale = length_scale ** LENGTH_POWERS.get(key_type, 0)
                is_same = math.isclose(was * scale, now, rel_tol=1e-4)
            else:
                # Atoms may be numbered otherwise, and a formula's numbers are in its run's units.
                is_free = key_type in ("atoms", "positions") or (
                    key == "formula" and length_scale != 1
                )
                is_same = is_free or "".join(str(was).split()) == "".join(str(now).split())
            if not is_same:
                warn(
                    f"start_from: CV '{new['name']}' had {key} = {was} there and has {now} here, "
                    "so that bias was learned for another CV"
                )
                break


@torch.no_grad()
def adopt(
    target: TTMetadynamics, source: TTMetadynamics, stored: Sequence[Description] = ()
) -> None:
    """Replace the bias of `target` by that of `source`, whose pending hills may get compressed.

    `source` is on the CPU. `stored` describes its CVs, which a run folder may not have rebuilt.
    If the bias does not fit, `target` stays as it was.
    """
    energy = source.units.factor("energy", target.units)
    scales = [source.units.factor(axis.quantity, target.units) for axis in target.cvs.axes]
    found = list(source.cvs.axes)
    match_axes(list(target.cvs.axes), found, (scales + [1.0] * len(found))[: len(found)])
    rescaling = Rescaling(
        energy, torch.tensor(scales, dtype=torch.float64), source.bias.domain, target.sigma
    )
    both, length = (source.units, target.units), None
    if both[0].length == both[1].length or all(units.is_physical("length") for units in both):
        length = source.units.factor("length", target.units)
    if length not in (None, 1):
        for name in unconverted_formulas(target.cvs.names, source.all_cvs, target.all_cvs, length):
            raise InputError(
                f"CV '{name}': its formula gives other values in {target.units.length} than "
                f"in {source.units.length}; expected its `quantity`, or its numbers converted"
            )
    fresh = target.blueprint.bias()
    fresh.hold_joint("joint" in source.bias.terms)
    terms = fresh.named_terms()
    for name, theirs in source.bias.named_terms().items():
        if name not in terms:
            raise InputError(
                f"it has a {name} bias: expected [{name}_bias] in this run's config too"
            )
        # Beyond its bounds a bias levels off, and need not be kept.
        probes = source.bias.domain.clamp(theirs.probe_points())
        probes = fresh.domain.clamp(probes * rescaling.scales)
        wanted = energy * _energies(theirs, source.bias.domain(probes / rescaling.scales))
        terms[name].adopt(theirs, rescaling)
        _check_change(_energies(terms[name], probes) - wanted, target.kT)
    warn_of_other_definitions(target, stored, length or 1.0)
    if length is not None:
        adopt_anchors(target.all_cvs, describe(source.all_cvs), length_scale=length)
    target.bias.load_state_dict(fresh.state_dict())


def adopt_ladder(target: TTMetadynamics, source: TTMetadynamics, is_frozen: bool) -> None:
    """A frozen run takes the weights of the rungs. Any other learns its own, which is quick.

    They hold only for one potential, with one zero of energy, and nothing tells whether it is.
    """
    if target.ladder is None:
        return
    state = Ladder(Multithermal(max_kT=target.ladder.max_kT), target.kT).state_dict()
    if is_frozen and source.ladder is not None:
        state, energy = source.ladder.state_dict(), source.units.factor("energy", target.units)
        target.ladder.check_state(state["extent"])
        if not math.isclose(source.kT * energy, target.kT, rel_tol=1e-3):
            raise InputError("its ladder starts at another temperature; expected the same")
        state["surveyed"] = state["surveyed"] * energy
    target.ladder.load_state_dict(state)


def _energies(term: BiasTerm, points: Tensor) -> Tensor:
    """The term and each component, since a mixture can hide a change in one of its parts."""
    components = term.components(points)
    return torch.cat([term.combine(components)[:, None], components.sort().values], dim=1)


def _check_change(change: Tensor, kT: float) -> None:
    if not len(change):
        return
    rms, most = float(change.square().mean(0).max().sqrt()), float(change.abs().max())
    if Compression(0, rms, most, False, ()).is_large(kT):
        raise InputError(
            f"this run's settings would change that bias by up to {most / kT:.2g} kT: "
            "use its smoothing and temperature, and its sigma or a larger basis_size"
        )


def unconverted_formulas(
    names: Collection[str],
    old: Sequence[CollectiveVariable],
    new: Sequence[CollectiveVariable],
    length_scale: float,
) -> list[str]:
    """Those of `names` that are formulas, and among `new` are not what `old` converts to.

    A difference of distances that is left a plain number is one, and so is exp(-d / 2).
    length_scale: the unit of length of `old`, in that of `new`.
    """

    def factor(axis: Axis) -> float:
        return float(length_scale ** LENGTH_POWERS[axis.quantity])

    axes = {axis.name: axis for cv in new for axis in cv.axes}
    generator = torch.Generator().manual_seed(0)
    # Over three decades, since a formula may be flat or undefined in most of them.
    before = {
        name: 10 ** (3 * torch.rand(_SAMPLES, generator=generator, device="cpu").double() - 1.5)
        for name in names_of(cv for cv in old if not isinstance(cv, Formula))
    }
    after = {name: value * factor(axes[name]) for name, value in before.items() if name in axes}
    before, after = _with_formulas(before, old), _with_formulas(after, new)
    found = []
    for name in names:
        if name in before and name in after:
            expected = before[name] * factor(axes[name])
            if (
                axes[name].shortest(after[name] - expected).abs() > 1e-4 * expected.abs() + 1e-9
            ).any():
                found.append(name)
    return found


def _with_formulas(
    known: dict[str, Tensor], cvs: Sequence[CollectiveVariable]
) -> dict[str, Tensor]:
    values = dict(known)
    for cv in needed_for(names_of(cvs), cvs):
        if isinstance(cv, Formula) and all(name in values for name in cv.input_names):
            inputs = torch.stack([values[name] for name in cv.input_names], dim=-1)
            values[cv.name] = cv.from_inputs(inputs)[..., 0]
    return values
