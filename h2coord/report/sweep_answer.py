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
        said = [_why_no_cost(points)]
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
    unknown = [point for point in points if _needs_a_run(point)]
    failed = [point for point in points if point.status == "failed"]
    if 0 < len(unknown) < len(points):
        said.append(f"Only a run gives the cost {_where(sweep, unknown, points)}.")
    if 0 < len(failed) < len(points):
        said.append(f"An error leaves no cost {_where(sweep, failed, points)}.")
    return " ".join(filter(None, said))


def _needs_a_run(point: Point) -> bool:
    return point.status == "theory" and not point.is_steady


def _is_unsteady(point: Point) -> bool:
    """Known to be so. A point that failed, or that has no closed form, may well have a steady cost."""
    return point.status == "diverged" or point.grows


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


def is_soft(sweep: SweepTable) -> bool:
    """Whether some point may have a penalty."""
    return PENALTY in sweep.axes or "penalty" in sweep.scenario["exchange"]


def has_penalty(sweep: SweepTable, point: Point) -> bool:
    """A sweep over the penalty can have the hard constraint among its points."""
    settings = dict(zip(sweep.axes, point.settings, strict=True))
    if PENALTY in settings:
        return is_number(settings[PENALTY])
    if "exchange" in settings:
        return not math.isnan(point.mean("penalty"))
    return is_soft(sweep)


def is_broken(sweep: SweepTable, point: Point) -> bool:
    """A penalty allows an imbalance, so only a hard constraint can be broken."""
    return point.kept is False and not has_penalty(sweep, point)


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
    kept = [point for point in steady if not is_broken(sweep, point)]
    choice = next((key for key in CHOICES if len(sweep.axes.get(key, ())) > 1), None)
    rivals = kept if kept and choice else steady
    is_exact = all(point.status == "theory" or (choice and math.isfinite(point.exact)) for point in rivals)
    cost, kind = quantity.exact if is_exact else quantity.of, f"{'exact' if is_exact else 'measured'} {quantity.name}"
    ranked, proviso = (
        sorted(rivals, key=cost),
        "Where the constraint holds, the" if len(rivals) < len(steady) else "The",
    )
    if len(rivals) < len(steady) and any(has_penalty(sweep, point) for point in rivals):
        proviso = "Where no hard constraint breaks, the"
    low = f"{format_number(cost(ranked[0]))} ({_described(sweep, ranked[0])})"
    high = f"{format_number(cost(ranked[-1]))} ({_described(sweep, ranked[-1])})"
    if len(ranked) == 1:
        return f"{proviso} {kind} is {low}."
    if math.isclose(cost(ranked[0]), cost(ranked[-1]), rel_tol=TIED):
        where = "at every point" if len(steady) == len(points) else f"at {len(ranked)} of the {len(points)} points"
        return f"{proviso} {kind} is {format_number(cost(ranked[0]))} {where}."
    if choice and len(keys) > 1 and (winner := _winner(choice, keys.index(choice), rivals, cost)):
        return f"{proviso} {kind} is lowest with {winner}. At best it is {low}."
    return f"{proviso} {kind} is lowest at {low}, and highest at {high}."


def _described(sweep: SweepTable, point: Point) -> str:
    """A cost that an imbalance has bought must not stand without it."""
    words = in_words(sweep.axes, point.settings)
    if point.kept is not False:
        return words
    if is_broken(sweep, point):
        words += ", which breaks the constraint"
    return words if math.isnan(point.imbalance) else f"{words}, with an imbalance of {point.imbalance:.3g}"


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
    if all(point.kept for point in steady):
        if len(steady) == len(points):
            return "The constraint holds at every point."
        is_all_known = all(point.is_steady or _is_unsteady(point) for point in points)
        return f"The constraint holds wherever the cost is {'steady' if is_all_known else 'known'}."
    said = []
    penalised = [point for point in steady if has_penalty(sweep, point)]
    soft = [point for point in penalised if point.kept is False]
    broken = [point for point in steady if is_broken(sweep, point)]
    if soft:
        subject = "The constraint" if len(penalised) == len(steady) else "Under a penalty the constraint"
        said.append(f"{subject} is soft{_largest_imbalance(soft, 'with')}.")
    if broken:
        # Of a point that has no closed form, it is not known whether it keeps the constraint.
        among = [point for point in points if not _is_unsteady(point)]
        said.append(f"The constraint breaks {_where(sweep, broken, among)}{_largest_imbalance(broken, 'leaving')}.")
    return " ".join(said)


def _largest_imbalance(points: list[Point], link: str) -> str:
    sizes = [point.imbalance for point in points]
    if any(map(math.isnan, sizes)):
        return ""
    bound = "up to " if len(sizes) > 1 else ""
    return f", {link} an imbalance of {bound}{max(sizes):.3g}"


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
