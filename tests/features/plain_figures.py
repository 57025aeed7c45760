"""The traces and the summary of docs/reference/results.md, from a `PlainRun`. It shares no code with h2coord."""

import numpy as np
from plain_price import range_of_total


def traces(run):
    fleet = run.fleet
    away = np.where(run.present, 0, np.nan)
    weights = fleet.weights * run.present
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    inputs = np.einsum("ta,tai->ti", weights, run.u)
    u_bar = (inputs - run.set_point) / norms
    first_constrained = fleet.delay if fleet.law == "price" else 0
    averages = []
    for kind in fleet.kinds:
        own = weights[:, kind.agents]
        states = np.einsum("ta,tas->ts", own, run.x[:, kind.agents, : kind.n])
        own_norms = np.linalg.norm(own, axis=1, keepdims=True)
        averages.append(states / np.where(own_norms, own_norms, 1))
    feedback = 0
    for member in fleet.members:
        states = run.x[:, member.number, : member.design.n]
        feedback += weights[:, [member.number]] * states @ member.design.plant.F_bar.T
    found = {
        "t": fleet.h * np.arange(fleet.ticks),
        "x": run.x + away[..., None],
        "u": run.u + away[..., None],
        "received": run.received + away[..., None],
        "age": fleet.h * (np.arange(fleet.ticks)[:, None] - run.stamps) + away,
        "average": np.hstack(averages),
        "u_bar": u_bar,
        "total": inputs + feedback,
        "cost": np.sum(run.costs * run.present, axis=1) / fleet.h + _penalty(fleet, u_bar),
        "u_bar_peak": np.linalg.norm(u_bar, axis=1) * (np.arange(len(u_bar)) >= first_constrained),
        "total_peak": np.linalg.norm(inputs + feedback - run.set_point, axis=1),
    }
    if "total" in fleet.scenario["agents"]:
        found["set_point"] = run.set_point
    if _has_limits(fleet):
        found["total_low"], found["total_high"] = _range_within_limits(run)
    if fleet.law == "price":
        for name in ("price", "available_low", "available_high"):
            found[name] = _planned(run, name)
    return found


def _has_limits(fleet):
    tables = [fleet.scenario["agents"], *(kind.table for kind in fleet.kinds)]
    return any("limits" in table or "state_limits" in table for table in tables)


def _range_within_limits(run):
    """The lowest and the highest total that the present agents' limits allow, by tick and input."""
    fleet = run.fleet
    low = np.array([member.low for member in fleet.members])
    high = np.array([member.high for member in fleet.members])
    ranges = [range_of_total(fleet.weights[present], low[present].T, high[present].T) for present in run.present]
    return np.swapaxes(ranges, 0, 1)


def _planned(run, name):
    """By tick and input, with NaN where no plan holds."""
    planned = run.hub.aggregator.planned
    unplanned = np.full(run.fleet.inputs, np.nan)
    return np.array([planned[tick][name] if tick in planned else unplanned for tick in range(run.fleet.ticks)])


def _penalty(fleet, u_bar):
    return (fleet.penalty or 0) * np.sum(u_bar**2, axis=1)


def summary(run):
    """By the path of each figure."""
    fleet = run.fleet
    signals = traces(run)
    window = slice(fleet.warmup, None)
    agents = _mean_while_present(run, run.costs) / fleet.h
    is_taken_up = np.diff(np.nan_to_num(run.stamps, nan=-1), axis=0, prepend=-1) > 0
    ages = signals["age"][window]
    first_ages = ages[is_taken_up[window]]
    found = {
        "cost.measured": signals["cost"][window].mean(),
        "cost.penalty": None if fleet.penalty is None else _penalty(fleet, signals["u_bar"])[window].mean(),
        "agents.measured": agents,
        "total.max": signals["total_peak"].max(),
        "total.rms": np.sqrt(np.mean(signals["total_peak"] ** 2)),
        "constraint.max": signals["u_bar_peak"].max(),
        "constraint.rms": np.sqrt(np.mean(signals["u_bar_peak"] ** 2)),
        "age.mean": _of_known(np.mean, ages),
        "age.max": _of_known(np.max, ages),
        "delay.requested": fleet.h * fleet.delay,
        "delay.achieved_min": _of_known(np.min, first_ages),
        "delay.achieved_mean": _of_known(np.mean, first_ages),
        "delay.achieved_max": _of_known(np.max, first_ages),
        "messages.silent": run.silent,
    }
    for outcome, count in run.hub.rounds.items():
        found[f"messages.rounds.{outcome}"] = count
    for direction in ("uplink", "downlink"):
        found[f"messages.{direction}.sent"] = sum(message[0] == direction for message in run.hub.sent)
    if "kinds" in fleet.scenario:
        for number, kind in enumerate(fleet.kinds):
            found[f"kinds.{number}.measured"] = np.nansum(agents[kind.agents])
    if _has_limits(fleet):
        beyond = run.set_point - np.clip(run.set_point, signals["total_low"], signals["total_high"])
        found["total.unavoidable_rms"] = np.sqrt(np.mean(np.sum(beyond**2, axis=1)))
        found["limits.reached"] = run.clipped[run.present].any()
        found["limits.share"] = run.clipped[window][run.present[window]].mean()
        found["limits.agents"] = _mean_while_present(run, run.clipped)
    if fleet.law == "price":
        found |= _price_figures(run, signals)
    return found


def _price_figures(run, signals):
    has_price = ~np.isnan(signals["price"][:, 0])
    if not has_price.any():
        return {"price": None}
    prices = signals["price"][has_price]
    totals = _planned(run, "total")
    is_out_of_reach = (totals < signals["available_low"]) | (totals > signals["available_high"])
    return {
        "price.mean": prices.mean(axis=0),
        "price.min": prices.min(axis=0),
        "price.max": prices.max(axis=0),
        "price.out_of_reach": is_out_of_reach[has_price].any(axis=1).mean(),
    }


def _mean_while_present(run, values):
    present = run.present[run.fleet.warmup :]
    ticks = present.sum(axis=0)
    return np.sum(values[run.fleet.warmup :] * present, axis=0) / np.where(ticks, ticks, np.nan)


def _of_known(statistic, values):
    known = values[~np.isnan(values)]
    return statistic(known) if known.size else None
