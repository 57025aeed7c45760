"""The loop of a law on linear true plants that differ from the design's. Times are ticks.

docs/explanation/theory.md derives the loop.

While every message is on time and no limit is reached, each built-in law has the form

    uᵢ = Fᵢ cᵢ − μᵢ Dᵢ (Σ μⱼ Fⱼ cⱼ) / (Σ μⱼ² Dⱼ)

where cᵢ is agent i's state at the newest usable stamp, moved on to the present by the law's model of the agent.
`LinearFleet` takes any agents through one tick of that. `TrueLoop` applies it to a small fleet that stands for the
whole one. Agents with the same matrices are a group. The group's weighted average acts as one agent, whose weight is
the norm of theirs, and an agent's deviation from that average acts as one agent with a weight of zero.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Indices, ceil_div, consecutive_slices
from h2coord.theory.periodic import PeriodicLoop, Stretch
from h2coord.theory.plant import Matrix

# The loop is one dense matrix, whose cost rises with the cube of its states.
MAX_STATES = 1000
# Rounding can move a double eigenvalue by about 10⁻⁸. So a period's spectral radius this near to 1 gives no verdict.
MARGIN = 1e-7


class AgentMatrixStacks(NamedTuple):
    """One tick of some agents, for unit noise. Each array's first axis is the agent, or the group."""

    A: Matrix
    Bu: Matrix
    noise: Matrix
    cost: Matrix
    noise_cost: Matrix
    """These five are the true plant's `PlantStep`."""
    design_A: Matrix
    design_Bu: Matrix
    gain: Matrix
    slope: Matrix
    """The diagonal of D, as a column."""
    Cy: Matrix
    """With no sensor it has no rows, and the next two have no columns."""
    filter_gain: Matrix
    reading_noise: Matrix
    """A square root of the covariance of a reading's noise."""
    start_covariance: Matrix
    """That of the state about x0 on tick 0."""

    def take(self, index: Any) -> "AgentMatrixStacks":
        return AgentMatrixStacks(*(stack[index] for stack in self))


