"""A relay as users hold it: its address, its settings and its counts.

This file checks the user's arguments. The relay itself is in `netsim.relaying`, and runs in a thread of its own.
"""

import logging
import re
import socket
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from h2coord.api.relay_control import ControlServer
from h2coord.errors import ScenarioError
from h2coord.metrics.counts import RelayCounts
from h2coord.netsim.impairments import Outage
from h2coord.netsim.relaying.mqtt import MqttSession, matches_filter
from h2coord.netsim.relaying.network import RelayedLinks
from h2coord.netsim.relaying.rules import CONNECTION, KEEP, has_prefix
from h2coord.netsim.relaying.server import Server, Upstream
from h2coord.netsim.relaying.session import Session
from h2coord.netsim.relaying.zmtp import ZmtpSession
from h2coord.scenario import values
from h2coord.scenario.network import DIRECTIONS, sort_arguments
from h2coord.scenario.relay_links import RelayLinkReader
from h2coord.scenario.table import LINK_KEYS, BadValue, Table, parse_argument
from h2coord.wire.keys import is_local
from h2coord.wire.mqtt import tls_context
from h2coord.wire.transport import TransportError

Clients = int | str | Iterable[int | str] | None
MAX_RULES = 10_000
# By scheme. Only MQTT has a usual port, so another address must give one.
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "tcp": None, "udp": None}
_SESSIONS: dict[str, type[Session]] = {"mqtt": MqttSession, "mqtts": MqttSession, "tcp": ZmtpSession}
_MAX_PORT = 65535
_BACKLOG = 4096  # A whole fleet may connect at once.
_MAX_SEED = 2**53  # Up to here, a float holds every whole number.

_LOG = logging.getLogger("h2coord.relay")


def relay(
    address: str,
    network: Mapping[str, Any] | None = None,
    *,
    seed: int = 1,
    topic: str | None = None,
    listen: str = "127.0.0.1:0",
    control: str | int | None = None,
) -> "Relay":
    """Put an impaired network in front of an MQTT broker, a ZeroMQ socket or a UDP port.

    The program under test changes only its address. Each client has its own links, and uplink is toward `address`.

    Args:
        address: The target: "mqtt://host:port" or "mqtts://host:port", for ZeroMQ "tcp://host:port" or "ipc://path",
            or "udp://host:port".
        network: The keys of a scenario's `[network]`, as in `{"downlink": {"loss": 0.2}}`. Times are seconds from now.
        seed: The seed of the faults. A message's loss and latency depend only on this seed, the client's number, and
            how many messages its link has carried.
        topic: Impair and count only these messages: an MQTT topic filter, or else a prefix.
        listen: "host:port" or a port. By default, a free port on loopback.
        control: An address at which to accept commands over HTTP. A port alone is on loopback, and 0 picks a free port.

    Returns:
        The relay, which runs in a thread until it is closed.

    Raises:
        ScenarioError: A setting is wrong, or the relay cannot listen at that address.
    """
    return Relay(address, network or {}, Path.cwd(), seed=seed, topic=topic, listen=listen, control=control)


