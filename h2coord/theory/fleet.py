"""From the kinds' local designs to the whole fleet's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from h2coord.theory.design import Design
from h2coord.theory.discrete import DiscreteDesign, ExchangeSettings
from h2coord.theory.local import LocalCosts, local_costs
from h2coord.theory.mixed import MixedLaw, local_law, mixed_law
from h2coord.theory.mixed_costs import MixedCosts, confirmed_costs, noise_costs
from h2coord.theory.plant import Matrix
from h2coord.theory.sampling import sample
from h2coord.theory.sensing import as_estimated
from h2coord.theory.steady import exchange_cost


@dataclass(frozen=True)
class Fleet:
    kinds: list[tuple[DiscreteDesign, slice]]
    """Each kind's matrices, and its agents."""
    names: list[str]
    """Empty outside [[kinds]]."""
    weights: Matrix
    noise: Matrix | float
    exchange: ExchangeSettings
    period: int
    penalty: float | None

    @property
    def is_mixed(self) -> bool:
        """Whether it is outside the paper's problem."""
        return len(self.kinds) > 1 or self.penalty is not None

    @property
    def intensity(self) -> Matrix:
        """Each agent's σ²."""
        return np.broadcast_to(np.square(self.noise), len(self.weights))

    @cached_property
    def law(self) -> MixedLaw:
        return mixed_law(self.kinds, self.weights, self.period, self.penalty)

    def agent_costs(self, alone: float, local: float) -> Matrix:
        """Corollary 3.4, for any noise scales."""
        squares = self.weights**2
        return np.asarray(self.intensity * local + squares * (squares @ self.intensity) * (alone - local))

    def costs_without_exchange(self, *, controls: bool) -> MixedCosts:
        """In the long run, under local control that ignores the constraint, or under no control at all."""
        return noise_costs(local_law(self.kinds, self.weights, controls=controls), self.intensity)

    def design(self) -> Design:
        """The costs are the optimal law's, and the gain is the one that the scenario's law applies."""
        figures = [self._local_costs(local) for local, _ in self.kinds]
        alike, mixed = len(figures) == 1, self.is_mixed
        has_sensor = any(local.filter for local, _ in self.kinds)
        if mixed:
            agents, imbalance = confirmed_costs(self.law, self.intensity, self.penalty)
        else:
            agents, imbalance = self.agent_costs(figures[0].gamma0_sq, figures[0].gamma_alpha_sq_at_tick), 0.0
        total, first = float(agents.sum()) + (self.penalty or 0) * imbalance, figures[0]
        intensities = [float(self.intensity[some].sum()) for _, some in self.kinds]
        free = None if first.gamma_opt_sq is None else intensities[0] * first.gamma_opt_sq
        if mixed or (has_sensor and free is not None and not self.exchange.zoh):
            # A filter's error is least just after a reading, so a run may beat the limit of a short tick.
            free = self.costs_without_exchange(controls=True).total(0)
        return Design(
            gamma0_sq=first.gamma0_sq if alike else None,
            gamma_opt_sq=first.gamma_opt_sq if alike else None,
            gamma_alpha_sq=None if mixed else first.gamma_alpha_sq,
            gamma_alpha_sq_at_tick=None if mixed else first.gamma_alpha_sq_at_tick,
            F_alpha=first.F_alpha if alike else None,
            gain=self.kinds[0][0].gain.copy() if alike else None,
            weights=self.weights,
            total_cost_at_tick=total,
            no_exchange=sum(scale * kind.gamma0_sq for scale, kind in zip(intensities, figures, strict=True)),
            no_constraint=free,
            u_bar_mean_square=imbalance if self.penalty is not None else 0.0,
            sensor_cost=max(total - self._without_sensors().design().total_cost_at_tick, 0) if has_sensor else None,
            kinds=[
                {
                    "name": name,
                    "count": len(agents[some]),
                    "gamma0_sq": kind.gamma0_sq,
                    "gain": local.gain.tolist(),
                    "cost_at_tick": float(agents[some].sum()),
                }
                for name, kind, (local, some) in zip(self.names, figures, self.kinds, strict=False)
            ]
            or None,
            _costs_at_tick=agents,
        )

    def _local_costs(self, local: DiscreteDesign) -> LocalCosts:
        known = local_costs(local.plant, self.exchange)
        if not local.filter:
            return known
        estimated, of_error = as_estimated(local.plant, local.filter.sensor)
        limit = local_costs(estimated, self.exchange)
        return known._replace(
            gamma_opt_sq=None if limit.gamma_opt_sq is None else limit.gamma_opt_sq + of_error,
            gamma_alpha_sq=limit.gamma_alpha_sq + of_error,
            gamma_alpha_sq_at_tick=exchange_cost(local.plant, self.exchange, local.filter.error),
        )

    def _without_sensors(self) -> "Fleet":
        kinds = [
            (replace(local, filter=None, covariance=sample(local.plant, local.tick_s).W), agents)
            for local, agents in self.kinds
        ]
        return replace(self, kinds=kinds)
