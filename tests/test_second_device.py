"""CVs, sketches and exports on a second device, also as torch's default, against the CPU."""

import contextlib
from pathlib import Path

import pytest
import torch
from helpers import plain, random
from second_device import DEVICE, counting, in_subprocess

from torch_ttmetad import (
    RMSD,
    Angle,
    CellEdge,
    Coordination,
    Dihedral,
    Distance,
    DistanceComponent,
    Formula,
    Gyration,
    Position,
    Sketch,
    Steinhardt,
    TorchCV,
    TTMetadynamics,
    Volume,
    export,
)
from torch_ttmetad.checks.cvs import check_at_start
from torch_ttmetad.checks.jumps import JumpWatch
from torch_ttmetad.cvs.collection import CVSet
from torch_ttmetad.exporting.read import ExportedBias

BOX = torch.tensor([[9.0, 0, 0], [11, 8, 0], [1, -2, 9]], dtype=torch.float64)
POSITIONS = random(2, 6, 3) + random(2, 6, 3, seed=1).round() @ BOX
REFERENCE, CENTRES = 4 * random(6, 3, seed=2), 0.3 * random(60, 3)


def without_a_cutoff():
    return [
        Distance("d", (0, [1, 2])),
        Angle("a", range(3)),
        Dihedral("phi", range(4)),
        DistanceComponent("dx", (0, 1), "x"),
        Position("y", [0, 1], "y"),
        Gyration("rg", range(6)),
        RMSD("rmsd", range(6), REFERENCE),
        Coordination("n", range(3), range(2, 6), r0=1.5),
        Volume("v"),
        CellEdge("b", "b"),
        Formula("f", "sqrt(d) * cos(phi)^2", (0, 3)),
        TorchCV("u", lambda x: x.diff(dim=1).square().sum((1, 2)), (0, 50), atoms=[0, 3]),
    ]


def with_a_cutoff():
    return [Coordination("c", range(6), r0=1.5, cutoff=3), Steinhardt("q", range(6), cutoff=3)]


def measured(cvs, device):
    """Values, gradients, and what they cost."""
    cvs, inputs = CVSet(cvs).to(device), [POSITIONS.to(device), BOX.to(device)]
    check_at_start(cvs, inputs[0][0], inputs[1])
    watch = JumpWatch(cvs, torch.arange(6, device="cpu").numpy())
    for step in range(2):
        watch.count_skipped(100)
        watch.look(POSITIONS[0].numpy() + 0.05 * step * REFERENCE.numpy(), BOX.numpy())
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    with counting() as cost:
        values = cvs(*inputs)
        gradients = torch.autograd.grad(values.sum(), inputs)
    return [tensor.cpu() for tensor in (values, *gradients)], cost


def sketched(method, device):
    metad = plain(3, sketch=Sketch(method=method, max_rank=6, every=30)).to(device)
    for centres in CENTRES.to(device).split(30):
        metad.deposit(centres)
    assert len(metad.compressions) == 2
    return metad.bias(CENTRES.to(device)).cpu()


def check_export(path, input):
    metad = TTMetadynamics([Distance("d", (0, 1), (0, 9))], 1, 1, 8, 1).to(DEVICE)
    positions, box = POSITIONS[0].to(DEVICE), BOX.to(DEVICE)
    values = metad.cvs(positions, box)
    metad.deposit(values + 0.5)
    export(metad, path, input=input)
    found = ExportedBias(Path(path)).driver(metad)(values, positions, box)
    torch.testing.assert_close(found.cpu(), metad(positions, box).cpu())


@pytest.mark.slow
@in_subprocess
def test_the_second_device_agrees_with_the_cpu():
    families = {without_a_cutoff: 0, with_a_cutoff: 2 * 6}  # and their waits
    expected = {make: measured(make(), "cpu")[0] for make in families}
    biases = {method: sketched(method, "cpu") for method in ("orthogonalising", "paper")}
    for default in (contextlib.nullcontext(), torch.device(DEVICE)):
        with default:
            for make, waits in families.items():
                found, cost = measured(make(), DEVICE)
                torch.testing.assert_close(found, expected[make])
                assert cost.syncs + cost.uploads == waits, cost.sites
            for method, bias in biases.items():
                torch.testing.assert_close(sketched(method, DEVICE), bias)
    with torch.device(DEVICE):
        check_export("bias.pt", "positions")
        check_export("bias.pt2", "cvs")
    assert measured([Dihedral("phi", range(4))], DEVICE)[1].ops < 190
