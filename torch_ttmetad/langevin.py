"""Langevin dynamics of many walkers as one tensor, under one bias."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from .checks.batch_potential import Potential, check_potential
from .checks.jumps import JumpWatch
from .cvs.base import check_floating
from .errors import InputError, positive_number, warn, whole_number
from .forces.batch import BatchForces, Evaluation
from .io.files import PathLike
from .metadynamics import LIVING, TTMetadynamics
from .run.batch import BatchRun
from .run.run import Options
from .run.source import BiasSource


def run_langevin(
    metad: TTMetadynamics,
    potential: Callable[[Tensor], Tensor],
    positions: Tensor,
    out: PathLike,
    *,
    steps: int,
    timestep: float,
    pace: int | None = None,
    stride: int | None = None,
    friction: float = 1.0,
    mass: float | Tensor = 1.0,
    seed: int = 0,
    frozen: bool = False,
    observer: Callable[[Tensor], None] | None = None,
    resume: bool = False,
    start_from: PathLike | None = None,
    forces: Literal["compiled", "autograd"] | None = None,
) -> Tensor:
    """Move many walkers as one tensor under one bias, by BAOAB at `metad.kT`, and record them.

    Everything is in the units of `metad`, with time in length * sqrt(mass / energy). There is no
    box. SIGTERM or Ctrl-C saves the run, ready to resume.

    Args:
        metad: The bias, which takes the hills.
        potential: Maps positions to energies `(walkers,)`, differentiably in torch.
        positions: `(walkers, atoms, 3)`, or `(walkers, D)` if the CVs are `Variable`s, on the
            device of `metad`.
        out: The run folder, which must be new or empty unless the run resumes.
        steps: Of the whole run, those before a resume included.
        timestep: In the unit of time.
        pace: Steps between each walker's hills. A bias that takes hills needs it.
        stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
        friction: Per unit of time.
        mass: A number, one for each atom or `Variable`, or a tensor that broadcasts to `positions`.
        seed: Of the first velocities and the noise.
        frozen: The bias acts, but no hills fall.
        observer: Gets the positions of each COLVAR row, every `stride` steps from step 0.
        resume: Go on in `out`, with the positions, velocities and random numbers that it saved
            last. The result is that of one uninterrupted call.
        start_from: The folder of a run of any engine, whose bias is the first one here.
        forces: How the bias's forces are computed: by the compiled kernel on the CPU, or by
            autograd on the device of `metad`. None takes whichever should be faster.

    Returns:
        The last positions, in the shape of `positions`.

    Examples:
        In 100 steps each of 8 walkers leaves 5 hills, and the folder holds the same bias.
        `reweight` goes on to free energies.

        >>> import torch
        >>> from torch_ttmetad import TTMetadynamics, load, run_langevin
        >>> from torch_ttmetad.models import TorsionChain
        >>> chain, start = TorsionChain(2), torch.ones(8, 2, dtype=torch.float64)
        >>> metad = TTMetadynamics(chain.variables(), sigma=0.3, height=0.3, bias_factor=8, kT=1.0)
        >>> last = run_langevin(metad, chain, start, "run", steps=100, timestep=0.1, pace=20)
        >>> metad.n_hills, torch.allclose(load("run").bias(last), metad.bias(last))
        (40, True)
    """
    whole_number(steps, "steps", 0)
    timestep = positive_number(timestep, "timestep")
    kept = math.exp(-positive_number(friction, "friction") * timestep)
    check_floating(positions, "positions")
    if positions.dim() < 2 or positions.device != metad.device:
        raise InputError(
            f"positions: expected (walkers, ...) on {metad.device}, "
            f"got {list(positions.shape)} on {positions.device}"
        )
    x = positions.detach().clone()
    masses = _checked_masses(mass, x)
    spread, kick = (metad.kT / masses).sqrt(), timestep / 2 / masses
    generator = torch.Generator(x.device).manual_seed(seed)

    def thermal_velocities() -> Tensor:
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        return noise * spread

    def tensors() -> dict[str, Tensor]:
        # The forces too: those of a hill's step are from before that hill.
        saved = {"positions": x, "velocities": velocity, "forces": force}
        return saved | {"random_state": generator.get_state()}

    source, field = BiasSource(metad, "langevin"), BatchForces.fastest(metad, forces)
    with BatchRun(source, out, Options(pace, stride, None, resume, start_from, frozen)) as run:
        with run.findings:
            field.check_cvs(x)
            force, velocity = field(x, potential=potential).forces, thermal_velocities()
            check_potential(potential, x)
            source.check_is_alone(_biases_in(potential, x), "give the potential without it")
        first_step = 0
        if resume:
            first_step, saved = run.read_batch(tensors())
            if steps < first_step:
                raise InputError(
                    f"steps: expected the whole run's, {first_step} or more, found {steps}"
                )
            x, velocity, force = saved["positions"], saved["velocities"], saved["forces"]
            generator.set_state(saved["random_state"])

        def evaluate() -> Evaluation:
            field.refresh()
            return field(x, potential=potential)

        watched = metad.all_cvs if x.dim() == 3 else []
        jumps = JumpWatch(watched, np.arange(x.shape[1]), metad.acting_names)
        run.prepare_ladder(x[0].numel())
        run.start_batch(
            metad, first_step, timestep, evaluate, tensors, batch=len(x), time_unit="time"
        )
        if start_from is not None and not resume:
            force = evaluate().forces
        if observer is not None and not resume:
            observer(x)
        for step in range(first_step + 1, steps + 1):
            velocity = velocity + force * kick
            stirred = kept * velocity + math.sqrt(1 - kept**2) * thermal_velocities()
            x = x + (velocity + stirred) * (timestep / 2)
            now = field(x, potential=potential)
            force = now.forces
            velocity = stirred + force * kick
            if run.count_step():
                run.advance_batch(now)
                with run.findings:
                    jumps.look(x[0].cpu().numpy(), np.zeros((3, 3)))
                if observer is not None and step % run.settings.stride == 0:
                    observer(x)
                run.save_if_due()
                run.stop_if_asked()
        run.finish_batch()
    return x


def _biases_in(potential: Potential, positions: Tensor) -> list[TTMetadynamics]:
    """The biases that the potential calls, whole or as `metad.bias`."""
    called: list[nn.Module] = []
    hook = nn.modules.module.register_module_forward_hook(lambda module, *_: called.append(module))
    with hook, torch.random.fork_rng(devices=[]), torch.enable_grad():
        potential(positions.detach().requires_grad_())
    return [metad for metad in LIVING if any(module is metad.bias for module in called)]


def _checked_masses(mass: float | Tensor, positions: Tensor) -> Tensor:
    """Masses that broadcast to the positions."""
    masses = torch.as_tensor(mass).detach().to(positions)
    if not (masses > 0).all():
        raise InputError(f"mass: expected numbers above 0, found {mass}")
    given, count = list(masses.shape), positions.shape[1]
    if positions.dim() == 3 and given == [count]:
        masses = masses[:, None]
    elif positions.shape[2:] == (3,) and given == [3]:
        warn(f"mass: found 3 for {count} atoms, so they are taken as masses along x, y and z")
    sizes = zip(reversed(masses.shape), reversed(positions.shape), strict=False)
    if masses.dim() > positions.dim() or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise InputError(
            f"mass: expected one number, {count} of them, or a shape that broadcasts to "
            f"{list(positions.shape)}, found shape {given}"
        )
    return masses
