"""The calculator that adds the bias to another's results."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from ase import Atoms
from ase import units as ase_units
from ase.calculators.calculator import BaseCalculator, Calculator, PropertyNotImplementedError
from ase.calculators.mixing import Mixer
from ase.md.md import MolecularDynamics
from ase.stress import full_3x3_to_voigt_6_stress

from ..checks.temperature import TemperatureCheck, check_is_canonical
from ..errors import InputError, RunError, warn
from ..forces.adapter import Adapter
from ..forces.sample import Sample
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..run.heat_log import HeatLog
from ..run.run import Options, Run
from ..run.source import BiasSource
from ..units import Units
from .dynamics import atoms_of, check_temperature, constraints_of, timestep
from .system import described, write_restart
from .walkers import check_is_separate

# ASE's strain is symmetric, so each component is the mean of these two of the virial.
_TO_VOIGT = np.array([[0, 1, 2, 5, 4, 3], [0, 1, 2, 8, 7, 6]])
_ALWAYS = ("energy", "free_energy", "forces")
_CORRECTED = (*_ALWAYS, "stress", "energies", "free_energies", "stresses")
# Some calculators replace these methods, and not get_property.
_METHODS = {"energy": "get_potential_energy", "forces": "get_forces", "stress": "get_stress"}
_MECHANICAL = re.compile("energ|force|stress|virial|hessian|pressure")
_SPREAD = re.compile("var$|variance|std|uncertain|deviation")
_STRAY_STEPS = 5  # an integrator may ask for forces more than once in a step


@cache
def _stays_true(name: str) -> bool:
    """Whether a result of the inner calculator is unchanged by the bias, or corrected for it."""
    return name in _CORRECTED or not _MECHANICAL.search(name) or bool(_SPREAD.search(name))


def _box(atoms: Atoms) -> np.ndarray:
    return np.asarray(atoms.cell.array * atoms.pbc[:, None])


def _geometry(atoms: Atoms) -> tuple[bytes, ...]:
    """All that the bias depends on, in a form that is quick to compare."""
    return atoms.positions.tobytes(), atoms.cell.array.tobytes(), atoms.pbc.tobytes()


def _biases_in(calculator: object) -> Iterator[TTMetadynamics | None]:
    """The biases that a calculator adds, itself or through those that it wraps or mixes."""
    if isinstance(calculator, MetadynamicsCalculator):
        yield calculator._source.metad  # noqa: SLF001
    for held in getattr(calculator, "__dict__", {}).values():
        for inner in held if isinstance(held, list | tuple) else [held]:
            if isinstance(inner, BaseCalculator | Mixer) and inner is not calculator:
                yield from _biases_in(inner)


class MetadynamicsCalculator(Calculator):
    """An ASE calculator: the results of another, with the bias added to energy, forces and stress.

    Asking for results never deposits: hills fall inside `record`, on the steps of one dynamics.
    Results are in eV and angstrom, whatever the bias's units.

    Args:
        calculator: Any ASE calculator. Its other results, such as charges, pass through, but for
            those that the bias would make wrong, such as a Hessian. In `energies` and `stresses`,
            the atoms of the CVs share the bias's part equally.
        metad: The bias, or the path of a config. A bias whose units have no names takes eV and
            angstrom.

    Attributes:
        calculator (Calculator): The inner one. It gets your own atoms at every request, and its
            cache decides what is computed anew.
        unbiased (dict): Its last results, which neither the bias nor a ladder has touched.

    Examples:
        >>> from ase import Atoms, units
        >>> from ase.calculators.lj import LennardJones
        >>> from ase.md import VelocityVerlet
        >>> from torch_ttmetad import Distance, TTMetadynamics
        >>> from torch_ttmetad.ase import MetadynamicsCalculator
        >>> d = Distance("d", (0, 1), bounds=(2, 8))
        >>> metad = TTMetadynamics([d], sigma=0.2, height=0.001, bias_factor=5, kT=20 * units.kB)
        >>> atoms = Atoms("Ar2", [[0, 0, 0], [3.8, 0, 0]])
        >>> atoms.calc = MetadynamicsCalculator(LennardJones(sigma=3.4, epsilon=0.0104), metad)
        >>> dynamics = VelocityVerlet(atoms, timestep=5 * units.fs)
        >>> with atoms.calc.record(dynamics, "run", pace=10):
        ...     done = dynamics.run(30)
        >>> metad.n_hills
        3
    """

    # Where the bias was evaluated last, and its energy, forces and virial there.
    _last_bias: tuple[object, tuple[float, np.ndarray, np.ndarray]] | None = None

    def __init__(self, calculator: BaseCalculator, metad: TTMetadynamics | PathLike) -> None:
        super().__init__()
        self._source = BiasSource(metad, "ase", Units("eV", "angstrom"))
        if isinstance(calculator, MetadynamicsCalculator) and calculator.adds(metad):
            raise InputError(
                "calculator: it already adds this bias, which would act twice; "
                "expected the bare one, its .calculator"
            )
        self.calculator = calculator
        self._attached: Atoms | None = None  # atoms that a config is yet to be built for
        self._adapter: Adapter | None = None
        self._unbiased: dict[str, Any] = {}
        self._revision = 0  # of the bias in `results`
        self._stray_steps: int | None = None  # counted while recording
        self._last_momenta = np.zeros(0)

    @property
    def calculator(self) -> Any:
        return vars(self)["calculator"]

    @calculator.setter
    def calculator(self, inner: BaseCalculator) -> None:
        vars(self)["calculator"], self.results = inner, {}
        offered = dict.fromkeys([*_ALWAYS, *inner.implemented_properties])
        self.implemented_properties = [name for name in offered if _stays_true(name)]

    @property
    def metad(self) -> TTMetadynamics:
        """The living bias. A config becomes one when it is first needed, for the atoms of then."""
        if self._source.metad is not None:
            return self._source.metad
        if self._attached is None:
            raise InputError("metad: a config needs its atoms; first set atoms.calc")
        return self._build(self._attached)

    @property
    def unbiased(self) -> dict[str, Any]:
        return self._unbiased

    def adds(self, metad: TTMetadynamics | PathLike) -> bool:
        """Whether this calculator adds that bias, or that config's."""
        return self._source.is_from(metad)

    def set_atoms(self, atoms: Atoms) -> None:
        """ASE calls this on `atoms.calc = ...`."""
        self._attached = atoms if self._source.metad is None else None
        if hasattr(self.calculator, "set_atoms"):
            self.calculator.set_atoms(atoms)

    def set(self, **parameters: Any) -> Any:
        """Set parameters of the inner calculator."""
        return self.calculator.set(**parameters) if parameters else {}

    def reset(self) -> None:
        """Forget all results, the inner calculator's too."""
        super().reset()
        self._last_bias = None
        if hasattr(self.calculator, "reset"):
            self.calculator.reset()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed since the last results, with all that the inner calculator notices."""
        changes = [*super().check_state(atoms, tol), *self.calculator.check_state(atoms)]
        return list(dict.fromkeys(changes))

    def _build(self, atoms: Atoms) -> TTMetadynamics:
        metad, self._attached = self._source.build(len(atoms), lambda: described(atoms)), None
        return metad

    def _bias(self, atoms: Atoms) -> tuple[Adapter, float, np.ndarray, np.ndarray]:
        adapter = self._adapter
        if adapter is None or adapter.n_atoms != len(atoms):
            adapter = self._adapter = Adapter(self._build(atoms), self._source.units, len(atoms))
        place = adapter, self.metad.revision, _geometry(atoms)
        if self._last_bias is None or self._last_bias[0] != place:
            self._last_bias = None
            with self._source.findings:
                found = adapter.compute(atoms.positions[adapter.atoms], _box(atoms))
            self._last_bias = place, found
        return adapter, *self._last_bias[1]

    def _has_results_at(self, atoms: Atoms) -> bool:
        return bool(self.results) and _geometry(self.atoms) == _geometry(atoms)

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        """Always asks the inner calculator, which alone knows what its results depend on."""
        if name not in self.implemented_properties:
            raise PropertyNotImplementedError(f"{name} property not implemented")
        atoms = self.atoms if atoms is None else atoms
        asked = "energy" if name == "free_energy" else name
        if not allow_calculation and self.calculator.get_property(asked, atoms, False) is None:
            return None
        self.calculate(atoms, [asked])
        if name not in self.results:
            raise PropertyNotImplementedError(f"{name} not present in this calculation")
        result = self.results[name]
        return result.copy() if isinstance(result, np.ndarray) else result

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = (),
    ) -> None:
        atoms, inner = self.atoms if atoms is None else atoms, self.calculator
        has_moved, found = not self._has_results_at(atoms), dict[str, Any]()

        def ask(name: str) -> None:
            method = _METHODS.get(name)
            value = getattr(inner, method)(atoms) if method else inner.get_property(name, atoms)
            found.update({**inner.results, name: value})

        for name in properties or ["energy"]:
            ask("energy" if name == "free_energy" else name)
        known = [] if has_moved else found.keys() & {"energy", "forces"}
        if has_moved or not all(np.array_equal(found[k], self._unbiased[k]) for k in known):
            copy: Any = getattr(inner, "atoms", None)  # a second one would cost as much as the bias
            is_copy = isinstance(copy, Atoms) and copy is not atoms
            self.atoms = copy if is_copy and _geometry(copy) == _geometry(atoms) else atoms.copy()
            self.results = {}
        elif self._revision == self.metad.revision and {*properties} <= {"energy", "forces"}:
            return
        elif known:  # some calculators forget one result when they work out another
            found = self._unbiased | found
        for name in ("forces", "energy"):
            if name not in found:
                ask(name)
        found = {
            "free_energy": found["energy"],
            **found,
            "forces": np.array(found["forces"], float),
        }
        self._unbiased = {name: value for name, value in found.items() if _stays_true(name)}
        self._add_bias()
        if self._stray_steps is not None and has_moved:
            self._count_stray_step(self.atoms)

    def _add_bias(self) -> None:
        """Make `results` from the inner calculator's, which need not be worked out again."""
        atoms, results = self.atoms, dict(self._unbiased)
        adapter, energy, forces, virial = self._bias(atoms)

        def add(name: str, part: Any) -> None:
            if name in results:
                results[name] = np.array(results[name], dtype=float)
                results[name][adapter.atoms] += part

        if (ladder := self.metad.ladder) is not None and self._stray_steps is not None:
            (added,), shares, scales = ladder.mixture(self._potential())
            energy += added * self.metad.units.factor("energy", self._source.units)
            for name in results.keys() & {"forces", "stress", "stresses"}:
                if results[name] is not None:
                    results[name] = np.multiply(results[name], shares[0] @ scales)
        add("forces", forces)
        for total, each in (("energy", "energies"), ("free_energy", "free_energies")):
            results[total] = results[total] + energy
            add(each, energy / len(forces))
        volume = atoms.cell.volume if "stress" in results or "stresses" in results else 0.0
        for name, ndim in (("stress", 1), ("stresses", 2)):
            if results.get(name) is None or not volume:
                results.pop(name, None)
                continue
            tensors, stress = np.asarray(results[name]), -virial[_TO_VOIGT].mean(0) / volume
            results[name] = full_3x3_to_voigt_6_stress(tensors) if tensors.ndim > ndim else tensors
            if name == "stress":
                results[name] = results[name] + stress
            else:
                add(name, stress / len(forces))
        self.results, self._revision = results, self.metad.revision

    def _potential(self) -> np.ndarray:
        """The energy that the inner forces belong to, in the bias's unit, as a batch of one."""
        factor = self._source.units.factor("energy", self.metad.units)
        potential = np.array(self._unbiased["free_energy"], dtype=float).reshape(1) * factor
        if not np.isfinite(potential).all():
            raise RunError("the calculator's energy is NaN or infinite; lower max_temperature")
        return potential

    def _with_potential(self, sample: Sample, atoms: Atoms) -> Sample:
        if self.metad.ladder is None:
            return sample
        if not self._has_results_at(atoms):
            self.get_potential_energy(atoms)
        return sample._replace(potential=self._potential())

    def _count_stray_step(self, atoms: Atoms) -> None:
        """Dynamics changes the momenta with the positions, as an optimiser does not."""
        assert self._stray_steps is not None
        momenta = atoms.arrays.get("momenta", self._last_momenta)
        if not self._stray_steps or not np.array_equal(momenta, self._last_momenta):
            self._stray_steps += 1
        self._last_momenta = momenta

    @contextmanager
    def record(
        self,
        dynamics: MolecularDynamics,
        out: PathLike,
        *,
        pace: int | None = None,
        stride: int | None = None,
        walkers: int | None = None,
        resume: bool = False,
        start_from: PathLike | None = None,
        frozen: bool = False,
    ) -> Iterator[None]:
        """A context in which the steps of `dynamics.run` or `irun` deposit hills and are recorded.

        SIGTERM or Ctrl-C ends the block and the program, with the atoms in stop.traj in `out`.

        Args:
            dynamics: An ASE molecular dynamics, whose atoms have this calculator.
            out: The run folder, which must be new or empty unless the run resumes.
            pace: Steps between hills. A `TTMetadynamics` needs it; a config gives its own `pace`,
                `stride` and `walkers`, and refuses them here.
            stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
            walkers: The number of MPI ranks, each a walker. First call `separate_walkers`.
            resume: Go on in `out`. First restore the atoms and set `dynamics.nsteps` to their step.
            start_from: The folder of a run of any engine, whose bias replaces this one.
            frozen: The bias acts, but no hills fall.

        Raises:
            InputError: If the thermostat is over 1% from the bias's `kT`, or the atoms have
                another calculator.
        """
        atoms, source = atoms_of(dynamics), self._source
        with Run(source, out, Options(pace, stride, walkers, resume, start_from, frozen)) as run:
            with run.findings:
                adapter, temperature = self._check(dynamics, run)
            with self._observing(dynamics, atoms, run, adapter, temperature):
                yield

    def _check(self, dynamics: MolecularDynamics, run: Run) -> tuple[Adapter, TemperatureCheck]:
        atoms, source = atoms_of(dynamics), self._source
        if run.walkers > 1:
            check_is_separate(dynamics)
        if atoms.calc is not self:
            raise InputError(f"expected this calculator on the dynamics' atoms, got {atoms.calc!r}")
        if self._adapter is not None:
            self._adapter.check_again()
        self._last_bias, self.results = None, {}
        adapter = self._bias(atoms)[0]
        source.check_is_alone(_biases_in(self.calculator), "wrap the bare calculator")
        source.check_structure(lambda: described(atoms))
        if isinstance(kT := getattr(dynamics, "temp", None), float):
            source.require_temperature(kT / ase_units.kB)
        temperature = source.temperature_check()
        check_temperature(dynamics, temperature)
        constraints = constraints_of(dynamics)
        adapter.check_cvs_can_move(atoms.positions, constraints)
        if self.metad.ladder is not None:
            check_is_canonical(type(dynamics).__name__)
            heat_log = HeatLog(
                described(atoms), lambda: (atoms.get_positions()[None], _box(atoms)[None])
            )
            run.prepare_ladder(int((~constraints.fixed).sum()), constraints.box_moves, heat_log)
        return adapter, temperature

    @contextmanager
    def _observing(
        self,
        dynamics: MolecularDynamics,
        atoms: Atoms,
        run: Run,
        adapter: Adapter,
        temperature: TemperatureCheck,
    ) -> Iterator[None]:
        def look_for_stray_steps() -> None:
            count, self._stray_steps = self._stray_steps or 0, 0
            if count >= _STRAY_STEPS:
                warn(
                    f"about {count} steps went by that record() did not see, with no hills and no "
                    "COLVAR rows; expected run() or irun() of the dynamics that it was given"
                )

        def after_step() -> None:
            # A calculator that wraps this one has just asked it.
            if atoms.calc is not self and not self._has_results_at(atoms):
                raise RunError(
                    f"step {dynamics.nsteps}: the atoms' calculator was replaced by "
                    f"{type(atoms.calc).__name__}, so the bias no longer acts; replace the "
                    "MetadynamicsCalculator's .calculator instead"
                )
            with run.findings:
                look_for_stray_steps()
                self._bias(atoms)
                sample = self._with_potential(adapter.sample(), atoms)
                run.follow(dynamics.nsteps, timestep(dynamics), sample)
                if self.results and self._revision != self.metad.revision:
                    self._add_bias()  # for observers that read `results` directly
                if dynamics.nsteps % run.settings.pace == 0 or temperature.is_due(dynamics.nsteps):
                    check_temperature(dynamics, temperature)
            if run.must_stop:
                dynamics.attach(run.stop_if_asked)  # after the trajectory has this step

        def save_restart() -> str:
            write_restart(path := run.own_path("stop.traj"), atoms, dynamics.nsteps)
            return f'to go on, read {path}, set nsteps to its info["step"], and resume'

        def sample_afresh() -> Sample:
            self._bias(atoms)
            return self._with_potential(adapter.sample_afresh(), atoms)

        start = dynamics.nsteps, timestep(dynamics), sample_afresh, save_restart
        run.start(self.metad, *start, periodic=adapter.periodic())
        self._last_bias, self.results, self._stray_steps = None, {}, 0
        # First, so that a trajectory's frame is never ahead of the run folder.
        dynamics.insert_observer(after_step)
        try:
            yield
            with run.findings:
                look_for_stray_steps()
        finally:
            self._stray_steps = None
            if self.metad.ladder is not None:
                self.results = {}  # it heats only what is recorded
            ours = (after_step, run.stop_if_asked)
            dynamics.observers[:] = [entry for entry in dynamics.observers if entry[0] not in ours]
