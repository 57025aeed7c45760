"""From the kinds' local designs to the whole fleet's.

A fleet of one kind under the hard constraint is the paper's problem, and Corollary 3.4 gives each agent's cost from
the local problem. A fleet with several kinds or a penalty is *mixed*: its law is in `mixed`, and its costs are in
`mixed_costs`. `Fleet.design` gathers the figures for either, and leaves as None those that do not apply.
A law with a theory of its own brings its costs to `Fleet.design_with`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from h2coord.theory.correlation import Correlation
from h2coord.theory.design import Design
from h2coord.theory.discrete import DiscreteDesign, ExchangeSettings
from h2coord.theory.local import LocalCosts, local_costs
from h2coord.theory.mixed import MixedLaw, local_law, mixed_law
from h2coord.theory.mixed_costs import MixedCosts, confirmed_costs, noise_costs
from h2coord.theory.plant import Matrix
from h2coord.theory.sensing import as_estimated
from h2coord.theory.stacked import inner
from h2coord.theory.steady import exchange_cost


@dataclass(frozen=True, eq=False)
class Fleet:
    """All the agents, and how they exchange news. `weights` is μ, `noise` is σ, and `period` is in ticks."""

    kinds: list[tuple[DiscreteDesign, slice]]
    """Each kind's matrices, and its agents."""
    names: list[str]
    """Empty outside [[kinds]]."""
    weights: Matrix
    noise: Matrix | float
    exchange: ExchangeSettings
    period: int
    penalty: float | None
    """λ, or None for the hard constraint."""
    correlation: Correlation | None = None

    @property
    def is_mixed(self) -> bool:
        """Whether the fleet is outside the paper's problem."""
        return len(self.kinds) > 1 or self.penalty is not None

    @property
    def suits_paper(self) -> bool:
        """Whether each kind has one stable plant, so that there is an optimal law."""
        return all(local.plant.suits_paper for local, _ in self.kinds)

    @property
    def intensity(self) -> Matrix:
        """Each agent's σ²."""
        return np.broadcast_to(np.square(self.noise), len(self.weights))

    @cached_property
    def covariance_with_average(self) -> Matrix:
        """Cμ, where C is the covariance of the agents' disturbances."""
        if self.correlation is None:
            return self.intensity * self.weights
        return self.noise * self.correlation.times(self.noise * self.weights)

    @property
    def average_intensity(self) -> float:
        """μ'Cμ, the intensity of the noise in the average."""
        return float(self.weights @ self.covariance_with_average)

    def why_no_cost(self, *, covers_mixed: bool = False) -> str | None:
        """Say why a correlation leaves a law that exchanges news with no exact cost, if it does."""
        if self.correlation and self.has_sensor:
            return "the disturbances are correlated, and the agents have sensors"
        if self.correlation and self.is_mixed and not covers_mixed:
            return "the disturbances are correlated, and there are several kinds or a penalty"
        return None

    @cached_property
    def law(self) -> MixedLaw:
        """The optimal law in its mixed form."""
        return mixed_law(self.kinds, self.weights, self.period, self.penalty)

    def agent_costs(self, gamma0_sq: float, local_cost: float) -> Matrix:
        """Return each agent's cost by Corollary 3.4, for any covariance. `local_cost` stands for γα².

        The optimal response to an agent's own noise is orthogonal to any further input, so there is no cross term.
        """
        from_average = self.weights**2 * self.average_intensity * (gamma0_sq - local_cost)
        return np.asarray(self.intensity * local_cost + from_average)

    def costs_without_exchange(self, *, controls: bool) -> MixedCosts:
        """Return the long-run costs under local control that ignores the constraint, or under no control at all."""
        return noise_costs(local_law(self.kinds, self.weights, controls=controls), self.intensity)

    def imbalance_without_exchange(self, *, controls: bool) -> float | None:
        """Return the long-run mean of ū'ū under local control or none. None if a correlation leaves it unknown."""
        if not controls:
            return 0.0
        if self.why_no_cost(covers_mixed=len(self.kinds) == 1):
            return None
        # ū is then one agent's response to the noise in the average.
        scale = self.average_intensity / (float(self.weights**2 @ self.intensity) or 1) if self.correlation else 1
        return max(scale * self.costs_without_exchange(controls=True).imbalance, 0)

    def design(self) -> Design:
        """Gather the figures. The costs are the optimal law's, and the gain is what the scenario's law applies."""
        why_no_cost = self.why_no_cost()
        if why_no_cost:
            independent = replace(self, correlation=None).design()
            return replace(
                independent,
                total_cost_at_tick=None,
                u_bar_mean_square=0.0 if self.penalty is None else None,
                sensor_cost=None,
                kinds=independent.kinds and [kind | {"cost_at_tick": None} for kind in independent.kinds],
                _costs_at_tick=None,
                why_no_cost=why_no_cost,
            )

        kind_costs = [self._local_costs(local) for local, _ in self.kinds]
        kind_intensities = [float(self.intensity[agents].sum()) for _, agents in self.kinds]
        first_costs = kind_costs[0]
        first_design, _ = self.kinds[0]
        has_one_kind = len(self.kinds) == 1

        if self.is_mixed:
            costs = confirmed_costs(self.law, self.intensity, self.penalty)
        else:
            agent_costs = self.agent_costs(first_costs.gamma0_sq, first_costs.gamma_alpha_sq_at_tick)
            costs = MixedCosts(agent_costs, imbalance=0.0)
        total = costs.total(self.penalty)
        no_exchange = sum(
            intensity * kind.gamma0_sq for intensity, kind in zip(kind_intensities, kind_costs, strict=True)
        )

        return Design(
            gamma0_sq=first_costs.gamma0_sq if has_one_kind else None,
            gamma_opt_sq=first_costs.gamma_opt_sq if has_one_kind else None,
            gamma_alpha_sq=None if self.is_mixed else first_costs.gamma_alpha_sq,
            gamma_alpha_sq_at_tick=None if self.is_mixed else first_costs.gamma_alpha_sq_at_tick,
            F_alpha=first_costs.F_alpha if has_one_kind else None,
            gain=first_design.gain.copy() if has_one_kind else None,
            weights=self.weights,
            total_cost_at_tick=total,
            no_exchange=no_exchange,
            no_constraint=self._cost_without_constraint(first_costs.gamma_opt_sq, kind_intensities[0]),
            u_bar_mean_square=costs.imbalance if self.penalty is not None else 0.0,
            sensor_cost=self._sensor_cost(total),
            kinds=self._kind_summaries([kind.gamma0_sq for kind in kind_costs], costs.agents),
            _costs_at_tick=costs.agents,
            stable=True,
            why_no_cost=None,
            spectral_radius=None,
            warnings=[],
        )

    def design_with(self, agent_costs: Matrix | None, **figures: Any) -> Design:
        """Gather the figures around another law's costs. `figures` are the fields of `Design` that only it knows."""
        first_design, _ = self.kinds[0]
        return Design(
            gamma0_sq=None,
            gamma_opt_sq=None,
            gamma_alpha_sq=None,
            gamma_alpha_sq_at_tick=None,
            F_alpha=None,
            gain=first_design.gain.copy() if len(self.kinds) == 1 else None,
            weights=self.weights,
            total_cost_at_tick=None if agent_costs is None else float(agent_costs.sum()),
            no_exchange=self.total_alone(controls=False),
            no_constraint=self.total_alone(controls=True),
            u_bar_mean_square=0.0,
            kinds=self._kind_summaries([None] * len(self.kinds), agent_costs),
            _costs_at_tick=agent_costs,
            **figures,
        )

    def total_alone(self, *, controls: bool) -> float | None:
        """Return the long-run cost of agents that exchange nothing, for any plants. None if it grows without bound."""
        total = 0.0
        for local, agents in self.kinds:
            if not (controls or local.plant.is_stable):
                return None
            tick_costs = local.least_cost + inner(local.X_hat if controls else local.X_bar, local.covariance)
            total += float(np.sum(self.intensity[agents] * tick_costs)) / local.tick_s
        return total

    def without_sensors(self) -> "Fleet":
        """Return the fleet as it would be if the agents knew their states."""
        kinds = [(replace(local, filter=None, covariance=local.sampled.W), agents) for local, agents in self.kinds]
        return replace(self, kinds=kinds)

    @property
    def has_sensor(self) -> bool:
        return any(local.filter for local, _ in self.kinds)

    def _local_costs(self, local: DiscreteDesign) -> LocalCosts:
        """Return one kind's figures, with the effect of its sensor if it has one."""
        with_true_state = local_costs(local.plant, self.exchange)
        if not local.filter:
            return with_true_state

        estimated_plant, error_cost = as_estimated(local.plant, local.filter.sensor)
        of_estimate = local_costs(estimated_plant, self.exchange)
        error_covariance = local.filter.error
        return with_true_state._replace(
            gamma_opt_sq=None if of_estimate.gamma_opt_sq is None else of_estimate.gamma_opt_sq + error_cost,
            gamma_alpha_sq=of_estimate.gamma_alpha_sq + error_cost,
            gamma_alpha_sq_at_tick=exchange_cost(local.plant, self.exchange, error_covariance),
        )

    def _cost_without_constraint(self, gamma_opt_sq: float | None, intensity: float) -> float | None:
        """Return the fleet's cost under local control. The arguments are the first kind's γopt² and Σ σ²."""
        # A filter's error is least just after a reading, so a run may beat the limit of a short tick.
        may_beat_limit = self.has_sensor and gamma_opt_sq is not None and not self.exchange.zoh
        if self.is_mixed or may_beat_limit:
            return self.costs_without_exchange(controls=True).total(penalty=0)
        return None if gamma_opt_sq is None else intensity * gamma_opt_sq

    def _sensor_cost(self, total: float) -> float | None:
        """Return how much of the total cost would go if the agents knew their states."""
        if not self.has_sensor:
            return None
        without_sensors = self.without_sensors().design().total_cost_at_tick
        assert without_sensors is not None
        return max(total - without_sensors, 0)

    def _kind_summaries(self, gamma0_sq: list[Any], agent_costs: Matrix | None) -> list[dict[str, Any]] | None:
        if not self.names:
            return None
        return [
            {
                "name": name,
                "count": agents.stop - agents.start,
                "gamma0_sq": kind_gamma0_sq,
                "gain": local.gain.tolist(),
                "cost_at_tick": None if agent_costs is None else float(agent_costs[agents].sum()),
            }
            for name, kind_gamma0_sq, (local, agents) in zip(self.names, gamma0_sq, self.kinds, strict=False)
        ]
