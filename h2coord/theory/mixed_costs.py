"""What a mixed law costs each agent on a perfect network, in the long run or over a stretch of a run from rest.

News costs its holder while it is private. Then it joins the agent's deviation and the centre, and costs everyone.

`noise_costs` follows the covariance of the noise through those two stages, and `noiseless_loops` follows x0 through
them. The symbols are those of docs/mixed.md. Times are ticks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.theory.mixed import MixedKind, MixedLaw
from h2coord.theory.plant import Matrix, imprecise
from h2coord.theory.precision import AGREEMENT
from h2coord.theory.response import Change, Repeated, Response, mean_over_rounds, public_rounds


class MixedCosts(NamedTuple):
    """Each agent's cost and the imbalance, as means over time."""

    agents: Matrix
    imbalance: float
    """The mean of ū'ū."""

    def total(self, penalty: float | None) -> float:
        return float(self.agents.sum()) + (penalty or 0) * self.imbalance


class _PrivateStage(NamedTuple):
    """What unit noise does while it is private. The first axis is the kind's distinct weights."""

    cost: Matrix
    """A tick's mean cost."""
    input_square: Matrix
    """The mean of u'u."""
    news: Matrix
    """The covariance of a round's news as it becomes public."""


def noise_costs(law: MixedLaw, intensity: Matrix, window: range | None = None) -> MixedCosts:
    """Return the costs that the noise causes. `intensity` has each agent's σ². With no window, it is the long run."""
    # The agents' costs are for a tick until the last line. `least_cost` is the part that no law can avoid.
    agent_costs = np.zeros(len(intensity))
    imbalance = 0.0

    news_by_kind = []
    average_news_by_kind = []
    for kind in law.kinds:
        private = _private_stage(law, kind, window)
        agent_costs[kind.agents] = intensity[kind.agents] * (kind.local.least_cost + private.cost[kind.gain_index])
        weighted_intensity = intensity[kind.agents] * law.weights[kind.agents] ** 2
        imbalance += float(weighted_intensity @ private.input_square[kind.gain_index])
        # Σ ρ² σ², over the agents of each distinct weight.
        intensity_in_average = np.bincount(kind.gain_index, weighted_intensity / kind.size**2)
        news_by_kind.append(private.news)
        average_news_by_kind.append(np.tensordot(intensity_in_average, private.news, 1))

    # The covariance of what a round adds to the centre.
    centre_news = la.block_diag(*average_news_by_kind)
    for kind, news in zip(law.kinds, news_by_kind, strict=True):
        agent_costs[kind.agents] += _public_costs(law, kind, intensity[kind.agents], news, centre_news, window)
    imbalance += float(np.vdot(_public_weight(law, law.closed_centre, law.imbalance, window), centre_news))

    return MixedCosts(agent_costs / law.kinds[0].local.tick_s, imbalance)


def confirmed_costs(law: MixedLaw, intensity: Matrix, penalty: float | None) -> MixedCosts:
    """Return the long-run costs, or refuse if their sum disagrees with the costs to go, which give it another way."""
    costs = noise_costs(law, intensity)

    total = 0.0
    for kind in law.kinds:
        local = kind.local
        # tr(Y Σ) for each distinct weight, where Σ is the covariance of a tick's news.
        by_weight = np.tensordot(kind.fresh_cost_to_go, local.covariance)
        if penalty is None:  # The cost to go is linear in ρ², and was solved for 0 and 1.
            by_agent = by_weight[0] + (by_weight[1] - by_weight[0]) * _rho(law, kind) ** 2
        else:
            by_agent = by_weight[kind.gain_index]
        total += float(intensity[kind.agents] @ (local.least_cost + by_agent)) / local.tick_s

    if not np.isclose(costs.total(penalty), total, rtol=AGREEMENT, atol=0):
        raise imprecise("the fleet's cost")
    return costs


def _rho(law: MixedLaw, kind: MixedKind) -> Matrix:
    """Return ρ, each agent's weight within its kind."""
    return law.weights[kind.agents] / kind.size


