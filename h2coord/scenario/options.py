"""The keys of [run] that say how and where the run happens, rather than when."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from h2coord.common.system import CAN_FORK, START_METHOD, cores
from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.table import BadValue, Table
from h2coord.scenario.timing import Timing

MAX_OWN_PROCESSES = 64
TRACED_AGENTS = 64
TRACE_POINTS = 5000
DEFAULT_TRACE_VALUES = 4 * 10**6


class CloseUpWindow(NamedTuple):
    """Where every tick is to be traced. What is None is chosen when the run is planned."""

    start_s: float | None
    end_s: float | None
    most_ticks: int


@dataclass(frozen=True)
class RunOptions:
    """The checked keys of [run] that are not about the plant's time. A name that ends in _s is in seconds."""

    seed: int
    clock: str
    speed: float
    transport: str
    workers: int
    listen: str
    keys: Path | None
    broker: str | None
    timeout_s: float
    start_timeout_s: float
    start_method: str
    trace_points: int
    trace_agents: list[int]
    close_up: CloseUpWindow
    log_messages: bool


def read_options(run: Table, kinds: list[range], values_per_agent: int, timing: Timing, folder: Path) -> RunOptions:
    """`kinds` has the agents of each."""
    count = kinds[-1].stop
    transport = run.get("transport", values.choice("zmq", "mqtt", "inprocess", zeromq="zmq"), "zmq")
    usual_workers = 1 if transport == "inprocess" else count if count <= MAX_OWN_PROCESSES else cores()
    if "@" in str(run.raw("broker")):
        raise ScenarioError(
            "run.broker holds credentials, which would end up in the result. "
            "Remove them, and set H2COORD_MQTT_USERNAME and H2COORD_MQTT_PASSWORD."
        )
    keys = run.get("keys", values.text)
    traced = run.get("trace_agents", values.agent_numbers(count))
    if traced is None:
        each = count if count <= TRACED_AGENTS else max(TRACED_AGENTS // len(kinds), 1)
        traced = [agent for agents in kinds for agent in agents[:each]]
    row = max(len(traced), 1) * values_per_agent
    points = run.get("trace_points", values.whole(1, 10**7), max(1, min(TRACE_POINTS, DEFAULT_TRACE_VALUES // row)))
    if points * row > limits.TRACE_VALUES:
        raise run.error(
            "trace_points",
            f"the traces would pass the limit of {limits.TRACE_VALUES:,} values. Use fewer, or fewer run.trace_agents.",
        )
    start_method = run.get("start_method", values.choice("fork", "spawn"))
    if start_method == "fork" and not CAN_FORK:
        start_method = "spawn"
    return RunOptions(
        seed=run.get("seed", values.whole(0, 2**53), 1),
        clock=run.get("clock", values.choice("virtual", "real", realtime="real"), "virtual"),
        speed=run.get("speed", values.positive, 1.0),
        transport=transport,
        workers=min(run.get("workers", values.whole(1, limits.WORKERS), usual_workers), count),
        listen=run.get("listen", _listen) or "ipc",
        keys=folder / Path(keys).expanduser() if keys else None,
        broker=run.get("broker", _broker),
        timeout_s=run.get("timeout", _timeout, 30.0),
        start_timeout_s=run.get("start_timeout", values.positive_seconds, 60.0),
        start_method=start_method or START_METHOD,
        trace_points=points,
        trace_agents=traced,
        close_up=_close_up(run, row, timing),
        log_messages=bool(run.get("log_messages", values.flag)),
    )


def _close_up(run: Table, values_a_tick: int, timing: Timing) -> CloseUpWindow:
    most = DEFAULT_TRACE_VALUES // 4 // values_a_tick
    if "close_up" not in run:
        return CloseUpWindow(None, None, most)
    table, duration_s = run.table("close_up", "start end"), timing.ticks * timing.tick_s
    start_s, end_s = table.require("start", values.seconds), table.get("end", values.seconds)
    if start_s >= duration_s:
        raise table.error("start", f"the run ends at {duration_s:g} s. Give an earlier time.")
    if end_s is not None and end_s <= start_s:
        raise table.error("end", f"this must be after the start at {start_s:g} s.")
    if end_s and (min(end_s, duration_s) - start_s) / timing.tick_s * values_a_tick > limits.CLOSE_UP_VALUES:
        raise table.error(
            "end", f"that passes the limit of {limits.CLOSE_UP_VALUES:,} values. Shorten it, or trace fewer agents."
        )
    return CloseUpWindow(start_s, end_s, most)


def _timeout(value: Any) -> float:
    if (timeout_s := values.seconds(value)) < 1:
        raise BadValue("heartbeats are a quarter of a second apart, so give at least 1 s.")
    return timeout_s


def _listen(value: Any) -> str:
    address = values.text(value)
    if address.lower() in ("ipc", "tcp"):
        return address.lower()
    found = re.fullmatch(r"tcp://([^\s;/]+):(\*|\d{1,5})", address)
    if not found or (found[2] != "*" and int(found[2]) > 65535):
        raise BadValue(
            'this must be "ipc", "tcp" (a free port on loopback), or an address such as "tcp://127.0.0.1:5555".'
        )
    return address.replace("//localhost:", "//127.0.0.1:")


def _broker(value: Any) -> str:
    try:
        url = urlsplit(values.text(value))
        sound = url.scheme in ("mqtt", "mqtts") and url.hostname and url.port != 0 and not re.search(r"[+#?$\s]", value)
    except ValueError:
        sound = False
    if not sound:
        raise BadValue('this must be a URL such as "mqtt://127.0.0.1:1883", or "mqtts://..." for TLS.')
    return str(value).rstrip("/")
