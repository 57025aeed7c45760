"""Add to a set-up what a worker needs for a true plant that is an FMU, or a class with parameters."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm

from h2coord.common.arrays import Floats
from h2coord.common.stacks import is_stack
from h2coord.launch.fmu_inputs import NEGLIGIBLE, SUBSTEPS, InputGains, TickModel, choose_input_gains
from h2coord.launch.fmu_variables import FmuVariables, Signals, read_description
from h2coord.launch.plugins import UserCode, blaming_fmu
from h2coord.scenario.plugins import FmuKeys, Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.user_code.fmu_archive import check_binary, digest_of
from h2coord.user_code.loader import FmuError
from h2coord.wire.codec import pack_stack, stack_or_shared
from h2coord.wire.messages import WITH_PARAMETERS, FmuSetup, FmuVariable, Setup

# For an FMU that allows one instance in a process. Each process takes some 50 MiB.
MAX_FMU_PROCESSES = 100
MAX_GAIN_VALUES = 2 * 10**7
# An offset that moves by the design's A may grow by this factor in a run, and still cancel the FMU's own growth.
_MOST_GROWTH = 1e6


def complete_models(setup: Setup, scenario: Scenario, code: UserCode, *, runs_here: bool) -> None:
    """`runs_here` says whether the workers are on this machine, for which an FMU must then have a binary."""
    plugins = [true.plant for true in scenario.agents.plants if isinstance(true.plant, Plugin)]
    variants = [variant for variant in setup.variants if variant.model]
    for plugin, variant in zip(plugins, variants, strict=True):
        variant.parameters = plugin.parameters
        variant.by_agent = {name: pack_stack(values) for name, values in plugin.by_agent.items()}
        if plugin.fmu:
            archive = code.load(plugin).value
            assert isinstance(archive, bytes)
            with blaming_fmu(plugin):
                variant.fmu = _FmuEntry(plugin, variant.agents, scenario, setup).make_setup(archive, runs_here)
        elif plugin.parameter_names:
            variant.model = plugin.name + WITH_PARAMETERS


class _FmuEntry:
    """One entry of `agents.plants` that names an FMU."""

    def __init__(self, plugin: Plugin, agents: list[int], scenario: Scenario, setup: Setup) -> None:
        assert plugin.fmu
        self._plugin = plugin
        self._keys: FmuKeys = plugin.fmu
        self._agents = agents
        self._scenario = scenario
        self._setup = setup
        self._plant = scenario.plant_section.physical
        self._rows = len(agents) if setup.stacks else 1
        """The length of every stack's first axis."""
        self._warnings = plugin.warnings  # A Plugin is frozen, so its list is filled in place.
        self._warnings.clear()

    def make_setup(self, archive: bytes, runs_here: bool) -> FmuSetup:
        description = read_description(archive)
        interface = description.coSimulation
        version = int(description.fmiVersion[0])
        if runs_here:
            check_binary(archive, version, interface.modelIdentifier)
        if interface.canBeInstantiatedOnlyOncePerProcess and len(self._agents) > MAX_FMU_PROCESSES:
            raise FmuError(
                f"It needs a process for each agent, and the limit is {MAX_FMU_PROCESSES}. List fewer agents."
            )

        section = self._scenario.plant_section
        variables = FmuVariables(description, self._plugin)
        signals = variables.signals(section.state_names, section.input_names, self._plant.Bw.shape[-1])
        self._warnings += signals.warnings
        inputs, input_gains, gains = self._drive(signals, self._allowed_substeps(interface))
        offset_A = self._offset_flow()
        misses_noise = gains.missed_noise > NEGLIGIBLE
        self._note_approximations(signals, gains, can_offset=offset_A is not None)
        return FmuSetup(
            file=self._keys.file,
            digest=digest_of(archive),
            version=version,
            identifier=interface.modelIdentifier,
            token=description.guid,
            once_per_process=bool(interface.canBeInstantiatedOnlyOncePerProcess),
            start_timeout_s=self._scenario.options.start_timeout_s,
            inputs=inputs,
            outputs=signals.outputs,
            starts=signals.starts,
            parameters=variables.parameters(),
            input_gains=pack_stack(input_gains),
            offset_A=None if offset_A is None else pack_stack(offset_A),
            offset_noise=pack_stack(gains.missed[:, :, self._plant.n + self._plant.m :]) if misses_noise else None,
        )

    def _stacked(self, matrix: Floats) -> Floats:
        return matrix[self._agents] if is_stack(matrix) else np.broadcast_to(matrix, (self._rows, *matrix.shape))

    def _allowed_substeps(self, interface: Any) -> list[int]:
        """A solver with a fixed step would round any other step without a word. Only FMI 3 can declare that step."""
        wanted = [self._keys.substeps] if self._keys.substeps else list(SUBSTEPS)
        fixed_s = float(interface.fixedInternalStepSize or 0)
        if not 0 < fixed_s < math.inf:
            return wanted
        solver_steps = self._setup.schedule.tick_s / fixed_s
        allowed = [count for count in wanted if math.isclose(solver_steps / count, round(solver_steps / count))]
        if not allowed:
            what = "run.tick / substeps" if self._keys.substeps else "run.tick"
            raise FmuError(f"Its solver has a fixed step of {fixed_s:g} s. Make {what} a multiple of that step.")
        return allowed

    def _tick_model(self) -> TickModel:
        setup = self._setup
        dynamics = setup.dynamics
        A = stack_or_shared(setup.stacks, "A", dynamics.A)
        Bu = stack_or_shared(setup.stacks, "Bu", dynamics.Bu)
        noise = stack_or_shared(setup.stacks, "noise", dynamics.noise)
        # A scale for each agent is already in that agent's w.
        noise_scale = 1.0 if setup.noise else float(self._scenario.agents.noise)
        if not self._keys.disturbed:
            noise = np.zeros_like(noise)
            noise_scale = 0.0
        F_bar = self._scenario.plant_section.F_bar
        return TickModel(
            A=self._stacked(self._plant.A),
            Bu=self._stacked(self._plant.Bu),
            Bw=self._stacked(self._plant.Bw),
            F_bar=self._stacked(np.zeros((self._plant.m, self._plant.n)) if F_bar is None else F_bar),
            tick_s=setup.schedule.tick_s,
            designed=np.concatenate([self._stacked(matrix) for matrix in (A, Bu, noise)], axis=-1),
            noise_scale=noise_scale,
            is_recorded=setup.disturbance is not None,
        )

    def _drive(self, signals: Signals, substeps: list[int]) -> tuple[list[FmuVariable], Floats, InputGains]:
        """Return the inputs that the run sets, their gains, and the solution from which those come."""
        model = self._tick_model()
        widest = max(substeps) * (self._plant.m + model.Bw.shape[-1]) + self._plant.n
        if self._rows * widest * model.designed.shape[-1] > MAX_GAIN_VALUES:
            raise FmuError(f"Its inputs' gains are over the limit of {MAX_GAIN_VALUES:,} values. Give few `substeps`.")

        # `spread` takes w to the inputs, of which the first are those of u.
        inputs = list({variable.reference: variable for variable in signals.inputs + signals.disturbances}.values())
        spread = None
        if signals.disturbances:
            spread = _selection(inputs, signals.disturbances)
        elif self._keys.disturbances is None and model.designed[:, :, self._plant.n + self._plant.m :].any():
            spread = self._spread_over_u(model, signals)
        if spread is None:
            model = replace(model, Bw=model.Bw[:, :, :0])
            spread = np.zeros((self._plant.m, 0))

        gains = choose_input_gains(model, substeps)
        if gains is None:
            raise FmuError(
                "Its inputs would need huge values to give the disturbance and F_bar x within one tick. "
                "Leave out `substeps`, or shorten run.tick."
            )
        return inputs, _selection(inputs, signals.inputs) @ gains.of_u + spread @ gains.of_w, gains

    def _spread_over_u(self, model: TickModel, signals: Signals) -> Floats | None:
        """Return K with Bw = Bu K, if there is one. The disturbance can then be added to u."""
        K: Floats = np.linalg.pinv(model.Bu) @ model.Bw
        if not np.allclose(model.Bu @ K, model.Bw, rtol=1e-9, atol=1e-12 * np.abs(model.Bw).max()):
            return None
        names = ", ".join(variable.name for variable in signals.inputs)
        self._warn(
            f"has no input named for the disturbance, so the disturbance is added to {names}. Any limit or gain that "
            "the FMU applies there acts on the disturbance too. Name the inputs for it in `disturbances`."
        )
        return K[:, None]  # The new axis is the substep's.

    def _offset_flow(self) -> Floats | None:
        """Return the design's A for a tick, without the local feedback, or None if an offset would grow too much."""
        A = self._stacked(self._plant.A)
        schedule = self._setup.schedule
        if np.linalg.eigvals(A).real.max() * schedule.ticks * schedule.tick_s > math.log(_MOST_GROWTH):
            return None
        flow: Floats = expm(schedule.tick_s * A)
        return flow

    def _note_approximations(self, signals: Signals, gains: InputGains, *, can_offset: bool) -> None:
        """Warn of whatever moves by the design's dynamics and not by the FMU's."""
        if gains.missed_noise > NEGLIGIBLE:
            if gains.of_w.size:
                fact = f"gets the disturbance only in part, in {gains.of_w.shape[1]} substep(s) a tick."
                fix = "Try more `substeps`."
            else:
                fact = "has no input for the disturbance."
                fix = "Export it with an input for each column of Bw, and name those in `disturbances`."
            if not can_offset:
                raise FmuError(f"It {fact} As plant.A is not stable, none can be added to its outputs. {fix}")
            self._warn(
                f"{fact} What it does not get moves by the design's A and is added to its outputs, which is exact "
                f"only if the FMU has that A. {fix}"
            )
        if gains.missed_feedback > NEGLIGIBLE:
            self._warn("gets F_bar x in too few substeps to match a continuous feedback. Try more `substeps`.")

        x0 = self._scenario.agents.x0
        may_start_off_rest = self._setup.sensor is not None or (x0 is not None and x0[self._agents].any())
        if may_start_off_rest and can_offset and not signals.starts:
            self._warn(
                "cannot be given its initial state. If it starts at zero, the initial state moves by the design's A "
                "and is added to its outputs, which is exact only if the FMU has that A. Name the variables that set "
                "its initial state in `starts`."
            )

    def _warn(self, predicate: str) -> None:
        self._warnings.append(f"{self._keys.table}: {self._keys.file} {predicate}")


def _selection(inputs: list[FmuVariable], chosen: list[FmuVariable]) -> Floats:
    """Return the matrix that puts the values of the chosen variables at their places among all the inputs' values."""

    def entries(variables: list[FmuVariable]) -> list[tuple[int, int]]:
        return [(variable.reference, index) for variable in variables for index in range(variable.size)]

    return np.array([[row == column for column in entries(chosen)] for row in entries(inputs)], float)
