"""What a mixed law costs each agent on a perfect network, in the long run or over a stretch of a run from rest.

News costs its holder while it is private. Then it joins the agent's deviation and the centre, and costs everyone.

`noise_costs` follows the covariance of the noise through those two stages, and `noiseless_loops` follows x0 through
them. The symbols are those of docs/explanation/mixed.md. Times are ticks.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.theory.mixed import FADED, SLOW_WORK, MixedKind, MixedLaw, fading_ticks, private_stage_work
from h2coord.theory.plant import Matrix, imprecise
from h2coord.theory.precision import AGREEMENT
from h2coord.theory.response import (
    NEGLIGIBLE_FLOW,
    Change,
    Repeated,
    Response,
    mean_over_rounds,
    powers_of,
    product_over_rounds,
    public_rounds,
)
from h2coord.theory.riccati import announce

# The private stage is costed in blocks of at most so many ticks, and of about so many entries of covariances.
BLOCK_TICKS = 128
BLOCK_VALUES = 2**16
# The centre's inputs are stored for at most so many ticks.
MAX_STEPPED_TICKS = 100_000
# The work of taking one kind's noiseless loop through a tick, in the units of `SLOW_WORK`.
STEP_WORK = 12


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


class _CentreStage(NamedTuple):
    """What public news does in the centre. One solution serves all kinds."""

    covariance: Matrix
    """The mean covariance of the centre's state."""
    on_cross: Matrix
    """Each kind's diagonal block is the weight on the product of news in its average and news in a deviation."""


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

    if law.is_local:
        for kind, news, average_news in zip(law.kinds, news_by_kind, average_news_by_kind, strict=True):
            on_own_news = _on_deviation(law, kind, window)
            agent_costs[kind.agents] += intensity[kind.agents] * np.vdot(on_own_news, news[0])
            on_average_news = _public_weight(law, _deviation_flow(kind), law.imbalance[:, kind.states], window)
            imbalance += float(np.vdot(on_average_news, average_news))
    else:
        # The covariance of what a round adds to the centre.
        centre_news = la.block_diag(*average_news_by_kind)
        centre = _centre_stage(law, centre_news, window)
        for kind, news, average_news in zip(law.kinds, news_by_kind, average_news_by_kind, strict=True):
            agent_costs[kind.agents] += _public_costs(
                law, kind, intensity[kind.agents], news, average_news, centre, window
            )
        imbalance += float(np.vdot(law.imbalance @ centre.covariance, law.imbalance))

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
    # At the start of each tick, this is the covariance of the round's news so far.
    news = np.zeros((len(kind.gains), n, n))
    peak_variances = np.zeros((len(kind.gains), n))
    cost = np.zeros(len(kind.gains))
    input_square = np.zeros(len(kind.gains))

    # Only the covariance must be found tick by tick. The other arrays have a first axis for the ticks of a block.
    block_ticks = min(max(BLOCK_VALUES // news.size, 1), BLOCK_TICKS)
    for first in range(law.delay + law.period - 1, 0, -block_ticks):
        block = range(first, max(first - block_ticks, 0), -1)
        gains = np.ascontiguousarray(kind.gains[:, block.start : block.stop : -1].swapaxes(0, 1))
        flows = step.A + step.Bu @ gains
        transposed_flows = np.ascontiguousarray(flows.swapaxes(2, 3))
        covariances = np.empty_like(flows)
        for number, ticks_to_go in enumerate(block):
            if ticks_to_go >= law.delay:  # A round gathers noise up to its stamp.
                news = news + local.covariance
            covariances[number] = news
            news = flows[number] @ news @ transposed_flows[number]

        # `step.cost` is a root of the weight on [x; u], so a tick costs |output x|², whose mean is the trace below.
        outputs = step.cost[:, :n] + step.cost[:, n:] @ gains
        frequencies = np.array([_share_of_ticks(law, ticks_to_go, window) for ticks_to_go in block])
        cost += frequencies @ np.einsum("twij,twij->tw", outputs @ covariances, outputs)
        input_square += frequencies @ np.einsum("twij,twij->tw", gains @ covariances, gains)

        peak_variances = np.maximum(peak_variances, covariances.diagonal(axis1=2, axis2=3).max(axis=0))
        has_all_noise = block.stop < law.delay
        if has_all_noise and np.all(news.diagonal(axis1=1, axis2=2) <= FADED * peak_variances):
            news = np.zeros_like(news)
            break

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


def _deviation_flow(kind: MixedKind) -> Matrix:
    return kind.local.step.A + kind.local.step.Bu @ kind.local.gain


def _deviation_output(kind: MixedKind) -> Matrix:
    """Return the matrix from an agent's deviation to the vector whose square is a tick's cost."""
    return np.asarray(kind.local.step.cost @ np.vstack([np.eye(kind.local.plant.n), kind.local.gain]))


def _centre_output(law: MixedLaw, kind: MixedKind) -> Matrix:
    """Return the same matrix from ρ times the centre's state."""
    average = np.eye(kind.local.plant.n, len(law.A), kind.states.start)
    return np.asarray(kind.local.step.cost @ np.vstack([average, law.gain[kind.inputs]]))


def _on_deviation(law: MixedLaw, kind: MixedKind, window: range | None) -> Matrix:
    return _public_weight(law, _deviation_flow(kind), _deviation_output(kind), window)


def _centre_stage(law: MixedLaw, centre_news: Matrix, window: range | None) -> _CentreStage:
    """Follow the news that each round adds to the centre, which has the covariance `centre_news`."""
    centre_flow = powers_of(law.closed_centre)

    def transposed_flow(ticks: int) -> Matrix:
        return centre_flow(ticks).T

    # A covariance sums as a weight does, with the flow transposed. Each kind's weight would need a sum of its own.
    covariance = product_over_rounds(transposed_flow, centre_news, transposed_flow, law.period, law.delay, window)

    # The kinds' deviations do not interact, so their cross terms stand side by side in one sum.
    deviation_flow = powers_of(la.block_diag(*(_deviation_flow(kind) for kind in law.kinds)))
    cross_weight = np.hstack([_centre_output(law, kind).T @ _deviation_output(kind) for kind in law.kinds])
    on_cross = product_over_rounds(centre_flow, cross_weight, deviation_flow, law.period, law.delay, window)
    return _CentreStage(covariance, on_cross)


def _public_costs(
    law: MixedLaw,
    kind: MixedKind,
    intensity: Matrix,
    news: Matrix,
    average_news: Matrix,
    centre: _CentreStage,
    window: range | None,
) -> Matrix:
    """Return what public news costs each agent of one kind in a tick.

    `intensity` has those agents' σ². `news` is as in `_PrivateStage`, and `average_news` is the covariance of what a
    round adds to the kind's average.
    """
    # An agent's state is ρ times the centre's, plus its deviation.
    centre_output = _centre_output(law, kind)
    from_centre = np.vdot(centre_output @ centre.covariance, centre_output)
    on_deviation = _on_deviation(law, kind, window)
    on_cross = centre.on_cross[kind.states, kind.states]

    # A round adds to the deviation the agent's own news, less ρ times the news in its kind's average. The two are
    # correlated, as that average holds the agent's news too.
    # So an agent's cost has a term in σ², one in ρ² and one in ρ² σ²: `from_own_news`, `from_average` and
    # `from_correlation`.
    from_average = from_centre + np.vdot(on_deviation - 2 * on_cross, average_news)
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
    changes: Iterable[Change]


class _PrivateStart(NamedTuple):
    """One kind's x0, as the news of the round stamped 0. Each matrix has a column for each agent."""

    x0: Matrix
    inputs: list[Matrix]
    """The input on each tick, until the delay ends or x0 has faded, and then the zero that ends the private stage."""
    news: Matrix
    """What has become of x0 when it is made public."""


def noiseless_loops(law: MixedLaw, x0: list[Matrix], ticks: int) -> Iterator[KnownPart]:
    """Yield the response to x0, which has a row for each agent of each kind: the kinds' costs, and then ū'ū.

    The loops hold for so many ticks. The last rows of a kind's state are a further input, which is left at zero for a
    set-point.
    """
    starts = [_private_start(law, kind, rows.T) for kind, rows in zip(law.kinds, x0, strict=True)]
    centre = np.concatenate([start.news @ _rho(law, kind) for kind, start in zip(law.kinds, starts, strict=True)])
    centre_inputs = None if law.is_local else _stepped_centre(law, centre, ticks - law.delay)
    for kind, start in zip(law.kinds, starts, strict=True):
        if law.is_local:
            yield _driven_response(law, kind, start, start.news, np.zeros((1, kind.local.plant.m)))
        elif centre_inputs is None:
            yield _kind_response(law, kind, start, centre)
        else:
            deviations = start.news - np.outer(centre[kind.states], _rho(law, kind))
            yield _driven_response(law, kind, start, deviations, centre_inputs[:, kind.inputs])
    yield _imbalance_response(law, starts, centre)


def announce_slow_prediction(law: MixedLaw, ticks: int, *, has_x0: bool) -> None:
    """Log a sentence if the sizes say that the exact cost of a run of so many ticks is slow to find."""
    if law.is_local:  # It has no centre and no private stage.
        return
    work_by_remedy = {
        "fewer states": len(law.A) ** 3 / 150,
        "a longer run.tick": sum(private_stage_work(kind.local, len(kind.gains), law.period) for kind in law.kinds),
        "a start from rest, with no x0,": _work_for_x0(law, ticks) if has_x0 else 0,
    }
    if sum(work_by_remedy.values()) > SLOW_WORK:
        remedy = max(work_by_remedy, key=work_by_remedy.__getitem__)
        sentence = f"Finding the run's exact expected cost takes a while: {remedy} would be quicker."
        announce("prediction", [kind.local.plant for kind in law.kinds], sentence)


def _work_for_x0(law: MixedLaw, ticks: int) -> float:
    """Estimate the work of following x0 through a run of so many ticks."""
    # x0 is followed until its size has faded, which takes twice as long as for a variance.
    fading = [2 * fading_ticks(kind.local) for kind in law.kinds]
    public_ticks = min(max(ticks - law.delay, 0), max(fading), _break_even_ticks(law))
    work = len(law.kinds) * public_ticks * STEP_WORK
    for kind, kind_fading in zip(law.kinds, fading, strict=True):
        if kind.gains.any():  # Each private input is found, and then costed in two loops.
            agent_states = len(kind.gain_index) * kind.local.plant.n
            work += min(law.delay, kind_fading) * (2 * STEP_WORK + agent_states / 30)
    return work


def _has_faded(state: Matrix, peak: Matrix) -> bool:
    """Raise each entry of `peak` to the size of the state's, and return whether all of the state is negligible."""
    size = np.abs(state)
    np.maximum(peak, size, out=peak)
    return bool(np.all(size <= NEGLIGIBLE_FLOW * peak))


def _private_start(law: MixedLaw, kind: MixedKind, x0: Matrix) -> _PrivateStart:
    """Follow x0, which has a column for each agent, through the delay."""
    step = kind.local.step
    no_input = np.zeros((kind.local.plant.m, x0.shape[1]))
    if not kind.gains.any():
        return _PrivateStart(x0, [no_input], np.linalg.matrix_power(step.A, law.delay) @ x0)

    news = x0
    peak = np.zeros(x0.shape)
    inputs = []
    for tick in range(law.delay):
        if tick % BLOCK_TICKS == 0 and _has_faded(news, peak):
            news = np.zeros_like(news)
            break
        # Each agent a applies its own gain to its own column.
        u = np.einsum("aij,ja->ia", kind.gains[kind.gain_index, law.delay - tick], news)
        inputs.append(u)
        news = step.A @ news + step.Bu @ u
    return _PrivateStart(x0, [*inputs, no_input], news)


def _break_even_ticks(law: MixedLaw) -> int:
    """Return the ticks that a `_driven_response` can take in the time of one `_kind_response`."""
    return len(law.A) ** 3 // 1500


def _stepped_centre(law: MixedLaw, centre: Matrix, ticks: int) -> Matrix | None:
    """Return the centre's input from this state on, with a row for each tick and a last row of zeros.

    The rows end after so many ticks, or once the state has faded. None means that this takes too many ticks to pay.
    """
    flow = law.closed_centre
    peak = np.zeros_like(centre)
    inputs: list[Matrix] = []
    while len(inputs) < ticks and not _has_faded(centre, peak):
        if len(inputs) >= min(_break_even_ticks(law), MAX_STEPPED_TICKS):
            return None
        inputs.append(law.gain @ centre)
        centre = flow @ centre
    return np.array([*inputs, np.zeros(len(law.gain))])


def _driven_response(
    law: MixedLaw, kind: MixedKind, start: _PrivateStart, deviations: Matrix, centre_inputs: Matrix
) -> KnownPart:
    """Build one kind's loop with no copy of the centre. The kind's input in the centre is given for each tick instead.

    `deviations` and the first of `centre_inputs` are for the tick on which x0 becomes public.
    """
    local = kind.local
    n, m = local.step.Bu.shape

    # Each of these picks its rows out of the loop's state. `given_input` is first the private one, and then ρ v.
    x, deviation, given_input, extra_input = np.split(np.eye(2 * n + 2 * m), np.cumsum([n, n, m]))
    u = local.gain @ deviation + given_input + extra_input
    flow = np.vstack(
        [local.step.A @ x + local.step.Bu @ u, _deviation_flow(kind) @ deviation, given_input, extra_input]
    )
    response = Response(flow, local.step.cost @ np.vstack([x, u]))
    state = np.vstack([start.x0, np.zeros((len(flow) - n, start.x0.shape[1]))])

    def changes() -> Iterator[Change]:
        given_input_rows = slice(2 * n, -m)
        for tick, inputs in enumerate(start.inputs):
            yield Change(tick, given_input_rows, inputs)
        yield Change(law.delay, slice(n, 2 * n), deviations)
        rho = _rho(law, kind)
        for tick, v in enumerate(centre_inputs, law.delay):
            yield Change(tick, given_input_rows, v[:, None] * rho)

    return KnownPart(response, state, changes())


def _kind_response(law: MixedLaw, kind: MixedKind, start: _PrivateStart, centre: Matrix) -> KnownPart:
    """Build one kind's loop, with a copy of the centre. `centre` is the centre's state as x0 becomes public."""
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

    private_sums = np.zeros((max(len(start.inputs) for start in starts), m))
    for kind, start in zip(law.kinds, starts, strict=True):
        private_sums[: len(start.inputs)] += np.array(start.inputs) @ law.weights[kind.agents]
    changes = [Change(tick, slice(centre_states, None), u_bar[:, None]) for tick, u_bar in enumerate(private_sums)]
    changes.append(Change(law.delay, slice(centre_states), centre[:, None]))
    return KnownPart(response, np.zeros((centre_states + m, 1)), changes)
