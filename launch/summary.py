"""From a record to the summary: the measured cost, and beside it the exact one or the reason there is none."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from h2coord.launch.record import Record
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.timing import SETTLING, Timing
from h2coord.theory.design import Design
from h2coord.wire.codec import Floats

# Ten batches of five time constants each, or their means are not nearly independent.
SHORTEST_WINDOW = 50


@dataclass(frozen=True)
class Expectation:
    """What a summary needs of its scenario. It holds none of the user's objects, so the hub can keep a copy."""

    design: Design
    timing: Timing
    noise: float
    not_exact: str | None
    notes: list[str]

    @classmethod
    def of(cls, scenario: Scenario) -> "Expectation":
        return cls(scenario.design, scenario.timing, scenario.agents.noise, _why_not_exact(scenario), scenario.notes)


def _why_not_exact(scenario: Scenario) -> str | None:
    agents, timing = scenario.agents, scenario.timing
    settled = timing.warmup * timing.tick_s >= SETTLING * timing.time_constant_s * (1 - 1e-9)
    reasons = {
        "the law is not the optimal one": scenario.law != "optimal",
        "a true plant differs from the design's": agents.plants,
        "an external agent runs its own plant and law": agents.external,
        "an agent left": any(timing.next_tick(departure.at_s) < timing.ticks for departure in agents.departures),
        "the transient from agents.x0 is part of the measured cost": (
            agents.x0 is not None and agents.x0.any() and not (settled and agents.noise)
        ),
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def bounds(design: Design, noise: float) -> dict[str, float | None]:
    """The paper's total, and the two that it lies between."""
    scale = noise**2 * len(design.weights)
    return {
        "paper": noise**2 * design.total_cost,
        "no_exchange": scale * design.gamma0_sq,
        "no_constraint": None if design.gamma_opt_sq is None else scale * design.gamma_opt_sq,
    }


def summarise(expected: Expectation, record: Record, began_at: float) -> dict[str, Any]:
    design, timing, tick_s = expected.design, expected.timing, expected.timing.tick_s
    measured = record.status != "diverged" and not math.isnan(record.cost)
    predicted, why_not = _predict(expected, record, measured)
    cost = record.cost / tick_s if measured else None
    stderr = record.stderr / tick_s if measured and record.batches > 1 else None
    margin = None if stderr is None else float(stdtrit(record.batches - 1, 0.975)) * stderr
    ages = record.ages

    def per_agent(values: Floats | None) -> Floats | None:
        return values / tick_s if measured and values is not None else None

    def seconds(ticks: float, of: float = 1) -> float | None:
        return ticks / of * tick_s if ages.uses else None

    return {
        "status": record.status,
        "partial": record.status != "completed",
        "reason": f"The loop diverged at t = {record.ticks * tick_s:g} s."
        if record.status == "diverged"
        else record.reason or None,
        "time": {
            "tick": tick_s,
            "warmup": timing.warmup * tick_s,
            "duration": timing.ticks * tick_s,
            "reached": record.ticks * tick_s,
        },
        "design": design.to_dict(),
        "cost": {
            "measured": cost,
            "stderr": stderr,
            "interval": None if cost is None or margin is None else [cost - margin, cost + margin],
            "predicted": None if predicted is None else float(predicted.sum()),
            "why_not_predicted": why_not,
            **bounds(design, expected.noise),
        },
        "agents": {
            "measured": per_agent(record.agent_cost),
            "stderr": per_agent(record.agent_stderr) if stderr is not None else None,
            "predicted": predicted,
        },
        "constraint": {"max": _number(record.u_bar_max), "rms": _number(record.u_bar_rms)},
        "age": {"mean": seconds(ages.held_sum, ages.agent_ticks or 1), "max": seconds(ages.held_max)},
        "delay": {
            "requested": timing.delay_s,
            "achieved_min": seconds(ages.use_min),
            "achieved_mean": seconds(ages.use_sum, ages.uses or 1),
            "achieved_max": seconds(ages.use_max),
        },
        "messages": record.messages,
        "timing": {
            "startup_s": None if record.started_at is None else record.started_at - began_at,
            "run_s": record.run_s,
            **record.lateness,
        },
        "events": record.events,
        "notes": expected.notes,
        "warnings": _warnings(expected, record) if measured else [],
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _predict(expected: Expectation, record: Record, measured: bool) -> tuple[Floats | None, str | None]:
    """Corollary 3.4, with each agent's own γα² from the savings that its news really made."""
    design, timing = expected.design, expected.timing
    reasons = {
        "the loop diverged": record.status == "diverged",
        "nothing was measured": not measured,
        expected.not_exact: expected.not_exact,
        "an agent was lost": any(event["kind"] == "lost" for event in record.events),
        "values were quantised": record.quantized,
        "some averages were formed from stale reports": measured and record.messages["rounds"]["incomplete"],
    }
    if reason := next((reason for reason, applies in reasons.items() if applies), None):
        return None, reason
    assert record.agent_ticks is not None and record.agent_saved is not None

    def due_before(tick: Floats | int) -> Floats:
        return np.maximum(np.ceil((tick - timing.delay) / timing.period), 0)

    # Time is counted in whole periods, so that a window that ends between broadcasts adds no error.
    periods = due_before(timing.warmup + record.agent_ticks) - due_before(timing.warmup)
    if not periods.all():
        return None, "no broadcast fell due while the cost was measured"
    local = design.gamma0_sq - record.agent_saved / (periods * timing.period * timing.tick_s)
    return expected.noise**2 * design.agent_costs_for(local), None


def _warnings(expected: Expectation, record: Record) -> list[str]:
    timing = expected.timing
    slowest_s = timing.time_constant_s
    warnings = []
    if expected.noise and (record.ticks - timing.warmup) * timing.tick_s < SHORTEST_WINDOW * slowest_s:
        warnings.append(
            f"The run is short for the slowest mode (time constant {slowest_s:.3g} s), so the interval may be too "
            f"narrow. Set run.duration to {(SHORTEST_WINDOW + SETTLING + 5) * slowest_s:.3g} s or more."
        )
    elif expected.noise and timing.warmup * timing.tick_s < 2 * slowest_s:
        warnings.append(
            f"The start from rest lowers the measured cost. Set run.warmup to {SETTLING * slowest_s:.3g} s."
        )
    if overruns := record.lateness.get("overruns"):
        warnings.append(f"{overruns:,} steps overran their tick. Lower run.speed or run.workers, or lengthen run.tick.")
    if rejected := sum(record.messages["rejected"].values()):
        warnings.append(f"The hub rejected {rejected:,} message(s). See messages.rejected.")
    return warnings
