"""A sweep's headline: which setting is best, where the constraint breaks, and where the loop diverges.

Only steady points are ranked, which are those with a cost that is finite and does not grow. Any other point either is
known to be unsteady, or has an unknown cost because its run failed or it has no closed form. The headline claims
nothing about a cost that is unknown.

A point's status is "theory" in a sweep with no runs. Its `kept` says whether the constraint held, and is None if that
is not known. A number that is not known is NaN.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from h2coord.report.key_words import in_sentence, in_words, is_number
from h2coord.report.numbers import format_number, format_time, joined
from h2coord.report.quantities import default_cost
from h2coord.report.run_wording import leads_with_total
from h2coord.report.sweep_constraint import cost_without_penalty, has_penalty, is_broken
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable

# Costs that agree to this relative tolerance are tied.
TIED = 1e-9
# Periods tie more loosely, as the exact cost of a run still holds a trace of the run's start.
TIED_PERIODS = 1e-4
# How many values of one key a sentence may list.
MAX_LISTED = 3
MAX_LISTED_PERIODS = 6
# These keys choose between ways to solve one problem, so their values compete.
METHOD_KEYS = ("exchange.law", "exchange.hold", "exchange.aggregator")
PERIOD = "exchange.period"


def answer(sweep: SweepTable, points: list[Point]) -> str:
    steady = [point for point in points if point.is_steady]
    if not steady:
        sentences = [_why_no_cost(points)]
    elif all(point.status == "theory" and point.no_exchange == 0 for point in steady):
        sentences = ["No noise reaches the cost, so in the long run it is 0. Only runs give the cost of a transient."]
    elif _is_penalty_trade_off(sweep, steady):
        sentences = [_on_trade_off(steady)]
    else:
        sentences = [
            _on_ranking(sweep, points, steady),
            _on_best_period(sweep, points, steady),
            _on_constraint(sweep, points, steady),
        ]
    sentences += _on_points_without_cost(sweep, points)
    return " ".join(filter(None, [on_tracking(sweep, points), *sentences]))


def on_tracking(sweep: SweepTable, points: list[Point]) -> str:
    """Say where a fleet followed its set-point best and worst. Empty for any other sweep."""
    measured = [point for point in points if math.isfinite(point.mean("total_rms"))]
    if not (measured and leads_with_total(sweep.scenario)):
        return ""
    ranked = sorted(measured, key=lambda point: point.mean("total_rms"))
    best = ranked[0]
    worst = ranked[-1]
    least, most = (format_number(point.mean("total_rms"), 3) for point in (best, worst))
    if least == most:
        return f"The total's RMS error is {least} at every point that was measured."
    return (
        f"The total's RMS error is least, {least}, with {in_words(sweep.axes, best.settings, sweep.scenario)}. "
        f"It is greatest, {most}, with {in_words(sweep.axes, worst.settings, sweep.scenario)}."
    )


def _on_points_without_cost(sweep: SweepTable, points: list[Point]) -> list[str]:
    diverged = [point for point in points if point.status == "diverged"]
    growing = [point for point in points if point.grows]
    needing_a_run = [point for point in points if _needs_a_run(point)]
    unstable = [point for point in points if _is_known_unstable(point)]
    failed = [point for point in points if point.status == "failed"]

    sentences = []
    if diverged:
        sentences.append(f"The loop diverges {_where(sweep, diverged, points)}.")
    if growing:
        sentences.append(f"The cost grows {_where(sweep, growing, points)}.")
    if unstable:
        sentences.append(f"The loop is unstable {_where(sweep, unstable, points)}.")
    # If either of these is true of all points, `_why_no_cost` has said so.
    if 0 < len(needing_a_run) < len(points):
        sentences.append(f"Only a run gives the cost {_where(sweep, needing_a_run, points)}.")
    if 0 < len(failed) < len(points):
        sentences.append(f"An error leaves no cost {_where(sweep, failed, points)}.")
    return sentences


def _needs_a_run(point: Point) -> bool:
    return point.status == "theory" and not (point.is_steady or _is_known_unstable(point))


def _is_known_unstable(point: Point) -> bool:
    return point.status == "theory" and "the loop is unstable" in (point.reason or "")


def _is_unsteady(point: Point) -> bool:
    """Whether the cost is known not to settle. A point that failed, or has no closed form, may well be steady."""
    return point.status == "diverged" or point.grows or _is_known_unstable(point)


def _why_no_cost(points: list[Point]) -> str:
    if not points:
        return "No run of this sweep is done yet."
    if all(map(_is_unsteady, points)):
        return "No point of this sweep has a steady cost."
    if all(map(_needs_a_run, points)):
        return "No point of this sweep has a closed form, so only a run gives the cost. Leave out --theory-only."
    if all(point.status == "failed" for point in points):
        return "Every point of this sweep failed, so no cost is known. The table's notes give the errors."
    return "This sweep gives no long-run cost."


def _is_penalty_trade_off(sweep: SweepTable, steady: list[Point]) -> bool:
    if list(sweep.axes) != [PENALTY] or len(steady) < 2:
        return False
    return not any(math.isnan(point.imbalance) for point in steady)


def _on_trade_off(steady: list[Point]) -> str:
    """Say what a higher penalty buys. A ranking would say nothing, as the lowest penalty always costs least."""

    def penalty(point: Point) -> Any:
        # The label "default" is the hard constraint, which is the limit of an infinite penalty.
        return point.settings[0] if is_number(point.settings[0]) else math.inf

    softest, *_, hardest = sorted(steady, key=penalty)
    return (
        f"From {in_sentence(PENALTY, softest.settings[0])} to {in_sentence(PENALTY, hardest.settings[0])}, "
        f"the imbalance goes from {format_number(softest.imbalance, 3)} to {format_number(hardest.imbalance, 3)}, "
        f"and the agents' own cost from {format_number(cost_without_penalty(softest))} "
        f"to {format_number(cost_without_penalty(hardest))}."
    )


def _on_ranking(sweep: SweepTable, points: list[Point], steady: list[Point]) -> str:
    """Say where the cost is lowest and highest.

    Among laws or holds, a point that breaks a hard constraint has not solved the problem, and so cannot win.
    """
    method_key = next((key for key in METHOD_KEYS if len(sweep.axes.get(key, ())) > 1), None)
    unbroken = [point for point in steady if not is_broken(sweep, point)]
    rivals = unbroken if unbroken and method_key else steady
    if len(rivals) == len(steady):
        opening = "The"
    elif any(has_penalty(sweep, point) for point in rivals):
        opening = "Where no hard constraint breaks, the"
    else:
        opening = "Where the constraint holds, the"

    quantity = default_cost(points)
    # Exact costs are ranked in a sweep with no runs, and also among methods if every rival has an exact cost.
    is_exact = all(point.status == "theory" or (method_key and math.isfinite(point.exact)) for point in rivals)
    cost = quantity.exact if is_exact else quantity.of
    source = "exact" if is_exact else "measured"
    subject = f"{opening} {source} {quantity.name}"

    ranked = sorted(rivals, key=cost)
    cheapest = ranked[0]
    dearest = ranked[-1]
    lowest = f"{format_number(cost(cheapest))} ({_describe_point(sweep, cheapest)})"
    highest = f"{format_number(cost(dearest))} ({_describe_point(sweep, dearest)})"
    if len(ranked) == 1:
        return f"{subject} is {lowest}."
    if math.isclose(cost(cheapest), cost(dearest), rel_tol=TIED):
        where = "at every point" if len(steady) == len(points) else f"at {len(ranked)} of the {len(points)} points"
        return f"{subject} is {format_number(cost(cheapest))} {where}."
    if method_key and len(sweep.axes) > 1:
        winner = _describe_winner(sweep, method_key, rivals, cost)
        if winner:
            return f"{subject} is lowest with {winner}. At best it is {lowest}."
    return f"{subject} is lowest at {lowest}, and highest at {highest}."


def _on_best_period(sweep: SweepTable, points: list[Point], steady: list[Point]) -> str:
    """Name the cheapest period for each setting of the other keys. Without a medium, that is no news."""
    periods = sweep.axes.get(PERIOD, [])
    has_medium = sweep.scenario.get("network", {}).get("uplink", {}).get("medium")
    if not has_medium or len(periods) < 2 or not all(map(is_number, periods)):
        return ""
    index = list(sweep.axes).index(PERIOD)
    other_keys = [key for key in sweep.axes if key != PERIOD]
    by_other_settings: dict[tuple[Any, ...], list[Point]] = {}
    for point in steady:
        by_other_settings.setdefault(point.settings[:index] + point.settings[index + 1 :], []).append(point)

    quantity = default_cost(points)
    # A measured cost has noise that may hide a flat minimum, so exact costs are ranked if every point has one.
    is_exact = all(math.isfinite(quantity.exact(point)) for point in steady)
    cost = quantity.exact if is_exact else quantity.of
    answers = []
    for other_settings, rivals in by_other_settings.items():
        if len(rivals) < 2:
            continue
        least = min(map(cost, rivals))
        tied = [point.settings[index] for point in rivals if math.isclose(cost(point), least, rel_tol=TIED_PERIODS)]
        best = max(tied)  # It needs the fewest reports.
        known = [point.settings[index] for point in rivals]
        words = format_time(best)
        if len(tied) > 1:
            words += f" (the longest of {len(tied)} that tie)"
        elif best in (min(known), max(known)):
            words += f" (the {'shortest' if best == min(known) else 'longest'} with a cost)"
        answers.append(f"{words} with {in_words(other_keys, other_settings, sweep.scenario)}" if other_keys else words)
    if not answers:
        return ""
    unlisted = len(answers) - MAX_LISTED_PERIODS
    rest = f" The table has the other {unlisted} setting(s)." if unlisted > 0 else ""
    basis = f"{'exact' if is_exact else 'measured'} {quantity.name}"
    return f"By the {basis}, the best period for this channel is {joined(answers[:MAX_LISTED_PERIODS])}.{rest}"


def _describe_point(sweep: SweepTable, point: Point) -> str:
    """Give a point's settings and any imbalance, since a cost that an imbalance has bought must not stand alone."""
    words = in_words(sweep.axes, point.settings, sweep.scenario)
    if point.kept is not False:
        return words
    if is_broken(sweep, point):
        words += ", which breaks the constraint"
    if not math.isnan(point.imbalance):
        words += f", with an imbalance of {point.imbalance:.3g}"
    return words