@dataclass(frozen=True, eq=False)
class LinearFleet:
    """Agents under a linear law. A state is indexed by agent, row and column, and the columns do not interact.

    An agent's rows are x, any estimate of x, any held input, and a prediction from each stamp that is still needed.
    """

    matrices: AgentMatrixStacks
    weights: Matrix
    period: int
    delay: int
    is_held: bool
    """Whether the input changes only once a period."""
    exchanges: bool
    """If not, each agent applies its gain to its present state."""
    predicts: bool
    """If not, a stamp's state is used as it was."""

    @property
    def stamps(self) -> int:
        """How many stamps an agent keeps: the one in use, and those on their way."""
        return ceil_div(self.delay, self.period) + 1 if self.exchanges else 0

    @property
    def has_sensor(self) -> bool:
        return bool(self.matrices.Cy.shape[1])

    @cached_property
    def _rows(self) -> list[slice]:
        _, n, m = self.matrices.Bu.shape
        return consecutive_slices([n, n * self.has_sensor, m * self.is_held, n * self.stamps])

    @property
    def rows(self) -> int:
        return int(self._rows[-1].stop)

    @cached_property
    def shares(self) -> Matrix:
        """μᵢ Dᵢ / Σ μ² D: each agent's part in a change of the total."""
        weights = self.weights[:, None, None]
        slopes = weights * self.matrices.slope
        return np.asarray(slopes / np.sum(weights * slopes, axis=0))

    def start(self, x0: Matrix) -> Matrix:
        """Return the state on tick 0, with one column. `x0` has a row for each agent."""
        x_rows, estimate_rows, _, _ = self._rows
        state = np.zeros((len(x0), self.rows, 1))
        state[:, x_rows, 0] = x0
        if self.has_sensor:
            state[:, estimate_rows, 0] = x0
        return state

    def step(self, tick: int, state: Matrix, side_input: Matrix | float = 0.0) -> tuple[Matrix, Matrix, Matrix]:
        """Return the next state with no noise, the input, and z, such that z'z is the tick's cost."""
        matrices = self.matrices
        x, estimate, held, predictions = (state[:, rows] for rows in self._rows)
        agents, n, columns = x.shape
        known = estimate if self.has_sensor else x
        phase = tick % self.period

        # The newest stamp comes first.
        predictions = predictions.reshape(agents, self.stamps, n, columns)
        if self.exchanges and phase == 0:
            predictions = np.concatenate([known[:, None], predictions[:, :-1]], axis=1)

        if not self.exchanges:
            command = matrices.gain @ known
        elif self.is_held and phase != self.delay % self.period:
            command = held
        else:
            wanted = matrices.gain @ predictions[:, ceil_div(self.delay - phase, self.period)]
            command = wanted - self.shares * self.total_of(wanted)
        u = command + side_input

        next_x = matrices.A @ x + matrices.Bu @ u
        modelled_push = matrices.design_Bu @ u
        if self.has_sensor:
            prior = matrices.design_A @ estimate + modelled_push
            estimate = prior + matrices.filter_gain @ (matrices.Cy @ (next_x - prior))
        if self.is_held:
            held = command
        if self.predicts:
            predictions = matrices.design_A[:, None] @ predictions + modelled_push[:, None]
        following = np.concatenate([next_x, estimate, held, predictions.reshape(agents, -1, columns)], axis=1)
        return following, u, matrices.cost @ np.concatenate([x, u], axis=1)

    def total_of(self, inputs: Matrix) -> Matrix:
        return np.asarray(np.sum(self.weights[:, None, None] * inputs, axis=0))

    def noise_factors(self) -> Matrix:
        """Return, for each agent, the matrix by which a tick's unit noises enter its state."""
        matrices = self.matrices
        x_rows, estimate_rows, _, _ = self._rows
        agents, readings, n = matrices.Cy.shape
        factors = np.zeros((agents, self.rows, n + readings))
        factors[:, x_rows, :n] = matrices.noise
        if self.has_sensor:
            factors[:, estimate_rows, :n] = matrices.filter_gain @ matrices.Cy @ matrices.noise
            factors[:, estimate_rows, n:] = matrices.filter_gain @ matrices.reading_noise
        return factors

    def stretches(self) -> list[Stretch]:
        """Return a period as dense matrices. The output is each agent's z in turn, and then ū."""
        agents = len(self.weights)
        states = agents * self.rows
        identity = np.eye(states).reshape(agents, self.rows, states)
        arrival = self.delay % self.period
        # A tick differs from the one before it only on a stamp, on an arrival, and just after either.
        edges = sorted({0, 1, arrival, arrival + 1, self.period})
        stretches = []
        for first, stop in pairwise(edges):
            following, u, z = self.step(first, identity)
            output = np.vstack([z.reshape(-1, states), self.total_of(u)])
            stretches.append(Stretch(stop - first, following.reshape(states, states), output))
        return stretches


class NoiseCosts(NamedTuple):
    agents: Matrix
    """Each agent's cost per second."""
    u_bar_mean_square: float


