"""Put the findings into a run's summary and traces. A figure that the logs cannot give is None."""

import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.logs import remarks
from h2coord.logs.events import list_events
from h2coord.logs.files import AGGREGATOR, printable
from h2coord.logs.findings import Findings
from h2coord.logs.history import DISCARD_REASONS
from h2coord.logs.law import FleetLaw
from h2coord.logs.programs import ROUND_KINDS
from h2coord.metrics.prices import ROUNDING
from h2coord.results.formats import make_header
from h2coord.results.stored import StoredRun
from h2coord.results.summary import (
    Age,
    AtLimits,
    Cost,
    Delay,
    Imbalance,
    KindCost,
    Logs,
    MeasuredAgents,
    Prices,
    StoredDesign,
    Summary,
    Times,
    TotalError,
    Traces,
)

NO_AGGREGATOR = "there is no log of the aggregator"
NO_MODEL = "the logs do not hold the true plants and their disturbances"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class _Signals:
    """The fleet's signals, with a row for each tick of the timeline. They are NaN with no set-point to go by."""

    def __init__(self, findings: Findings) -> None:
        law = findings.law
        sums = findings.sums
        aggregator = findings.aggregator
        self.set_point = np.full_like(sums.total, np.nan)
        if aggregator:
            # The aggregator's latest line by each tick, or else its first.
            rows = aggregator.ticks.searchsorted(findings.timeline.ticks, "right") - 1
            self.set_point = aggregator.totals[np.maximum(rows, 0)]
        self.error = sums.total - self.set_point
        # Among the agents that are present, the weights are normalised again.
        present_norm = np.sqrt(np.where(sums.squared_weights > 0, sums.squared_weights, 1))
        self.u_bar = (self.error - sums.feedback) / (law.weight_norm * present_norm[:, None])
        self.penalty = np.zeros(len(sums.cost))
        if law.penalty:
            self.penalty = law.penalty * (self.u_bar**2).sum(axis=1)
        self.cost = sums.cost + self.penalty


def make_result(findings: Findings, folder: Path) -> StoredRun:
    signals = _Signals(findings)
    summary = _summary(findings, signals)
    summary["notes"] = list(remarks.notes(findings, summary))
    summary["warnings"] = list(remarks.warnings(findings, summary))
    return StoredRun(_header(findings.law), summary, _traces(findings, signals), findings.law.scenario_toml, folder)


def _header(law: FleetLaw) -> dict[str, Any]:
    names = [
        {"states": list(map(printable, kind.state_names)), "inputs": list(map(printable, kind.input_names))}
        for kind in law.exported.kinds
    ]
    header = make_header("logs", printable(law.exported.name)) | names[0] | {"open_loop_rms": None}
    return header | {"kinds": names} if len(names) > 1 else header


def _summary(findings: Findings, signals: _Signals) -> Summary:
    law = findings.law
    sums = findings.sums
    timeline = findings.timeline
    logs = _logs(findings)
    end = timeline.seconds(timeline.ticks[-1] + 1)
    agent_costs = None if law.cost_factors is None else _for_each_present(sums.agent_cost, sums.present)
    fields: dict[str, Any] = {
        "status": "completed",
        "partial": False,
        "reason": None,
        "time": Times(tick=law.tick_s, warmup=logs.stretches[0][0], duration=end, reached=end),
        "design": StoredDesign.restore(law.design.to_dict(), law.design.weights),
        "cost": _cost(findings, signals),
        "agents": MeasuredAgents(measured=agent_costs, stderr=None, predicted=None),
    }
    if len(law.exported.kinds) > 1:
        fields["kinds"] = _kind_costs(law, agent_costs)
    if law.exported.design.kinds[0].limits:
        fields["limits"] = AtLimits(
            reached=bool(sums.limited.any()),
            share=_finite_or_none(sums.limited.sum() / sums.present.sum()),
            agents=_for_each_present(sums.limited, sums.present),
        )
    prices = _prices(findings)
    if prices:
        fields["price"] = prices

    _, mean_age, max_age = sums.ages.figures()
    least_delay, mean_delay, max_delay = sums.delays.figures()
    largest_u_bar, rms_u_bar = _max_and_rms(signals.u_bar[timeline.is_measured])
    fields |= {
        "total": _total(findings, signals),
        "constraint": Imbalance(max=largest_u_bar, rms=rms_u_bar, kept=None),
        "age": Age(mean=mean_age, max=max_age),
        "delay": Delay(
            requested=law.delay * law.tick_s, achieved_min=least_delay, achieved_mean=mean_delay, achieved_max=max_delay
        ),
        "messages": _messages(findings),
        "timing": {"startup_s": None, "run_s": end},
        "logs": logs,
        "events": list_events(findings),
    }
    return Summary.of(fields)


