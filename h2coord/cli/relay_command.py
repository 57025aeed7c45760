"""`h2coord relay`: run a relay until it is interrupted, and then give its counts."""

import signal
import sys
import time
from pathlib import Path

from h2coord.api.relays import Relay
from h2coord.cli.flags import parse_assignment, parse_value
from h2coord.cli.outcome import Outcome, show_lines
from h2coord.errors import ScenarioError
from h2coord.metrics.counts import LinkCounts
from h2coord.scenario.source import Source, read_source

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
POLL_S = 0.1


def relay(
    address: str,
    network: Path | None,
    sets: list[str],
    *,
    seed: int,
    topic: str | None,
    listen: str,
    control: str | None,
) -> Outcome:
    source = _network_source(network, sets)
    network_table = source.document.get("network") or {}

    # Signals are only noted, and later ignored: a second one, as `timeout` sends, must not cost the counts.
    received_signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, frame: received_signals.append(received))
    with Relay(
        address, network_table, source.folder, seed=seed, topic=topic, listen=listen, control=control
    ) as running:
        print(*running.notes, f"Relaying {address} at {running.address}", sep="\n", file=sys.stderr, flush=True)
        if running.control_address:
            print(f"Taking orders at {running.control_address}", file=sys.stderr, flush=True)
        while not received_signals:
            time.sleep(POLL_S)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    lines = [f"{link:10}{_describe_counts(counts)}" for link, counts in running.messages.items()]
    return Outcome({"address": running.address, "messages": running.messages}, show_lines(*lines))


def _network_source(file: Path | None, sets: list[str]) -> Source:
    """Read the file, if there is one, and apply --set. Its keys may leave out the prefix "network."."""
    source = read_source(file) if file else Source("relay", {}, Path.cwd())
    if file and "network" not in source.document:
        raise ScenarioError(f"{file} has no [network] table. Put the settings under [network.downlink] or the like.")
    assignments = [parse_assignment(text, "--set") for text in sets]
    overrides = {f"network.{key.removeprefix('network.')}": parse_value(text) for key, text in assignments}
    return source.overridden(overrides)


def _describe_counts(counts: LinkCounts) -> str:
    parts = [f"{counts['sent']:,} sent"]
    if counts["duplicated"]:
        parts.append(f"{counts['duplicated']:,} duplicated")
    parts.append(f"{counts['delivered']:,} delivered")
    parts += [f"{count:,} dropped ({cause})" for cause, count in counts.dropped.items() if count]
    return ", ".join(parts)
