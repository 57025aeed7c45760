"""`h2coord relay`: run a relay until it is interrupted, and then give its counts."""

import signal
import sys
import time
from pathlib import Path

from h2coord.api.relays import Relay
from h2coord.cli.flags import parse_assignment, parse_value
from h2coord.cli.outcome import Outcome
from h2coord.errors import ScenarioError
from h2coord.metrics.counts import LinkCounts
from h2coord.scenario.source import Source, read_source


def relay(address: str, network: Path | None, sets: list[str], *, seed: int, topic: str | None, listen: str) -> Outcome:
    source = read_source(network) if network else Source("relay", {}, Path.cwd())
    if network and "network" not in source.document:
        raise ScenarioError(f"{network} has no [network] table. Put the settings under [network.downlink] or the like.")
    assignments = (parse_assignment(text, "--set") for text in sets)
    source = source.overridden(
        {f"network.{key.removeprefix('network.')}": parse_value(text) for key, text in assignments}
    )
    table = source.document.get("network") or {}
    # A second signal, as `timeout` sends, must not cost the counts.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: signals.append(number))
    with Relay(address, table, source.folder, seed=seed, topic=topic, listen=listen) as running:
        print(*running.notes, f"Relaying {address} at {running.address}", sep="\n", file=sys.stderr, flush=True)
        while not signals:
            time.sleep(0.1)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    lines = [f"{name:10}{_described(counts)}" for name, counts in running.messages.items()]
    return Outcome(
        {"address": running.address, "messages": running.messages},
        lambda console: console.print("\n".join(lines), soft_wrap=True),
    )


def _described(counts: LinkCounts) -> str:
    parts = [
        f"{counts[key]:,} {key}" for key in ("sent", "duplicated", "delivered") if counts[key] or key != "duplicated"
    ]
    return ", ".join([*parts, *(f"{count:,} dropped ({cause})" for cause, count in counts.dropped.items() if count)])
