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

# By default each agent has a process of its own, up to this many agents. A larger fleet has a worker for each core.
MAX_OWN_PROCESSES = 64

# The defaults for the traces, which keep a result small however large the run.
TRACED_AGENTS = 64
TRACE_POINTS = 5000
DEFAULT_TRACE_VALUES = 4 * 10**6
DEFAULT_CLOSE_UP_VALUES = DEFAULT_TRACE_VALUES // 4

_MOST_TRACE_POINTS = 10**7
_LARGEST_SEED = 2**53  # Up to here, a double holds every whole number exactly.
_LARGEST_PORT = 65535


class CloseUpWindow(NamedTuple):
    """The stretch in which every tick is traced. A time that is None is chosen when the run is planned."""

    start_s: float | None
    end_s: float | None
    most_ticks: int
    """Bounds the stretch's length where `end_s` is None."""


@dataclass(frozen=True)
class RunOptions:
    """The checked keys of [run] that are not about the plant's time. A name that ends in _s is in seconds."""

    seed: int
    clock: str
    speed: float
    """On the real clock, the run goes at this many times real time."""
    transport: str
    workers: int
    listen: str
    """The hub's ZeroMQ address, or "ipc" or "tcp" to have one chosen."""
    keys: Path | None
    """The folder that `h2coord keys` wrote."""
    broker: str | None
    timeout_s: float
    """For a worker that stalls."""
    start_timeout_s: float
    """For a worker that does not join."""
    start_method: str
    trace_points: int
    trace_agents: list[int]
    close_up: CloseUpWindow
    log_messages: bool
    allow_unstable: bool


def read_options(run: Table, kinds: list[range], values_per_agent: int, timing: Timing, folder: Path) -> RunOptions:
    """`kinds` has each kind's agents. `values_per_agent` is how many numbers one agent adds to a point of a trace."""
    count = kinds[-1].stop
    transport = run.get("transport", values.choice("zmq", "mqtt", "inprocess", zeromq="zmq"), "zmq")
    default_workers = _default_workers(transport, count)
    if "@" in str(run.raw("broker")):  # `run.error` would show the value.
        raise ScenarioError(
            "run.broker holds credentials, which would end up in the result. "
            "Remove them, and set H2COORD_MQTT_USERNAME and H2COORD_MQTT_PASSWORD."
        )
    keys_folder = run.get("keys", values.text)

    trace_agents = run.get("trace_agents", values.agent_numbers(count))
    if trace_agents is None:
        trace_agents = _default_trace_agents(kinds)
    values_per_point = max(len(trace_agents), 1) * values_per_agent
    trace_points = _read_trace_points(run, values_per_point)

    start_method = run.get("start_method", values.choice("fork", "spawn"))
    if start_method == "fork" and not CAN_FORK:
        start_method = "spawn"

    return RunOptions(
        seed=run.get("seed", values.whole(0, _LARGEST_SEED), 1),
        clock=run.get("clock", values.choice("virtual", "real", realtime="real"), "virtual"),
        speed=run.get("speed", values.positive, 1.0),
        transport=transport,
        workers=min(run.get("workers", values.whole(1, limits.WORKERS), default_workers), count),
        listen=run.get("listen", _parse_listen) or "ipc",
        keys=folder / Path(keys_folder).expanduser() if keys_folder else None,
        broker=run.get("broker", _parse_broker),
        timeout_s=run.get("timeout", _parse_timeout, 30.0),
        start_timeout_s=run.get("start_timeout", values.positive_seconds, 60.0),
        start_method=start_method or START_METHOD,
        trace_points=trace_points,
        trace_agents=trace_agents,
        close_up=_read_close_up(run, values_per_point, timing),
        log_messages=bool(run.get("log_messages", values.flag)),
        allow_unstable=bool(run.get("allow_unstable", values.flag)),
    )


def _default_workers(transport: str, count: int) -> int:
    if transport == "inprocess":
        return 1
    return count if count <= MAX_OWN_PROCESSES else cores()


def _default_trace_agents(kinds: list[range]) -> list[int]:
    """Returns all agents of a small fleet, and otherwise the first few of each kind."""
    count = kinds[-1].stop
    per_kind = count if count <= TRACED_AGENTS else max(TRACED_AGENTS // len(kinds), 1)
    return [agent for agents in kinds for agent in agents[:per_kind]]


def _read_trace_points(run: Table, values_per_point: int) -> int:
    default = max(1, min(TRACE_POINTS, DEFAULT_TRACE_VALUES // values_per_point))
    points = run.get("trace_points", values.whole(1, _MOST_TRACE_POINTS), default)
    if points * values_per_point > limits.TRACE_VALUES:
        raise run.error(
            "trace_points",
            f"the traces would pass the limit of {limits.TRACE_VALUES:,} values. Use fewer, or fewer run.trace_agents.",
        )
    return points


def _read_close_up(run: Table, values_per_tick: int, timing: Timing) -> CloseUpWindow:
    most_ticks = DEFAULT_CLOSE_UP_VALUES // values_per_tick
    if "close_up" not in run:
        return CloseUpWindow(None, None, most_ticks)

    table = run.table("close_up", "start end")
    start_s = table.require("start", values.seconds)
    end_s = table.get("end", values.seconds)
    duration_s = timing.ticks * timing.tick_s
    if start_s >= duration_s:
        raise table.error("start", f"the run ends at {duration_s:g} s. Give an earlier time.")
    if end_s is not None:
        if end_s <= start_s:
            raise table.error("end", f"this must be after the start at {start_s:g} s.")
        ticks = (min(end_s, duration_s) - start_s) / timing.tick_s
        if ticks * values_per_tick > limits.CLOSE_UP_VALUES:
            raise table.error(
                "end", f"that passes the limit of {limits.CLOSE_UP_VALUES:,} values. Shorten it, or trace fewer agents."
            )
    return CloseUpWindow(start_s, end_s, most_ticks)


def _parse_timeout(value: Any) -> float:
    timeout_s = values.seconds(value)
    if timeout_s < 1:
        raise BadValue("heartbeats are a quarter of a second apart, so give at least 1 s.")
    return timeout_s


def _parse_listen(value: Any) -> str:
    address = values.text(value)
    if address.lower() in ("ipc", "tcp"):
        return address.lower()
    # tcp://HOST:PORT, where a port of * asks for any free one.
    match = re.fullmatch(r"tcp://[^\s;/]+:(?P<port>\*|\d{1,5})", address)
    if not match or (match["port"] != "*" and int(match["port"]) > _LARGEST_PORT):
        raise BadValue(
            'this must be "ipc", "tcp" (a free port on loopback), or an address such as "tcp://127.0.0.1:5555".'
        )
    return address.replace("//localhost:", "//127.0.0.1:")


def _parse_broker(value: Any) -> str:
    try:
        url = urlsplit(values.text(value))
        is_mqtt_url = url.scheme in ("mqtt", "mqtts") and bool(url.hostname) and url.port != 0
    except ValueError:  # Also from `url.port`, if that is no valid port.
        is_mqtt_url = False
    # The run's topic is added to this URL. + # and $ are special in an MQTT topic, and ? would end the URL's path.
    if not is_mqtt_url or re.search(r"[+#?$\s]", value):
        raise BadValue('this must be a URL such as "mqtt://127.0.0.1:1883", or "mqtts://..." for TLS.')
    return str(value).rstrip("/")