@dataclass(frozen=True, eq=False)
class TrueLoop:
    """A whole fleet's loop. It keeps no dense matrix, so that a copy is cheap to send to the hub."""

    averages: LinearFleet
    """With one agent for each group."""
    group_of_agent: Indices
    weights: Matrix
    """Every agent's μ."""
    intensity: Matrix
    """Every agent's σ²."""
    tick_s: float

    @cached_property
    def _groups_with_deviation(self) -> Indices:
        """An agent that is alone in its group is that group's average."""
        return np.flatnonzero(np.bincount(self.group_of_agent) > 1)

    @cached_property
    def _group_of_block(self) -> Indices:
        """The small fleet has all the averages, and then the deviations."""
        return np.concatenate([np.arange(len(self.averages.weights)), self._groups_with_deviation])

    @property
    def states(self) -> int:
        return len(self._group_of_block) * self.averages.rows

    @cached_property
    def weights_in_groups(self) -> Matrix:
        """ρ, whose squares sum to 1 over each group."""
        return np.asarray(self.weights / self.averages.weights[self.group_of_agent])

    @cached_property
    def _average_intensity(self) -> Matrix:
        """Σ ρ² σ² for each group."""
        return np.asarray(np.bincount(self.group_of_agent, self.weights_in_groups**2 * self.intensity), float)

    def every_agent(self) -> LinearFleet:
        return replace(self.averages, matrices=self.averages.matrices.take(self.group_of_agent), weights=self.weights)

    @cached_property
    def _period_radius(self) -> float:
        return self._periodic_loop().period_radius()

    @property
    def spectral_radius(self) -> float:
        """The factor by which the slowest mode changes in a tick, on average over a period."""
        return float(self._period_radius ** (1 / self.averages.period))

    @property
    def is_stable(self) -> bool | None:
        """None if the slowest mode neither decays nor grows, as far as rounding can tell."""
        return None if abs(self._period_radius - 1) <= MARGIN else self._period_radius < 1

    @property
    def time_constant_s(self) -> float:
        """That of the slowest mode. NaN if the loop is not stable."""
        if not self.is_stable:
            return math.nan
        return -self.tick_s / math.log(self.spectral_radius) if self.spectral_radius else 0.0

    @cached_property
    def long_run(self) -> NoiseCosts:
        """What the noise costs in a stable loop."""
        return self._costs(self._periodic_loop().long_run_moments())

    def over(self, window: range) -> NoiseCosts:
        """Return what the noise costs over these ticks of a run."""
        start = self.averages.matrices.start_covariance
        further_rows = (0, self.averages.rows - start.shape[-1])
        start = np.pad(start, [(0, 0), further_rows, further_rows])
        return self._costs(self._periodic_loop().window_moments(self._over_blocks(start), window))

    def _periodic_loop(self) -> PeriodicLoop:
        weights = np.pad(self.averages.weights, (0, len(self._groups_with_deviation)))
        blocks = replace(self.averages, matrices=self.averages.matrices.take(self._group_of_block), weights=weights)
        factors = self.averages.noise_factors()
        with np.errstate(over="ignore", invalid="ignore"):
            return PeriodicLoop(blocks.stretches(), self._over_blocks(factors @ factors.mT))

    def _over_blocks(self, covariances: Matrix) -> Matrix:
        """Return the small fleet's covariance, from each group's for unit noise.

        A deviation gets the very noise of its group's average, so the loop also gives their cross moment.
        """
        groups = self._group_of_block
        scales = np.where(groups[:, None] == groups, self._average_intensity[groups], 0.0)
        return np.asarray(np.einsum("ab,aij->aibj", scales, covariances[groups]).reshape(self.states, self.states))

    def _costs(self, moments: Matrix) -> NoiseCosts:
        """Share out the small fleet's moments among the agents."""
        groups = len(self.averages.weights)
        blocks = len(self._group_of_block)
        outputs = self.averages.matrices.cost.shape[1]
        z_rows = blocks * outputs
        # The expected product of each block's z with each other's.
        products = np.einsum("aibi->ab", moments[:z_rows, :z_rows].reshape(blocks, outputs, blocks, outputs))

        deviations = np.arange(groups, blocks)
        of_average = products.diagonal()[:groups]
        of_deviation = np.zeros(groups)
        of_deviation[self._groups_with_deviation] = products[deviations, deviations]
        crossed = np.zeros(groups)
        crossed[self._groups_with_deviation] = products[self._groups_with_deviation, deviations]

        # An agent's z is the deviation's response to its own noise, plus ρ times the average less the deviation.
        group = self.group_of_agent
        rho_sq = self.weights_in_groups**2
        noise_ratio = self.intensity / np.where(self._average_intensity > 0, self._average_intensity, 1)[group]
        own = noise_ratio * (of_deviation[group] + 2 * rho_sq * (crossed - of_deviation)[group])
        shared = rho_sq * (of_average - 2 * crossed + of_deviation)[group]
        within_tick = self.intensity * self.averages.matrices.noise_cost[group]
        return NoiseCosts((own + shared + within_tick) / self.tick_s, float(moments.diagonal()[z_rows:].sum()))