def _describe_winner(sweep: SweepTable, key: str, rivals: list[Point], cost: Callable[[Point], float]) -> str | None:
    """Name the value of this key that is most often the cheapest with the other keys held, and say how often.

    Returns None if no value wins more often than every other.
    """
    index = list(sweep.axes).index(key)
    by_other_settings: dict[tuple[Any, ...], list[Point]] = {}
    for point in rivals:
        other_settings = point.settings[:index] + point.settings[index + 1 :]
        by_other_settings.setdefault(other_settings, []).append(point)
    # A contest is two or more points that differ only in this key, cheapest first. A tied contest has no winner.
    contests = [sorted(group, key=cost) for group in by_other_settings.values() if len(group) > 1]
    winners = [first for first, second, *_ in contests if cost(first) * (1 + TIED) < cost(second)]

    tally = Counter(point.settings[index] for point in winners)
    if not tally:
        return None
    best_value, wins = tally.most_common(1)[0]
    is_lead_shared = list(tally.values()).count(wins) > 1
    if is_lead_shared:
        return None

    name = in_sentence(key, best_value, sweep.scenario)
    if wins == len(by_other_settings):
        return f"{name}, at every setting" if wins > 1 else name
    if len(contests) == 1:
        return f"{name}, at the one setting that leaves a choice"
    words = f"{name}, at {wins} of the {len(contests)} settings"
    if len(contests) < len(by_other_settings):
        words += " that leave a choice"
    if len(winners) < len(contests):
        words += f", and {len(contests) - len(winners)} tied"
    return words


