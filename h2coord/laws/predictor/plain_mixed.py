"""What the law of `plain` gains in a fleet of several kinds, or with a penalty on ū.

docs/explanation/mixed.md derives it.

The broadcast holds the average of each kind, y = Σ ρᵢxᵢ, where ρ is μ normalised within the kind. The agent follows its
deviation from its own kind's average just as before. On the side, it adds two inputs:

- Its share ρ of the input v = G ŷ that the averages are given. Every agent predicts them in the same way, as ŷ = φ + d̄.
- With a penalty, an answer to the news that only it has. The news for each stamp is one piece ξ, with the input Kₖ ξ
  while k ticks are left until the others know. Its report then says where those pieces will be by that time.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Floats, next_multiple
from h2coord.laws.predictor.plain import PlainAgent, Report, Trigger


@dataclass(frozen=True)
class Centre:
    """All the kinds' averages as one plant, y ← A y + Bu v, and where one kind's are in it."""

    A: Floats
    Bu: Floats
    G: Floats
    states: slice
    inputs: slice


class MixedAgent(PlainAgent):
    def __init__(
        self,
        A: Floats,
        Bu: Floats,
        gain: Floats,
        rho: float,
        centre: Centre,
        K: Floats | None,
        *,
        period: int,
        delay: int,
        trigger: Trigger | None = None,
    ) -> None:
        """`K[k]` is the gain for a piece with k ticks to go. `K` is None under the hard constraint.

        `rho` takes the place of the weight, so `self.mu` is ρ.
        """
        super().__init__(A, Bu, gain, rho, period=period, delay=delay, control_step=1, trigger=trigger)
        self.centre = centre
        self.K = K
        self.phi = np.zeros(len(centre.A))
        """The centre's response to its own inputs."""
        self.d_bar = np.zeros(len(centre.A))
        """Its response to the noise, as far as the newest broadcast tells."""
        self.pieces: dict[int, Floats] = {}
        """The private news, by the stamp of the report that will carry it."""
        self.expected = np.zeros(len(A))
        """What x − f would be on this tick with no news."""
        self.r = np.zeros(len(A))
        """Where all the news up to the last stamp will be, at the end of that stamp's delay."""

    def observe(self, x: Floats) -> Report | None:
        if self.K is not None:
            stamp = next_multiple(self.tick, self.period)
            news = (x - self.f) - self.expected
            self.pieces[stamp] = self.pieces.get(stamp, 0) + news
            self.expected = self.A @ (x - self.f)
        return super().observe(x)

    def _report(self, x: Floats) -> Report:
        if self.K is None:
            return super()._report(x)
        piece = self.pieces[self.tick]
        for k in range(self.delay, 0, -1):
            piece = (self.A + self.Bu @ self.K[k]) @ piece
        self.r = np.linalg.matrix_power(self.A, self.period) @ self.r + piece
        return Report(self.tick, x, x - self.r)  # So that the report's x − f is r.

    def _learn(self, own: Floats, average: Floats, age: int) -> None:
        if self.K is not None:
            age -= self.delay  # r is already for the end of the delay.
        super()._learn(own, average[self.centre.states], age)
        self.d_bar = np.linalg.matrix_power(self.centre.A, age) @ average

    def act(self, side: Floats | float = 0, low: Floats | float = -np.inf, high: Floats | float = np.inf) -> Floats:
        self._use_newest_broadcast()
        v = self.centre.G @ (self.phi + self.d_bar)
        self.phi = self.centre.A @ self.phi + self.centre.Bu @ v
        self.d_bar = self.centre.A @ self.d_bar
        side = side + self.mu * v[self.centre.inputs]
        for stamp, piece in list(self.pieces.items()):
            k = stamp + self.delay - self.tick
            if self.K is None or k <= 0:  # The piece is public now.
                del self.pieces[stamp]
            else:
                side = side + self.K[k] @ piece
                self.pieces[stamp] = (self.A + self.Bu @ self.K[k]) @ piece
        return super().act(side, low, high)