class Relay:
    """A relay that is running. `relay` makes one, and leaving its `with` block closes it.

    A relay's clients take the place of a scenario's agents. Choose clients by number or by name. Numbers count from 0
    in the order of first connection, and a name may have the wildcards `*` and `?`. In `impair`, `cut` and `heal`, the
    direction and the clients may come in either order.

    Attributes:
        address: What to give the program under test. `host` and `port` are its parts.
        control_address: The URL at which the relay accepts commands, or None.
        notes: Sentences on how its latency traces were read.
    """

    def __init__(
        self,
        address: str,
        network: Mapping[str, Any],
        folder: Path,
        *,
        seed: int,
        topic: str | None,
        listen: str,
        control: str | int | None = None,
    ) -> None:
        target = parse_argument("address", address, _parse_target)
        self._reader = RelayLinkReader.at(folder, is_mqtt=target.session is MqttSession)
        rules = self._reader.read_rules(network)
        if topic is not None:
            topic = parse_argument("topic", topic, self._reader.parse_topic)
        seed = parse_argument("seed", seed, values.whole(0, _MAX_SEED))
        # The server's thread owns the links once it starts, so the methods below reach them through `_server.call`.
        self._network = RelayedLinks(rules, seed, topic, matches_filter if self._reader.is_mqtt else has_prefix)
        self.notes = self._reader.notes

        with ExitStack() as on_failure:
            listener = on_failure.enter_context(self._listen(listen, target))
            self.control_address = None
            self._control = None
            if control is not None:
                control_listener = on_failure.enter_context(parse_argument("control", control, _open_listener))
                self.control_address = _url("http", control_listener)
                if not is_local(self.control_address):
                    _LOG.warning("Whoever can reach %s can steer the relay, with no login.", self.control_address)
            self._server = Server(listener, target, self._network)
            on_failure.callback(self._server.close)
            if control is not None:
                self._control = ControlServer(control_listener, self)
            on_failure.pop_all()

    def _listen(self, listen: str, target: Upstream) -> socket.socket:
        listener = parse_argument("listen", listen, partial(_open_listener, is_udp=target.session is None))
        self.host = str(listener.getsockname()[0])
        self.port = int(listener.getsockname()[1])
        scheme = next((scheme for scheme, session in _SESSIONS.items() if session is target.session), "udp")
        self.address = _url(scheme, listener)

        is_on_target_host = target.host == self.host or (is_local(target.address) and is_local(self.address))
        if is_on_target_host and self.port == target.port:
            listener.close()
            raise ScenarioError(f"The relay would listen on its own target, {target.address}. Give it another port.")
        if not is_local(self.address):
            _LOG.warning("Whoever can reach %s can reach %s through it, unencrypted.", self.address, target.address)
        return listener

    @property
    def messages(self) -> RelayCounts:
        """What has become of the messages so far, in `uplink` and `downlink`."""
        return self._server.call(lambda: RelayCounts(**{name: self._network.counts(name) for name in DIRECTIONS}))

    @property
    def clients(self) -> dict[str, int]:
        """The number of each client so far, by its MQTT identifier or ZeroMQ routing id, or its first host and port."""
        return self._server.call(lambda: {name: client.number for name, client in self._network.clients.items()})

    def impair(
        self, direction: Clients = "both", agents: Clients = None, *, topic: str | None = None, **settings: Any
    ) -> list[str]:
        """Change some links from now on. Messages that are already on their way are not affected.

        Args:
            direction: "uplink", "downlink" or "both".
            agents: The clients. By default all, including those that connect later.
            topic: Only for these messages: an MQTT topic filter, or else a prefix.
            **settings: The keys of `[network.downlink]`, as in `loss=0.3, latency="80 ms"`.

        Returns:
            The names of the clients so far that the change covers.
        """
        parsed = self._reader.settings(Table("impair", settings, LINK_KEYS))
        return self._change_links("impair", direction, agents, parsed, topic=topic)

    def cut(
        self, agents: Clients = None, direction: Clients = "both", *, topic: str | None = None, connection: str = KEEP
    ) -> list[str]:
        """Drop every message on some links, until `heal`.

        Args:
            agents: The clients. By default all, including those that connect later.
            direction: "uplink", "downlink" or "both". A connection is always lost in both.
            topic: Only these messages.
            connection: "keep" leaves connections open, "reset" breaks them, and "silent" lets no byte through.

        Returns:
            The names of the clients so far that the cut covers.
        """
        return self._change_links("cut", direction, agents, {Outage.key: "outage"}, topic=topic, connection=connection)

    def heal(self, agents: Clients = None, direction: Clients = "both", *, topic: str | None = None) -> list[str]:
        """End the cuts, outages and partitions that some links have now. Later faults and `impair` stay in force.

        Args:
            agents: The clients. By default all.
            direction: "uplink", "downlink" or "both".
            topic: Only for these messages.

        Returns:
            The names of the clients so far that this covers.
        """
        # An outage's value is its cause, and an empty cause switches it off.
        return self._change_links("heal", direction, agents, {Outage.key: "", CONNECTION: KEEP}, topic=topic)

    def _change_links(
        self, method: str, direction: Clients, agents: Clients, settings: dict[str, Any], **scope: Any
    ) -> list[str]:
        directions, clients = sort_arguments(direction, agents)
        rule = self._reader.rule(Table(method, scope | {"agents": clients}, f"agents topic {CONNECTION}"), settings)

        def add_rule() -> list[str]:
            # A change for all clients and topics replaces its like, so it is never refused.
            is_narrow = rule.agents is not None or rule.topic is not None
            if is_narrow and any(len(book.rules) >= MAX_RULES for book in self._network.books.values()):
                raise ScenarioError(f"The relay has its limit of {MAX_RULES:,} rules. Set their keys for all clients.")
            self._server.add_rule(directions, rule)
            return [name for name, client in self._network.clients.items() if rule.covers(client.number, name)]

        return self._server.call(add_rule)

    def close(self) -> None:
        """Close every connection and stop. `messages` can still be read."""
        if self._control:
            self._control.close()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _parse_target(value: Any) -> Upstream:
    address = values.text(value)
    path = address.removeprefix("ipc://")
    if address.startswith("ipc://") and path and hasattr(socket, "AF_UNIX"):
        # ZeroMQ writes the name of an abstract socket with a leading @, where the system wants a zero byte.
        socket_path = re.sub("^@", "\0", path)
        return Upstream(address, host=socket_path, port=None, tls=None, session=ZmtpSession)

    try:
        url = urlsplit(address)
        host = url.hostname
        port = url.port or _DEFAULT_PORTS[url.scheme]
        has_path = bool(url.path.strip("/"))
        # ZeroMQ's host * is for binding, and names nothing to connect to.
        if url.scheme not in _DEFAULT_PORTS or not (host and port) or host == "*" or has_path:
            raise ValueError
    except (ValueError, KeyError):
        raise BadValue(
            'give a broker as "mqtt://127.0.0.1:1883", ZeroMQ as "tcp://127.0.0.1:5556", or "udp://…".'
        ) from None
    if "@" in url.netloc:
        raise ScenarioError("The address holds credentials. Remove them: each client's own login is passed on.")

    try:
        tls = tls_context() if url.scheme == "mqtts" else None
    except TransportError as error:
        raise ScenarioError(str(error)) from None
    return Upstream(address, host, port, tls, _SESSIONS.get(url.scheme))


def _url(scheme: str, listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def _open_listener(value: Any, *, is_udp: bool = False) -> socket.socket:
    """Listen on a port, or on "host:port". A scheme in front is ignored."""
    _, _, host_and_port = str(value).rpartition("://")
    host, _, port = host_and_port.rpartition(":")
    host = "127.0.0.1" if host in ("", "localhost") else host.strip("[]")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > _MAX_PORT:
        raise BadValue('give a port, or an address such as "127.0.0.1:1884".')

    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        if not is_udp:
            return socket.create_server((host, int(port)), family=family, backlog=_BACKLOG)
        with socket.socket(family, socket.SOCK_DGRAM) as listener:
            listener.bind((host, int(port)))
            return listener.dup()
    except (OSError, TypeError, UnicodeError) as error:
        raise BadValue(f"cannot listen there ({error}). Give a free port of this machine, or 0 for any.") from None