def _on_constraint(sweep: SweepTable, points: list[Point], steady: list[Point]) -> str:
    if all(point.kept for point in steady):
        if len(steady) == len(points):
            return "The constraint holds at every point."
        if all(point.is_steady or _is_unsteady(point) for point in points):
            return "The constraint holds wherever the cost is steady."
        return "The constraint holds wherever the cost is known."

    sentences = []
    penalised = [point for point in steady if has_penalty(sweep, point)]
    soft = [point for point in penalised if point.kept is False]
    if soft:
        subject = "The constraint" if len(penalised) == len(steady) else "Under a penalty the constraint"
        sentences.append(f"{subject} is soft{_largest_imbalance(soft, 'with')}.")

    broken = [point for point in steady if is_broken(sweep, point)]
    if broken:
        # Of a point that has no closed form, it is not known whether it keeps the constraint.
        candidates = [point for point in points if not _is_unsteady(point)]
        where = _where(sweep, broken, candidates)
        sentences.append(f"The constraint breaks {where}{_largest_imbalance(broken, 'leaving')}.")
    return " ".join(sentences)


def _largest_imbalance(points: list[Point], linking_word: str) -> str:
    sizes = [point.imbalance for point in points]
    if any(map(math.isnan, sizes)):
        return ""
    up_to = "up to " if len(sizes) > 1 else ""
    return f", {linking_word} an imbalance of {up_to}{max(sizes):.3g}"


def _where(sweep: SweepTable, selected: list[Point], all_points: list[Point]) -> str:
    """Name the smallest box of settings that holds the selected points, and count them unless they fill the box."""
    if len(selected) == len(all_points):
        return "at every point"
    # The box has a side for each key: the set of that key's values among the selected points.
    box = [{point.settings[index] for point in selected} for index in range(len(sweep.axes))]

    def is_in_box(point: Point) -> bool:
        return all(value in side for value, side in zip(point.settings, box, strict=True))

    phrases = [
        _describe_values(sweep, key, side, swept) for (key, swept), side in zip(sweep.axes.items(), box, strict=True)
    ]
    conditions = [phrase for phrase in phrases if phrase]
    fills_box = sum(map(is_in_box, all_points)) == len(selected)
    is_every_side_described = None not in phrases
    if fills_box and is_every_side_described:
        return f"with {joined(conditions)}"
    words = f"at {len(selected)} of {len(all_points)} points"
    if conditions:
        words += f", all with {joined(conditions)}"
    return words


def _describe_values(sweep: SweepTable, key: str, values: set[Any], swept: list[Any]) -> str | None:
    """Say which of the swept values these are. Returns "" for all, and None if there is no short way to say it."""
    if values == set(swept):
        return ""
    if len(values) > 1 and all(map(is_number, swept)):
        if values == {value for value in swept if value >= min(values)}:
            return f"{in_sentence(key, min(values), sweep.scenario)} or more"
        if values == {value for value in swept if value <= max(values)}:
            return f"{in_sentence(key, max(values), sweep.scenario)} or less"
    names = [in_sentence(key, value, sweep.scenario) for value in dict.fromkeys(swept) if value in values]
    return joined(names, "or") if len(names) <= MAX_LISTED else None
