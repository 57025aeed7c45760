"""The plain form of the law, behind the interface that a `Controller` uses."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.laws.base import SingleAgent
from h2coord.laws.design import LocalDesign
from h2coord.laws.predictor.plain import PlainAgent, Report, Trigger
from h2coord.laws.predictor.plain_mixed import Centre, MixedAgent


class PredictorDevice(SingleAgent):
    def __init__(self, design: LocalDesign, tick: int) -> None:
        self._plain = _plain_agent(design)
        self._plain.tick = tick

    @property
    def stamp(self) -> int:
        return self._plain.stamp

    def observe(self, x: Floats) -> Floats | None:
        report = self._plain.observe(x)
        return None if report is None else np.concatenate([report.x, report.f])

    def receive(self, stamp: int, values: Floats, acknowledged: Floats | None) -> None:
        # Both vectors hold x and then f.
        used = None if acknowledged is None else Report(stamp, *np.split(acknowledged, 2))
        self._plain.receive(Report(stamp, *np.split(values, 2)), used)

    def act(self, share: Floats, low: Floats, high: Floats) -> Floats:
        return self._plain.act(share, low, high)

    def restored(self) -> None:
        for reports in (self._plain.sent, self._plain.arrived):
            reports.update({stamp: Report(*fields) for stamp, fields in reports.items()})

    def forget_before(self, stamp: int) -> None:
        # The plain agent keeps its reports by stamp, and ignores a broadcast for which it has none.
        sent = self._plain.sent
        while sent and next(iter(sent)) < stamp:  # The reports are in the order of their stamps.
            oldest = next(iter(sent))
            del sent[oldest]
            self._plain.arrived.pop(oldest, None)


def _plain_agent(design: LocalDesign) -> PlainAgent:
    trigger = None if design.trigger is None or design.worth is None else Trigger(design.worth, design.trigger)
    # The design is for a single agent, so its arrays by agent have one entry.
    local = (design.A, design.Bu, design.gain, float(design.weights_in_kind[0]))
    if design.centre is None:
        return PlainAgent(
            *local, period=design.period, delay=design.delay, control_step=design.control_step, trigger=trigger
        )
    own_inputs = slice(design.kind * design.inputs, (design.kind + 1) * design.inputs)
    centre = Centre(*design.centre, design.kind_states, own_inputs)
    private_gains = design.private_gains_by_agent()
    K = None if private_gains is None else private_gains[0]
    return MixedAgent(*local, centre, K, period=design.period, delay=design.delay, trigger=trigger)
