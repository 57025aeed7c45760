"""What a mixed law costs each agent on a perfect network, in the long run or over a stretch of a run from rest.

News costs its holder while it is private. Then it joins the agent's deviation and the centre, and costs everyone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.common.arrays import ceil_div
from h2coord.theory.mixed import MixedKind, MixedLaw
from h2coord.theory.plant import Matrix, imprecise
from h2coord.theory.response import Change, Repeated, Response


class MixedCosts(NamedTuple):
    """Means over time."""

    agents: Matrix
    imbalance: float
    """Of ū'ū."""

    def total(self, penalty: float | None) -> float:
        return float(self.agents.sum()) + (penalty or 0) * self.imbalance


def noise_costs(law: MixedLaw, intensity: Matrix, window: range | None = None) -> MixedCosts:
    """`intensity` has each agent's σ². With no window, it is the long run."""
    agents, imbalance, joining = np.zeros(len(intensity)), 0.0, []
    for kind in law.kinds:
        own, squares = intensity[kind.agents], law.weights[kind.agents] ** 2
        cost, inputs, arriving = _while_private(law, kind, window)
        agents[kind.agents] = own * (kind.local.least_cost + cost[kind.which])
        imbalance += float((own * squares) @ inputs[kind.which])
        joining.append((arriving, np.tensordot(np.bincount(kind.which, own * squares / kind.size**2), arriving, 1)))
    # The covariance of what a round adds to the centre.
    in_centre, centre_flow = la.block_diag(*(average for _, average in joining)), law.A + law.Bu @ law.gain
    for kind, (arriving, average) in zip(law.kinds, joining, strict=True):
        local, n, own = kind.local, kind.local.plant.n, intensity[kind.agents]
        # The state is the centre's, and then an agent's deviation.
        flow = la.block_diag(centre_flow, local.step.A + local.step.Bu @ local.gain)
        x_and_u = np.block([[np.eye(len(law.A))[kind.states], np.eye(n)], [law.gain[kind.inputs], local.gain]])
        weight = _once_public(law, flow, local.step.cost @ x_and_u, window)
        between, alone = weight[kind.states, -n:], weight[-n:, -n:]
        shared = np.vdot(weight[:-n, :-n], in_centre) + np.vdot(alone - 2 * between, average)
        by_itself, overlap = (np.tensordot(arriving, M)[kind.which] for M in (alone, 2 * (between - alone)))
        agents[kind.agents] += own * by_itself + (law.weights[kind.agents] / kind.size) ** 2 * (shared + own * overlap)
    imbalance += float(np.vdot(_once_public(law, centre_flow, law.imbalance, window), in_centre))
    return MixedCosts(agents / law.kinds[0].local.tick_s, imbalance)


def confirmed_costs(law: MixedLaw, intensity: Matrix, penalty: float | None) -> MixedCosts:
    """In the long run. The sum over the agents must agree with the costs to go, which are found in another way."""
    costs, total = noise_costs(law, intensity), 0.0
    for kind in law.kinds:
        local, own = kind.local, intensity[kind.agents]
        fresh = np.tensordot(kind.to_go, local.covariance)
        if penalty is None:
            fresh = fresh[0] + (fresh[1] - fresh[0]) * (law.weights[kind.agents] / kind.size) ** 2
        else:
            fresh = fresh[kind.which]
        total += float(own @ (local.least_cost + fresh)) / local.tick_s
    if not np.isclose(costs.total(penalty), total, rtol=1e-6, atol=0):
        raise imprecise("the fleet's cost")
    return costs


def _while_private(law: MixedLaw, kind: MixedKind, window: range | None) -> tuple[Matrix, Matrix, Matrix]:
    """For each distinct weight: a tick's mean cost and mean u'u, and the covariance of a round's news as it is told."""
    local, count = kind.local, len(kind.gains)
    piece, cost, inputs = np.zeros((count, *local.covariance.shape)), np.zeros(count), np.zeros(count)
    for to_go in range(law.delay + law.period - 1, 0, -1):
        piece, gain = piece + local.covariance * (to_go >= law.delay), kind.gains[:, to_go]
        output, flow = (
            local.step.cost[:, : local.plant.n] + local.step.cost[:, local.plant.n :] @ gain,
            local.step.A + local.step.Bu @ gain,
        )
        share = 1 / law.period
        if window:
            before, by_end = (_rounds_told(law, tick + to_go) for tick in (window.start, window.stop))
            share = (by_end - before) / len(window)
        cost += share * np.sum(output @ piece * output, axis=(1, 2))
        inputs += share * np.sum(gain @ piece * gain, axis=(1, 2))
        piece = flow @ piece @ flow.swapaxes(1, 2)
    return cost, inputs, piece + local.covariance * (law.delay == 0)


