"""A design as users get it: the figures that `fleet` computes, and the paper's formulas that follow from them."""

from dataclasses import dataclass, field
from typing import Any

from h2coord.theory.plant import Matrix

# The attribute under which a design keeps its scenario, for its tables and its local loop. It is not a field.
SCENARIO = "_scenario"


@dataclass(frozen=True)
class AgentCosts:
    """Each agent's cost by Corollary 3.4, how far that is below γ₀², and how far above γopt².

    Those three are for independent unit noise. `cost_at_tick` is what the agent costs in a run. For several kinds or a
    penalty `cost` is that too, and the rest are None.
    """

    cost: Matrix | None
    benefit_of_cooperation: Matrix | None
    cost_of_coordination: Matrix | None
    cost_at_tick: Matrix | None


@dataclass(frozen=True)
class Design:
    """A law's gains and its exact costs on a perfect network. `design` returns one.

    The design is for the price law if the scenario names that law, or has plants that need it. Otherwise the design is
    for the optimal law.

    Costs are squared H² norms: the long-run mean of z'z. Each γ² is of the local problem, for unit noise. The paper's
    figures are None where they do not apply, as for several kinds or a penalty.

    With `agents.plants`, the costs at the tick, `no_exchange`, `stable` and `spectral_radius` are for those true
    plants. The gains and the paper's figures are always for the design's plant.

    Attributes:
        gamma0_sq: γ₀², with no exchange and so u = 0.
        gamma_opt_sq: γopt², with no constraint. None where the continuous Riccati equation [12] has no solution.
        gamma_alpha_sq: γα², with this exchange, as in the paper.
        gamma_alpha_sq_at_tick: The same for an input that changes only on a tick. This is what a run costs.
        F_alpha: The continuous gain. None if `gamma_opt_sq` is None.
        gain: F̂, the gain that a run applies. Where plants come from parameters, its first axis is the agent.
        weights: μ, normalised so that μ'μ = 1.
        total_cost_at_tick: What the whole fleet costs in a run, at the scenario's own noise and with any penalty.
            None if there is no exact cost.
        no_exchange: The fleet's cost with u = 0. None if a plant is not stable.
        no_constraint: The fleet's cost if each agent ignores the constraint. This and `sensor_cost` are None if the
            true plants differ from the design's.
        u_bar_mean_square: The expected ū'ū, which is zero with no penalty. None if it is not known.
        sensor_cost: How much lower `total_cost_at_tick` would be if the agents knew their states. None with no sensor.
        kinds: For each of `[[kinds]]`: its `name`, `count`, `gamma0_sq`, `gain` and `cost_at_tick`.
        stable: Whether the loop is stable while no limit is reached. None if it is neither stable nor growing, as
            a fleet of stores is, or if that is not known of the true plants.
        why_no_cost: Why `total_cost_at_tick` is None.
        spectral_radius: The spectral radius over one tick of the price law's loop, or of the loop with the true plants.
            It is found for up to 1000 states in all.
        warnings: Problems that the design shows a run may have.
        nominal: The figures for the design's plant, where `agents.plants` changes them. The keys are the names of the
            attributes, with `agent_costs_at_tick` for `agents.cost_at_tick`. None without `agents.plants`.
    """

    gamma0_sq: float | None
    gamma_opt_sq: float | None
    gamma_alpha_sq: float | None
    gamma_alpha_sq_at_tick: float | None
    F_alpha: Matrix | None
    gain: Matrix | None
    weights: Matrix
    total_cost_at_tick: float | None
    no_exchange: float | None
    no_constraint: float | None
    u_bar_mean_square: float | None
    sensor_cost: float | None
    kinds: list[dict[str, Any]] | None
    _costs_at_tick: Matrix | None
    stable: bool | None
    why_no_cost: str | None
    spectral_radius: float | None
    warnings: list[str]
    # A plain default would be a class attribute, which would hide the key of a stored design.
    nominal: dict[str, Any] | None = field(default_factory=lambda: None)

    @property
    def total_cost(self) -> float | None:
        """The paper's cost for all ν agents, which is (ν − 1) γα² + γ₀², by Theorem 3.1."""
        return None if self.gamma_alpha_sq is None else self.total_for(self.gamma_alpha_sq)

    def _paper_costs(self) -> tuple[float, float]:
        """Return γ₀² and γα², or refuse if the paper does not cover this design."""
        if self.gamma0_sq is None or self.gamma_alpha_sq is None:
            raise ValueError(
                "The paper's formulas do not cover several kinds or a penalty, or the price law. "
                "See total_cost_at_tick."
            )
        return self.gamma0_sq, self.gamma_alpha_sq

    def total_for(self, local: float) -> float:
        """Apply the paper's Theorem 3.1, equation [9], to another local cost.

        Args:
            local: In place of γα², such as `gamma_alpha_sq_at_tick`.

        Returns:
            (ν − 1) local + γ₀².
        """
        gamma0_sq, _ = self._paper_costs()
        return (len(self.weights) - 1) * local + gamma0_sq

    def agent_costs_for(self, local: float | Matrix) -> Matrix:
        """Apply the paper's Corollary 3.4 to another local cost.

        Args:
            local: In place of γα². Each agent may have its own.

        Returns:
            μᵢ² γ₀² + (1 − μᵢ²) local, for each agent.
        """
        gamma0_sq, _ = self._paper_costs()
        mu_sq = self.weights**2
        return mu_sq * gamma0_sq + (1 - mu_sq) * local

    @property
    def agents(self) -> AgentCosts:
        """Each agent's `cost`, `benefit_of_cooperation`, `cost_of_coordination` and `cost_at_tick`, as arrays."""
        if self.gamma0_sq is None or self.gamma_alpha_sq is None:
            return AgentCosts(self._costs_at_tick, None, None, self._costs_at_tick)
        cost = self.agent_costs_for(self.gamma_alpha_sq)
        return AgentCosts(
            cost=cost,
            benefit_of_cooperation=(1 - self.weights**2) * (self.gamma0_sq - self.gamma_alpha_sq),
            cost_of_coordination=None if self.gamma_opt_sq is None else cost - self.gamma_opt_sq,
            cost_at_tick=self._costs_at_tick,
        )

    def pair_cost(self, agent: int, disturbance: int) -> float:
        """Find what the disturbance on one agent costs another, or itself, by Proposition 3.3.

        Args:
            agent: The agent whose cost is wanted.
            disturbance: The agent that the disturbance acts on.

        Returns:
            μᵢ² μⱼ² (γ₀² − γα²), and γα² more if they are the same.
        """
        mu_i = self.weights[agent]
        mu_j = self.weights[disturbance]
        gamma0_sq, gamma_alpha_sq = self._paper_costs()
        count = len(self.weights)
        is_same_agent = agent % count == disturbance % count  # An index may be negative.
        direct_cost = gamma_alpha_sq if is_same_agent else 0.0
        return float(direct_cost + (mu_i * mu_j) ** 2 * (gamma0_sq - gamma_alpha_sq))

    def local_loop(
        self, kind: str | int | None = None, agent: int | None = None, *, opened: bool = False, at_tick: bool = False
    ) -> Any:
        """Give one agent's plant under its own gain to python-control, which must be installed.

        The loop has no delay, no period and no constraint, so its margins are not those of the coordinated fleet. It
        has the design's plant with any `F_bar`, and with a sensor the Kalman filter. Its squared H² norm is the agent's
        cost with no constraint, for unit noise.

        Args:
            kind: The kind's name or number, if there are several kinds.
            agent: The agent's number in the fleet. This is needed where plants come from parameters.
            opened: Whether to cut the loop at the plant's input, for `control.margin`. The system then takes that
                input to minus the commanded one. Otherwise it takes the disturbance w, and a sensor's noise v, to z.
            at_tick: Whether to give the discrete loop with `gain`, in place of the continuous one with `F_alpha`.
                Its step is the tick, or the period under a zero-order hold. Its w are then standard normal numbers,
                and the mean of its z'z is the cost per second.

        Returns:
            A `control.StateSpace` with named inputs, outputs and states.

        Raises:
            ScenarioError: The kind or the agent is missing or wrong, the continuous problem has no solution, or the
                design came from a result, which stores only figures.
            ImportError: python-control is not installed.

        Example:
            >>> import control
            >>> design = h2coord.design("demo")
            >>> round(float(control.norm(design.local_loop())) ** 2, 6) == round(design.gamma_opt_sq, 6)
            True
        """
        from h2coord.api.local_loops import local_loop

        return local_loop(vars(self).get(SCENARIO), kind, agent, opened=opened, at_tick=at_tick)

    def _repr_html_(self) -> str:
        from h2coord.cli.transcript import design_html

        return design_html(self, vars(self).get(SCENARIO))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the scenario, which may hold the user's objects. The hub gets a pickled design."""
        return {name: value for name, value in vars(self).items() if name != SCENARIO}

    def to_dict(self) -> dict[str, Any]:
        """What `h2coord design --json` prints, with arrays in place of lists."""
        return {
            "gamma0_sq": self.gamma0_sq,
            "gamma_opt_sq": self.gamma_opt_sq,
            "gamma_alpha_sq": self.gamma_alpha_sq,
            "gamma_alpha_sq_at_tick": self.gamma_alpha_sq_at_tick,
            "F_alpha": self.F_alpha,
            "gain": self.gain,
            "total_cost": self.total_cost,
            "total_cost_at_tick": self.total_cost_at_tick,
            "no_exchange": self.no_exchange,
            "no_constraint": self.no_constraint,
            "u_bar_mean_square": self.u_bar_mean_square,
            "sensor_cost": self.sensor_cost,
            "kinds": self.kinds,
            "stable": self.stable,
            "why_no_cost": self.why_no_cost,
            "spectral_radius": self.spectral_radius,
            "warnings": self.warnings,
            "agents": vars(self.agents),
            **({} if self.nominal is None else {"nominal": self.nominal}),
        }
