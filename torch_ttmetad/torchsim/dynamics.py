"""What happens around the calls of an integrator that is being recorded."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_sim import SimState
from torch_sim.units import MetalUnits

from ..checks.jumps import JumpWatch
from ..checks.temperature import check_is_canonical
from ..errors import InputError, RunError, positive_number, warn, whole_number
from ..metadynamics import TTMetadynamics
from ..run.batch import BatchRun
from ..run.heat_log import HeatLog
from . import states
from .results import BiasedResults

_NOT_APPLIED = (
    "the integrator's model does not call this MetadynamicsModel, so the bias would not act; "
    "give the integrator this model, not the one inside it"
)


class RecordedDynamics:
    """The run begins with the first step, which alone is sure to be told the time step.

    name: the integrator's. first_step: None for 0, or on resuming for the folder's own state.
    biases_in: lists the biases that a model adds.
    """

    def __init__(
        self,
        run: BatchRun,
        results: BiasedResults,
        name: str,
        first_step: int | None,
        biases_in: Callable[[object], list[TTMetadynamics | None]],
    ) -> None:
        self._run, self._results, self._name, self._biases_in = run, results, name, biases_in
        self._first_step = 0 if first_step is None else whole_number(first_step, "step", 0)
        self._awaits_own_state = run.resumes and first_step is None
        self._state: Any = None  # the latest
        self._dt: Any = None
        self._revision: int | None = None  # of the bias in that state's forces

    def on_init(self, init: Callable[[Any], Any], state: SimState, _: dict[str, Any]) -> Any:
        if self._run.is_closed or not self._awaits_own_state:
            return init(state)
        # Before as well as after: a barostat takes its reference from the cell that it is given.
        state = copy.copy(state)
        saved = self._restore(state)
        states.put_back(state := init(state), saved)
        return state

    def _restore(self, state: SimState) -> dict[str, Tensor]:
        wanted = states.restart_tensors(state)
        try:
            self._first_step, saved = self._run.read_batch(wanted)
        except InputError:  # another device, or an older TorchSim, has other random numbers
            wanted.pop("random_state", None)
            self._first_step, saved = self._run.read_batch(wanted)
        states.put_back(state, saved)
        self._awaits_own_state = False
        return saved

    def on_step(
        self, step: Callable[[Any], Any], state: SimState, arguments: dict[str, Any]
    ) -> Any:
        if self._run.is_closed:
            return step(state)
        with self._run.findings:
            return self._step(step, state, arguments)

    def _step(self, step: Callable[[Any], Any], state: SimState, arguments: dict[str, Any]) -> Any:
        run = self._run
        run.stop_if_asked()  # here, since the trajectory has seen the last step
        if not run.is_recording:
            self._begin(state, arguments)
        elif state is not self._state:
            self._check_other_state(state)
        if arguments["dt"] is not self._dt:
            self._dt = arguments["dt"]
            run.set_timestep(_picoseconds(self._dt))
        self._follow_bias(state, arguments["model"])
        n_calls = self._results.n_calls
        state = self._state = step(state)
        if self._results.n_calls == n_calls:
            raise RunError(f"step {run.step + 1}: {_NOT_APPLIED}")
        if run.count_step():
            run.advance_batch(self._results.evaluation(state, self._model, afresh=False))
            self._follow_bias(state, arguments["model"])
            self._check_set_point(arguments)
            self._jumps.look(*self._bias.first_system(state))
            run.save_if_due()
        if self._temperature.is_due(run.step):
            states.sample_temperature(state, self._temperature, run.step)
        return state

    def _begin(self, state: SimState, arguments: dict[str, Any]) -> None:
        if not ({"model", "dt"} <= arguments.keys() and hasattr(state, "momenta")):
            raise InputError(
                f"integrator: expected molecular dynamics, such as nvt_langevin, found "
                f"{self._name}, which has no dt or no momenta; an optimiser needs no record()"
            )
        if self._awaits_own_state:
            self._restore(state)
        states.check_are_walkers(state)
        self._state, self._bias, source = state, self._results.bias(state), self._run.source
        self._bias.check_cvs(state)
        n_calls, self._model = self._results.n_calls, arguments["model"]
        with self._results.reusing():
            arguments["model"](state)
        if self._results.n_calls == n_calls:
            raise InputError(_NOT_APPLIED)
        acting = self._biases_in(arguments["model"])
        if source.metad in acting:
            acting.remove(source.metad)
        source.check_is_alone(acting, "wrap the bare model")
        source.check_structure(lambda: states.described(state))
        box_moves = not self._name.startswith(("nvt", "nve"))
        constraints = states.constraints_of(state, box_moves)
        self._bias.check_cvs_can_move(state, constraints)
        self._temperature = source.temperature_check()
        if self._name.startswith(("nvt", "npt")):
            for kelvin in _set_points(arguments):
                source.require_temperature(kelvin)
        self._check_set_point(arguments)
        states.sample_temperature(state, self._temperature, self._first_step)
        metad, self._sizes = self._bias.metad, states.sizes_of(state)
        self._jumps = JumpWatch(
            metad.all_cvs, self._bias.atoms_of_first_system(), metad.acting_names
        )
        if metad.ladder is not None:
            check_is_canonical(self._name)
            heat_log = HeatLog(states.described(state), lambda: states.snapshot(self._state))
            self._run.prepare_ladder(int((~constraints.fixed).sum()), box_moves, heat_log)
        self._run.start_batch(
            metad,
            self._first_step,
            _picoseconds(arguments["dt"]),
            lambda: self._results.evaluation(self._state, self._model, afresh=True),
            lambda: states.restart_tensors(self._state),
            batch=len(self._sizes),
            periodic=states.periodicity(state).tolist(),
        )

    def _check_other_state(self, state: SimState) -> None:
        """A second `integrate` goes on with the run."""
        if (sizes := states.sizes_of(state)) != self._sizes:
            raise InputError(
                f"expected the run's {len(self._sizes)} systems of {self._sizes[0]} atoms in every "
                f"step, found {len(sizes)} of {sizes[0]}; use no autobatcher"
            )
        self._state, self._revision = state, None

    def _check_set_point(self, arguments: dict[str, Any]) -> None:
        if not self._name.startswith("nve"):  # whose kT only draws the first momenta
            self._temperature.check_set_point(self._name, *_set_points(arguments))

    def _follow_bias(self, state: SimState, model: Any) -> None:
        """A step starts from the forces in the state, which a hill has made stale."""
        if self._revision != self._bias.metad.revision:
            with self._results.reusing():
                states.take_results(state, model(state))
            self._revision = self._bias.metad.revision

    def finish(self) -> None:
        if self._run.is_recording:
            self._run.finish_batch()
        elif self._results.n_calls:
            warn(
                "record() saw no step, and wrote nothing; expected the integrator that it yields "
                "to be used: with model.record(...) as integrator"
            )


def _picoseconds(dt: Any) -> float:
    steps = torch.as_tensor(dt, dtype=torch.float64).unique() / float(MetalUnits.time)
    if len(steps) > 1:
        raise InputError(f"dt: expected one time step for all walkers, found {len(steps)}")
    return float(f"{positive_number(steps[0], 'dt'):.6g}")  # without the rounding of float32


def _set_points(arguments: dict[str, Any]) -> list[float]:
    """In K; there may be one for each system."""
    if arguments.get("kT") is None:
        return []
    kT = torch.as_tensor(arguments["kT"]).unique()
    return [value / float(MetalUnits.temperature) for value in kT.tolist()]