def _private_stage(law: MixedLaw, kind: MixedKind, window: range | None) -> _PrivateStage:
    """Follow a round's news from its first tick of noise until it becomes public."""
    local = kind.local
    step = local.step
    n = local.plant.n
    # On each pass, this is the covariance of the round's news with `ticks_to_go` ticks left.
    news = np.zeros((len(kind.gains), n, n))
    cost = np.zeros(len(kind.gains))
    input_square = np.zeros(len(kind.gains))

    for ticks_to_go in range(law.delay + law.period - 1, 0, -1):
        if ticks_to_go >= law.delay:  # A round gathers noise up to its stamp.
            news = news + local.covariance
        gain = kind.gains[:, ticks_to_go]
        # `step.cost` is a root of the weight on [x; u], so a tick costs |output x|², whose mean is the trace below.
        output = step.cost[:, :n] + step.cost[:, n:] @ gain
        flow = step.A + step.Bu @ gain
        frequency = _share_of_ticks(law, ticks_to_go, window)
        cost += frequency * np.sum(output @ news * output, axis=(1, 2))
        input_square += frequency * np.sum(gain @ news * gain, axis=(1, 2))
        news = flow @ news @ flow.swapaxes(1, 2)

    if law.delay == 0:  # The last tick's noise is then public at once.
        news = news + local.covariance
    return _PrivateStage(cost, input_square, news)


def _share_of_ticks(law: MixedLaw, ticks_to_go: int, window: range | None) -> float:
    """Return the share of ticks on which some round is just this far from becoming public."""
    if not window:
        return 1 / law.period
    # These are the rounds that become public `ticks_to_go` ticks after some tick of the window.
    by_start = public_rounds(window.start + ticks_to_go, law.period, law.delay)
    by_stop = public_rounds(window.stop + ticks_to_go, law.period, law.delay)
    return (by_stop - by_start) / len(window)


def _public_costs(
    law: MixedLaw, kind: MixedKind, intensity: Matrix, news: Matrix, centre_news: Matrix, window: range | None
) -> Matrix:
    """Return what public news costs each agent of one kind in a tick.

    `intensity` has those agents' σ². `news` is as in `_PrivateStage`, and `centre_news` is the centre's covariance.
    """
    local = kind.local
    n = local.plant.n

    # The state is ρ times the centre's, and then the agent's deviation.
    flow = la.block_diag(law.closed_centre, local.step.A + local.step.Bu @ local.gain)
    x_and_u = np.block([[np.eye(len(law.A))[kind.states], np.eye(n)], [law.gain[kind.inputs], local.gain]])
    weight = _public_weight(law, flow, local.step.cost @ x_and_u, window)
    on_centre = weight[:-n, :-n]
    on_deviation = weight[-n:, -n:]
    on_cross = weight[kind.states, -n:]

    # A round adds to the deviation the agent's own news, less ρ times the news in its kind's average. The two are
    # correlated, as that average holds the agent's news too.
    average_news = centre_news[kind.states, kind.states]
    # So an agent's cost has a term in σ², one in ρ² and one in ρ² σ²: `from_own_news`, `from_average` and
    # `from_correlation`.
    from_average = np.vdot(on_centre, centre_news) + np.vdot(on_deviation - 2 * on_cross, average_news)
    from_own_news = np.tensordot(news, on_deviation)[kind.gain_index]
    from_correlation = np.tensordot(news, 2 * (on_cross - on_deviation))[kind.gain_index]
    return np.asarray(intensity * from_own_news + _rho(law, kind) ** 2 * (from_average + intensity * from_correlation))


def _public_weight(law: MixedLaw, flow: Matrix, output: Matrix, window: range | None) -> Matrix:
    """Return the weight on the covariance of a round's news that gives a tick's mean |output × state|²."""
    return mean_over_rounds(Repeated(flow, output.T @ output), law.period, law.delay, window)


class KnownPart(NamedTuple):
    """A loop with no noise, ready to be run: a column for each agent of one kind, or one for the imbalance."""

    response: Response
    state: Matrix
    """On tick 0."""
    changes: list[Change]


