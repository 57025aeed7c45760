"""A sweep's headline: which setting is best, where the constraint breaks, and where the loop diverges."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from h2coord.report.key_words import in_sentence, in_words, is_number
from h2coord.report.numbers import format_number, joined
from h2coord.report.quantities import usual_cost
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable

# Costs that agree to this are tied.
TIED = 1e-9
MAX_LISTED = 3
CHOICES = ("exchange.law", "exchange.hold", "exchange.aggregator")


def answer(sweep: SweepTable, points: list[Point]) -> str:
    steady = [point for point in points if point.is_steady]
    if not steady:
        said = ["No point of this sweep has a steady cost."]
    elif all(point.status == "theory" and point.no_exchange == 0 for point in steady):
        said = ["No noise reaches the cost, so in the long run it is 0. Only runs give the cost of a transient."]
    elif trade := _trade(sweep, steady):
        said = [trade]
    else:
        said = [_best(sweep, points, steady), _constraint(sweep, points, steady)]
    for verb, some in (
        ("The loop diverges", [point for point in points if point.status == "diverged"]),
        ("The cost grows", [point for point in points if point.grows]),
    ):
        said += [f"{verb} {_where(sweep, some, points)}."] if some else []
    return " ".join(filter(None, said))


def is_soft(sweep: SweepTable) -> bool:
    return PENALTY in sweep.axes or "penalty" in sweep.scenario["exchange"]


def _trade(sweep: SweepTable, steady: list[Point]) -> str | None:
    """The lowest penalty always costs least, so what matters is what a higher one buys."""
    if list(sweep.axes) != [PENALTY] or len(steady) < 2 or any(math.isnan(point.imbalance) for point in steady):
        return None
    ends = sorted(steady, key=lambda point: point.settings[0] if is_number(point.settings[0]) else math.inf)
    (low, size, cost), (high, new_size, new_cost) = (
        (in_sentence(PENALTY, point.settings[0]), format_number(point.imbalance, 3), format_number(own_cost(point)))
        for point in (ends[0], ends[-1])
    )
    return (
        f"From {low} to {high}, the imbalance goes from {size} to {new_size}, "
        f"and the agents' own cost from {cost} to {new_cost}."
    )


def own_cost(point: Point) -> float:
    """Without any penalty."""
    return point.cost - (0 if math.isnan(penalty := point.mean("penalty")) else penalty)


def _best(sweep: SweepTable, points: list[Point], steady: list[Point]) -> str:
    """Among laws or holds, one that breaks a hard constraint has not solved the problem, and so cannot win."""
    keys, quantity = list(sweep.axes), usual_cost(points)
    kept = [point for point in steady if point.kept is not False]
    choice = next((key for key in CHOICES if len(sweep.axes.get(key, ())) > 1), None)
    rivals = kept if kept and choice and not is_soft(sweep) else steady
    is_exact = all(point.status == "theory" or (choice and math.isfinite(point.exact)) for point in rivals)
    cost, kind = quantity.exact if is_exact else quantity.of, f"{'exact' if is_exact else 'measured'} {quantity.name}"
    ranked, proviso = (
        sorted(rivals, key=cost),
        "Where the constraint holds, the" if len(rivals) < len(steady) else "The",
    )
    low, high = (f"{format_number(cost(end))} ({in_words(keys, end.settings)})" for end in (ranked[0], ranked[-1]))
    if len(ranked) == 1:
        return f"{proviso} {kind} is {low}."
    if math.isclose(cost(ranked[0]), cost(ranked[-1]), rel_tol=TIED):
        return f"{proviso} {kind} is {format_number(cost(ranked[0]))} at every point."
    if choice and len(keys) > 1 and (winner := _winner(choice, keys.index(choice), rivals, cost)):
        return f"{proviso} {kind} is lowest with {winner}. At best it is {low}."
    return f"{proviso} {kind} is lowest at {low}, and highest at {high}."


def _winner(key: str, index: int, rivals: list[Point], cost: Callable[[Point], float]) -> str | None:
    """The value of one key that is most often the cheapest with the other keys held, and how often."""
    settings: dict[tuple[Any, ...], list[Point]] = {}
    for point in rivals:
        settings.setdefault(point.settings[:index] + point.settings[index + 1 :], []).append(point)
    contests = [sorted(contest, key=cost) for contest in settings.values() if len(contest) > 1]
    decided = [first for first, second, *_ in contests if cost(first) * (1 + TIED) < cost(second)]
    tally = Counter(point.settings[index] for point in decided)
    best, wins = max(tally.items(), key=lambda pair: pair[1], default=(None, 0))
    if list(tally.values()).count(wins) != 1:
        return None
    if wins == len(settings):
        return in_sentence(key, best) + ", at every setting" * (wins > 1)
    if len(contests) == 1:
        return f"{in_sentence(key, best)}, at the one setting that leaves a choice"
    ties = f", and {len(contests) - len(decided)} tied" * (len(decided) < len(contests))
    choosable = " that leave a choice" * (len(contests) < len(settings))
    return f"{in_sentence(key, best)}, at {wins} of the {len(contests)} settings{choosable}{ties}"


def _constraint(sweep: SweepTable, points: list[Point], steady: list[Point]) -> str:
    broken = [point for point in steady if point.kept is False]
    if not broken:
        where = "at every point" if len(steady) == len(points) else "wherever the cost is steady"
        return f"The constraint holds {where}." * all(point.kept for point in steady)
    sizes = [point.imbalance for point in broken]
    size = "" if any(map(math.isnan, sizes)) else f"an imbalance of {'up to ' * (len(sizes) > 1)}{max(sizes):.3g}"
    if is_soft(sweep):
        return f"The constraint is soft{', with ' * bool(size)}{size}."
    return f"The constraint breaks {_where(sweep, broken, steady)}{', leaving ' * bool(size)}{size}."


def _where(sweep: SweepTable, some: list[Point], among: list[Point]) -> str:
    """Name the smallest box of settings that holds these points, and count them unless they fill it."""
    if len(some) == len(among):
        return "at every point"
    boxes = [{point.settings[index] for point in some} for index in range(len(sweep.axes))]
    inside = [point for point in among if all(value in box for value, box in zip(point.settings, boxes, strict=True))]
    spans = [_span(key, box, listed) for (key, listed), box in zip(sweep.axes.items(), boxes, strict=True)]
    words = [span for span in spans if span]
    if len(inside) == len(some) and None not in spans:
        return f"with {joined(words)}"
    return f"at {len(some)} of {len(among)} points" + (f", all with {joined(words)}" if words else "")


def _span(key: str, box: set[Any], listed: list[Any]) -> str | None:
    """Empty for all values, and None if there is no short way to say which."""
    if box == set(listed):
        return ""
    if len(box) > 1 and all(map(is_number, listed)):
        if box == {value for value in listed if value >= min(box)}:
            return f"{in_sentence(key, min(box))} or more"
        if box == {value for value in listed if value <= max(box)}:
            return f"{in_sentence(key, max(box))} or less"
    named = [in_sentence(key, value) for value in dict.fromkeys(listed) if value in box]
    return joined(named, "or") if len(named) <= MAX_LISTED else None
