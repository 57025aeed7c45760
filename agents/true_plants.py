"""The agents whose true plant is not the design's: other matrices, a Python class, or an FMU."""

from bisect import bisect_left
from typing import TYPE_CHECKING, Any

import numpy as np

from h2coord.agents.buffer import SignalRows
from h2coord.agents.models import ModelPlant, model_plant
from h2coord.agents.parts import FilteredSensor, LinearPlant
from h2coord.common.arrays import Floats, Indices
from h2coord.common.stacks import of_agents
from h2coord.metrics.meter import local_indices, local_stacks
from h2coord.user_code import randomness
from h2coord.user_code.loader import PluginLoader
from h2coord.wire.codec import stack_or_shared, unpack_stack
from h2coord.wire.messages import WITH_PARAMETERS, Setup, Variant

if TYPE_CHECKING:
    from h2coord.agents.fmu_plants import FmuPlant, FmuProcesses


def model_names(setup: Setup) -> list[str]:
    """The classes that this worker's agents have for plants."""
    return [
        variant.model.removesuffix(WITH_PARAMETERS)
        for variant in setup.variants
        if variant.model and not variant.fmu and len(local_indices(setup, variant.agents)) > 0
    ]


def _parameters_of(variant: Variant, agent: int) -> dict[str, Any]:
    """`agent` is a number in the fleet."""
    place = bisect_left(variant.agents, agent)
    own = {name: unpack_stack(stack)[place].tolist() for name, stack in variant.by_agent.items()}
    return variant.parameters | own


class TruePlants:
    """The tick's matrix steps every agent with the design's plant. This replaces that step where it is not true."""

    def __init__(
        self, setup: Setup, rows: SignalRows, plant: LinearPlant, sensor: FilteredSensor | None, loader: PluginLoader
    ) -> None:
        self._setup = setup
        self._rows = rows
        self._sensor = sensor
        self._loader = loader
        self._tick_s = setup.schedule.tick_s
        self._Bw = plant.Bw
        self._linear: list[tuple[Indices, LinearPlant]] = []
        """Each true plant that is given by matrices, with the columns of its agents."""
        self._models: dict[int, ModelPlant] = {}
        """By the agent's column."""
        self._fmus: dict[int, tuple[str, FmuPlant]] = {}
        """By the agent's column, each with the name to blame. `start` makes them."""
        self._fmu_processes: FmuProcesses | None = None
        for variant in setup.variants:
            agents = local_indices(setup, variant.agents)
            if variant.dynamics:
                self._linear.append((agents, LinearPlant(variant.dynamics, local_stacks(setup, variant))))
            elif variant.model and not variant.fmu:
                # The local feedback's gain. With none it is zero, in the shape of the law's gain.
                F_bar = stack_or_shared(setup.stacks, "F_bar", variant.F_bar or np.zeros_like(setup.gain))
                for agent in agents.tolist():
                    self._models[agent] = self._make_model(variant, agent, of_agents(F_bar, agent))

    def _make_model(self, variant: Variant, agent: int, F_bar: Floats) -> ModelPlant:
        assert variant.model
        name = variant.model.removesuffix(WITH_PARAMETERS)
        model = self._loader.make(name, agent, _parameters_of(variant, self._setup.first + agent))
        with self._loader.blamed(name, agent):
            return model_plant(model, F_bar, self._tick_s, self._loader.generator(randomness.PLANT, agent))

    def start(self, tick: int, x: Floats) -> None:
        """Start any FMUs from these states. Unless this raises, `close` must follow."""
        try:
            for variant in self._setup.variants:
                if variant.fmu:
                    for agent in local_indices(self._setup, variant.agents).tolist():
                        self._start_fmu(variant, agent, tick, x[:, agent])
        except BaseException:
            self.close()
            raise

    def _start_fmu(self, variant: Variant, agent: int, tick: int, x0: Floats) -> None:
        from h2coord.agents.fmu_plants import FmuPlant, FmuProcesses

        assert variant.model and variant.fmu
        self._fmu_processes = self._fmu_processes or FmuProcesses(self._loader.plugins)
        number = self._setup.first + agent
        with self._loader.blamed(variant.model, agent):
            process = self._fmu_processes.for_instance(variant.model, variant.fmu)
            plant = FmuPlant(process, variant.fmu, number, bisect_left(variant.agents, number), self._setup.schedule)
            plant.start(tick, x0, _parameters_of(variant, number))
        self._fmus[agent] = (variant.model, plant)

    def close(self) -> None:
        if self._fmu_processes:
            self._fmu_processes.close()

    def step(self, tick: int, now: Floats, following: Floats) -> None:
        """Overwrite the design's step in `following`. `now` and `following` are two ticks' arrays of signals."""
        rows = self._rows
        x = now[rows.x]
        u = following[rows.u]  # A tick's input is stored in the array of the tick after it.
        w = now[rows.w]
        next_x = following[rows.x]
        designed = next_x.copy()
        for agents, plant in self._linear:
            next_x[:, agents], following[rows.z, agents] = plant.step(x[:, agents], u[:, agents], w[:, agents])
        for agent, model in self._models.items():
            with self._loader.blamed("The plant", agent, tick):
                moved = model.advance(tick * self._tick_s, x[:, agent].copy(), u[:, agent].copy())
            if moved is not None:  # None keeps the design's step.
                next_x[:, agent] = moved + of_agents(self._Bw, agent) @ w[:, agent] if model.is_disturbed else moved
        for agent, (name, fmu) in self._fmus.items():
            with self._loader.blamed(name, agent, tick):
                next_x[:, agent] = fmu.advance(tick, x[:, agent], u[:, agent], w[:, agent])
        if self._sensor:
            self._sensor.correct(next_x - designed, following[rows.y], following[rows.estimate])