class _PrivateStart(NamedTuple):
    """One kind's x0, as the news of the round stamped 0. Each matrix has a column for each agent."""

    x0: Matrix
    inputs: list[Matrix]
    """The input on each tick of the delay, and then the zero that ends the private stage."""
    news: Matrix
    """What has become of x0 when it is made public."""


def noiseless_loops(law: MixedLaw, x0: list[Matrix]) -> Iterator[KnownPart]:
    """Yield the response to x0, which has a row for each agent of each kind: the kinds' costs, and then ū'ū.

    The last rows of a kind's state are a further input, which is left at zero for a set-point.
    """
    starts = [_private_start(law, kind, rows.T) for kind, rows in zip(law.kinds, x0, strict=True)]
    centre = np.concatenate([start.news @ _rho(law, kind) for kind, start in zip(law.kinds, starts, strict=True)])
    for kind, start in zip(law.kinds, starts, strict=True):
        yield _kind_response(law, kind, start, centre)
    yield _imbalance_response(law, starts, centre)


def _private_start(law: MixedLaw, kind: MixedKind, x0: Matrix) -> _PrivateStart:
    """Follow x0, which has a column for each agent, through the delay."""
    step = kind.local.step
    news = x0
    inputs = []
    for ticks_to_go in range(law.delay, 0, -1):
        # Each agent a applies its own gain to its own column.
        u = np.einsum("aij,ja->ia", kind.gains[kind.gain_index, ticks_to_go], news)
        inputs.append(u)
        news = step.A @ news + step.Bu @ u
    inputs.append(np.zeros((kind.local.plant.m, x0.shape[1])))
    return _PrivateStart(x0, inputs, news)


def _kind_response(law: MixedLaw, kind: MixedKind, start: _PrivateStart, centre: Matrix) -> KnownPart:
    """Build one kind's loop. `centre` is the centre's state as x0 becomes public."""
    local = kind.local
    A = local.step.A
    Bu = local.step.Bu
    n, m = Bu.shape

    # Each of these picks its rows out of the loop's state. `y` is ρ times the centre's state.
    identity = np.eye(2 * n + len(centre) + 2 * m)
    x, deviation, y, private_input, extra_input = np.split(identity, np.cumsum([n, n, len(centre), m]))
    u = local.gain @ deviation + law.gain[kind.inputs] @ y + private_input + extra_input
    flow = np.vstack(
        [A @ x + Bu @ u, (A + Bu @ local.gain) @ deviation, law.closed_centre @ y, private_input, extra_input]
    )
    response = Response(flow, local.step.cost @ np.vstack([x, u]))
    state = np.vstack([start.x0, np.zeros((len(flow) - n, start.x0.shape[1]))])

    private_input_rows = slice(-2 * m, -m)
    changes = [Change(tick, private_input_rows, inputs) for tick, inputs in enumerate(start.inputs)]
    rho = _rho(law, kind)
    deviation_and_y = np.vstack([start.news - np.outer(centre[kind.states], rho), np.outer(centre, rho)])
    deviation_and_y_rows = slice(n, -2 * m)
    changes.append(Change(law.delay, deviation_and_y_rows, deviation_and_y))
    return KnownPart(response, state, changes)


def _imbalance_response(law: MixedLaw, starts: list[_PrivateStart], centre: Matrix) -> KnownPart:
    """Build the loop whose cost is ū'ū. Its state is the centre's, and then the weighted sum of the private inputs."""
    m, centre_states = law.imbalance.shape
    response = Response(la.block_diag(law.closed_centre, np.eye(m)), np.hstack([law.imbalance, np.eye(m)]))

    private_sums = np.asarray(
        sum(np.array(start.inputs) @ law.weights[kind.agents] for kind, start in zip(law.kinds, starts, strict=True))
    )
    changes = [Change(tick, slice(centre_states, None), u_bar[:, None]) for tick, u_bar in enumerate(private_sums)]
    changes.append(Change(law.delay, slice(centre_states), centre[:, None]))
    return KnownPart(response, np.zeros((centre_states + m, 1)), changes)