def _finite_or_none(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _for_each_present(sums: Floats, present: Floats) -> Floats:
    """Return each agent's mean over its measured ticks, or NaN if it has none or the sum overflowed."""
    return np.where((present > 0) & np.isfinite(sums), sums / np.maximum(present, 1), np.nan)


def _max_and_rms(vectors: Floats) -> tuple[float | None, float | None]:
    squares = (vectors**2).sum(axis=1)
    return _finite_or_none(np.sqrt(squares.max())), _finite_or_none(np.sqrt(squares.mean()))


def _total(findings: Findings, signals: _Signals) -> TotalError:
    sums = findings.sums
    is_measured = findings.timeline.is_measured
    largest, rms = _max_and_rms(signals.error[is_measured])
    beyond_limits = 0 * signals.set_point
    if findings.law.exported.design.kinds[0].limits:
        beyond_limits = signals.set_point - signals.set_point.clip(sums.lowest, sums.highest)
    _, unavoidable = _max_and_rms(beyond_limits[is_measured])
    total = TotalError(max=largest, rms=rms, unavoidable_rms=unavoidable)
    if rms is None:
        total["why_unknown"] = "the numbers overflow" if findings.aggregator else NO_AGGREGATOR
    return total


def _cost(findings: Findings, signals: _Signals) -> Cost:
    law = findings.law
    is_measured = findings.timeline.is_measured
    measured = _finite_or_none(signals.cost[is_measured].mean())
    why_not_measured = None
    if measured is None:
        lacks_set_point = law.penalty and not findings.aggregator
        why_not_measured = law.why_no_cost or (NO_AGGREGATOR if lacks_set_point else "the numbers overflow")
    has_penalty = measured is not None and law.penalty is not None
    return Cost(
        measured=measured,
        why_not_measured=why_not_measured,
        penalty=float(signals.penalty[is_measured].mean()) if has_penalty else None,
        stderr=None,
        interval=None,
        why_no_interval="nothing says that the fleet's conditions were steady",
        growth=None,
        predicted=None,
        why_not_predicted=NO_MODEL,
        baseline=None,
        why_no_baseline=NO_MODEL,
        paper=None,
        no_exchange=None,
        no_constraint=None,
    )


def _kind_costs(law: FleetLaw, agent_costs: Floats | None) -> list[KindCost]:
    costs = []
    for kind, design in zip(law.exported.kinds, law.exported.design.kinds, strict=True):
        measured = None
        if agent_costs is not None:
            own_costs = agent_costs[design.first : design.first + design.size]
            measured = None if np.isnan(own_costs).all() else float(np.nansum(own_costs))
        name = printable(kind.name)
        costs.append(
            KindCost(name=name, first=design.first, count=design.size, measured=measured, stderr=None, predicted=None)
        )
    return costs


def _prices(findings: Findings) -> Prices | None:
    aggregator = findings.aggregator
    if aggregator is None:
        return None
    plans = aggregator.plans[findings.timeline.measures(aggregator.planned_ticks)]
    if not len(plans):
        return None
    prices, lowest, highest, totals = plans.swapaxes(0, 1)
    excess = np.abs(totals - totals.clip(lowest, highest))
    out_of_reach = float((excess > ROUNDING * np.abs(totals)).any(axis=1).mean())
    return Prices(mean=prices.mean(axis=0), min=prices.min(axis=0), max=prices.max(axis=0), out_of_reach=out_of_reach)


def _messages(findings: Findings) -> dict[str, Any]:
    aggregator = findings.aggregator
    measures = findings.timeline.measures
    rounds = None
    if aggregator:
        stamps, _, kinds, _ = aggregator.rounds.T
        counts = np.bincount(kinds[measures(stamps)], minlength=len(ROUND_KINDS))
        rounds = dict(zip(ROUND_KINDS, counts.tolist(), strict=True))
        rounds["late_reports"] = int(measures(aggregator.late_stamps).sum())
    return {
        "uplink": findings.uplink.counts(),
        "downlink": findings.downlink.counts(),
        "rounds": rounds,
        "silent": findings.silent,
        "report_rate": _finite_or_none(findings.reports / (findings.sums.present.sum() * findings.law.tick_s)),
        "why_unknown": None if aggregator else NO_AGGREGATOR,
    }


def _logs(findings: Findings) -> Logs:
    law = findings.law
    sums = findings.sums
    timeline = findings.timeline
    started = _EPOCH + timedelta(milliseconds=round(int(timeline.ticks[0]) * law.tick_s * 1000))
    return Logs(
        law=law.id,
        started=started.isoformat(timespec="milliseconds"),
        stretches=timeline.stretches(),
        measured=round(int(timeline.is_measured.sum()) * law.tick_s, 9),
        absent=findings.absent(),
        unlogged=findings.unlogged(),
        safe_share=_finite_or_none(sums.safe.sum() / sums.present.sum()),
        safe_agents=_for_each_present(sums.safe, sums.present),
        uplink=findings.uplink.figures(),
        downlink=findings.downlink.figures(),
        discarded=_discarded(findings),
    )


def _discarded(findings: Findings) -> dict[str, dict[str, int]]:
    by_role = {role: Counter(dict.fromkeys(DISCARD_REASONS, 0)) for role in ("aggregator", "devices")}
    for history in findings.all_histories:
        for counts in history.discarded.values():
            by_role["aggregator" if history.program == AGGREGATOR else "devices"].update(counts)
    if findings.aggregator is None:
        del by_role["aggregator"]
    return {role: dict(counts) for role, counts in by_role.items()}


def _traces(findings: Findings, signals: _Signals) -> Traces:
    """The fleet's traces are NaN on a tick that is not measured, where they would show an error that is none."""
    sums = findings.sums
    timeline = findings.timeline
    points = sums.points
    is_measured = timeline.is_measured

    def at_points(signal: Floats) -> Floats:
        return np.where(is_measured[points, None] & np.isfinite(signal[points]), signal[points], np.nan)

    def peaks(signal: Floats) -> Floats:
        return np.fmax.reduceat(np.where(is_measured, np.linalg.norm(signal, axis=1), np.nan), points)

    t = (timeline.ticks[points] - timeline.ticks[0]) * timeline.tick_s
    measured_ticks = np.add.reduceat(is_measured.astype(float), points)
    traces: dict[str, Any] = {
        "t": t,
        "agents": np.array(sorted(findings.histories.keys() - {AGGREGATOR})),
        "x": sums.x,
        "u": sums.u,
        "received": np.broadcast_to(np.nan, sums.x.shape),  # A device logs only the stamp of what it holds.
        "age": sums.age,
        "average": sums.average(),
        "u_bar": at_points(signals.u_bar),
        "u_bar_peak": peaks(signals.u_bar),
        "total": at_points(sums.total),
        "total_peak": peaks(signals.error),
        "cost": np.add.reduceat(np.where(is_measured, signals.cost, 0), points) / measured_ticks,
        "drops_t": t,
        "drops": np.column_stack([findings.uplink.drops, findings.downlink.drops]),
    }
    if findings.law.exported.design.kinds[0].limits:
        traces["total_low"] = np.where(is_measured[points, None], sums.lowest[points], np.nan)
        traces["total_high"] = np.where(is_measured[points, None], sums.highest[points], np.nan)
    if findings.aggregator:
        traces["set_point"] = signals.set_point[points]
        traces |= _price_traces(findings)
    for name, link in (("uplink_latency", findings.uplink), ("downlink_latency", findings.downlink)):
        samples = link.trace()
        if samples is not None:
            traces[name] = samples
    return Traces.of(traces)


def _price_traces(findings: Findings) -> dict[str, Floats]:
    aggregator = findings.aggregator
    if aggregator is None or not len(aggregator.plans):
        return {}
    ticks = findings.timeline.ticks[findings.sums.points]
    rows = np.minimum(aggregator.planned_ticks.searchsorted(ticks), len(aggregator.plans) - 1)
    is_planned = aggregator.planned_ticks[rows] == ticks
    plans = np.where(is_planned[:, None, None], aggregator.plans[rows], np.nan)
    return {"price": plans[:, 0], "available_low": plans[:, 1], "available_high": plans[:, 2]}