def _rounds_told(law: MixedLaw, tick: int) -> int:
    """How many rounds have become public before this tick. The first, stamped 0, holds no noise."""
    return max(ceil_div(tick - law.delay, law.period) - 1, 0)


def _once_public(law: MixedLaw, flow: Matrix, output: Matrix, window: range | None) -> Matrix:
    """The weight on the covariance of a round's news that gives a tick's mean |output × state|²."""
    loop = Repeated(flow, output.T @ output)
    to_go = loop.for_ever()
    if not window:
        return to_go / law.period
    rounds = Repeated(loop.over(law.period)[0], to_go)

    def spent_by(tick: int) -> Matrix:
        if not (told := _rounds_told(law, tick)):
            return 0 * to_go
        since = loop.over(tick - law.delay - told * law.period)[0]
        return np.asarray(told * to_go - since.T @ rounds.over(told)[1] @ since)

    return (spent_by(window.stop) - spent_by(window.start)) / len(window)


class KnownPart(NamedTuple):
    """A loop with no noise, ready to be run: a column for each agent of one kind, or one for the imbalance."""

    response: Response
    state: Matrix
    changes: list[Change]


def known_parts(law: MixedLaw, x0: list[Matrix]) -> Iterator[KnownPart]:
    """The response to x0, which has a row for each agent of each kind: the kinds' costs, and then ū'ū.

    The last rows of a kind's state are a further input, which is left at zero for a set-point.
    """
    m, centre_flow, size = len(law.imbalance), law.A + law.Bu @ law.gain, len(law.A)
    # x0 is the news in the round stamped 0.
    inputs, told = [], []
    for kind, start in zip(law.kinds, x0, strict=True):
        piece, own = start.T, []
        for to_go in range(law.delay, 0, -1):
            own.append(np.einsum("aij,ja->ia", kind.gains[kind.which, to_go], piece))
            piece = kind.local.step.A @ piece + kind.local.step.Bu @ own[-1]
        inputs.append([*own, np.zeros((m, len(start)))])
        told.append(piece)
    shares = [law.weights[kind.agents] / kind.size for kind in law.kinds]
    centre = np.concatenate([piece @ share for piece, share in zip(told, shares, strict=True)])
    for kind, start, own, piece, share in zip(law.kinds, x0, inputs, told, shares, strict=True):
        local, n = kind.local, kind.local.plant.n
        x, g, y, private, on_top = np.split(np.eye(2 * n + size + 2 * m), np.cumsum([n, n, size, m]))
        u, A, Bu = local.gain @ g + law.gain[kind.inputs] @ y + private + on_top, local.step.A, local.step.Bu
        flow = np.vstack([A @ x + Bu @ u, (A + Bu @ local.gain) @ g, centre_flow @ y, private, on_top])
        public = np.vstack([piece - np.outer(centre[kind.states], share), np.outer(centre, share)])
        changes = [Change(tick, slice(-2 * m, -m), values) for tick, values in enumerate(own)]
        state = np.vstack([start.T, np.zeros((len(flow) - n, len(start)))])
        response = Response(flow, local.step.cost @ np.vstack([x, u]))
        yield KnownPart(response, state, [*changes, Change(law.delay, slice(n, -2 * m), public)])
    sums = sum(np.array(own) @ law.weights[kind.agents] for kind, own in zip(law.kinds, inputs, strict=True))
    changes = [Change(tick, slice(size, None), values[:, None]) for tick, values in enumerate(np.asarray(sums))]
    response = Response(la.block_diag(centre_flow, np.eye(m)), np.hstack([law.imbalance, np.eye(m)]))
    yield KnownPart(response, np.zeros((size + m, 1)), [*changes, Change(law.delay, slice(size), centre[:, None])])
