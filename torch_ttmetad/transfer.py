"""Start one bias from another, across units, widths and bounds."""

import math

import torch
from torch import Tensor

from .bias.compression import Compression
from .cvs.base import Axis
from .errors import InputError
from .metadynamics import TTMetadynamics
from .tt.basis import FourierBasis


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


@torch.no_grad()
def adopt(target: TTMetadynamics, source: TTMetadynamics) -> None:
    """Give the fresh `target` the bias of `source`, whose pending hills may get compressed."""
    energy = source.units.factor("energy", target.units)
    scales = [source.units.factor(axis.quantity, target.units) for axis in target.cvs.axes]
    found = list(source.cvs.axes)
    match_axes(list(target.cvs.axes), found, (scales + [1.0] * len(found))[: len(found)])
    ours, theirs = target.bias, source.bias
    if theirs.parallel is not None and ours.parallel is None:
        raise InputError(
            "it has a parallel bias: expected [parallel_bias] in this run's config too"
        )
    scale = torch.tensor(scales, dtype=torch.float64)
    probes = torch.cat([source.compressor.visited, theirs.hills.centres[-256:]])
    wanted = energy * theirs(probes)

    if torch.allclose(target.geometry[:4], source.geometry[:4] * scale, rtol=1e-9, atol=0.0):
        ours.hills.append(theirs.hills.centres * scale, theirs.hills.heights * energy)
    else:
        source.compress()
    pairs = zip(ours.tensor_train.bases(), theirs.tensor_train.bases(), strict=True)
    cores = [
        _projection(target, source, k, *bases, scales[k]) @ core
        for k, (bases, core) in enumerate(
            zip(pairs, theirs.tensor_train.coefficients(), strict=True)
        )
    ]
    ours.tensor_train.set_coefficients([cores[0] * energy, *cores[1:]])
    if theirs.parallel is not None and ours.parallel is not None:
        for k, sizes in enumerate(zip(ours.parallel.sizes, theirs.parallel.sizes, strict=True)):
            new, old = (
                FourierBasis(bias.domain.origins[k], bias.domain.periods[k], size)
                for bias, size in zip((ours, theirs), sizes, strict=True)
            )
            series = theirs.parallel.coefficients[k, : old.size] * energy
            projection = _projection(target, source, k, new, old, scales[k])
            ours.parallel.coefficients[k, : new.size] = projection @ series
    target.compressor.visited = source.compressor.visited * scale
    target.compressor.counts = source.compressor.counts.clone()
    target.compressor.errors = source.compressor.errors * energy

    domain = ours.domain
    inside = ((probes * scale >= domain.lower) & (probes * scale <= domain.upper)).all(1)
    change = (ours(probes * scale) - wanted)[inside].abs()
    if len(change):
        rms, most = float(change.square().mean().sqrt()), float(change.max())
        if Compression(0, rms, most, False, ()).is_large(target.kT):
            raise InputError(
                f"this run's settings would change that bias by up to {most / target.kT:.2g} kT: "
                "use its smoothing and temperature, and its sigma or a larger basis_size"
            )


def _projection(
    target: TTMetadynamics,
    source: TTMetadynamics,
    k: int,
    new: FourierBasis,
    old: FourierBasis,
    scale: float,
) -> Tensor:
    """(new modes, old modes), along CV `k`."""
    same_domain = math.isclose(new.period, old.period * scale, rel_tol=1e-9) and math.isclose(
        new.origin, old.origin * scale, rel_tol=1e-9, abs_tol=1e-12
    )
    if same_domain:
        return torch.eye(new.size, old.size, dtype=torch.float64)
    count = 8 * (new.size + old.size)
    x = (
        new.origin
        + new.period * (torch.arange(-count, 2 * count, dtype=torch.float64) + 0.5) / count
    )
    # A bounded CV's two ends fade into each other across the padding; a periodic one's meet.
    blur = math.sqrt(2) * target.sigma[k]
    window = torch.erf((x - new.origin) / blur) - torch.erf((x - new.origin - new.period) / blur)
    bent = source.bias.domain((x / scale)[:, None].expand(-1, source.bias.dimension))[:, k]
    weighted = new.waves(x) * new.amplitudes * window[:, None] / (2 * count)
    return weighted.T @ (old.waves(bent) * old.amplitudes)
