"""A relay as users hold it: its address, its settings and its counts.

This file checks the user's arguments. The relay itself is in `netsim.relaying`, and runs in a thread of its own.
"""

import logging
import re
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from h2coord.errors import ScenarioError
from h2coord.metrics.counts import RelayCounts
from h2coord.netsim.impairments import Outage
from h2coord.netsim.links import Rule
from h2coord.netsim.relaying.mqtt import MqttSession
from h2coord.netsim.relaying.network import RelayedLinks
from h2coord.netsim.relaying.server import Server, Upstream
from h2coord.netsim.relaying.zmtp import ZmtpSession
from h2coord.scenario import values
from h2coord.scenario.network import DIRECTIONS, read_links
from h2coord.scenario.relay_links import MAX_CLIENTS, RelayLinkReader
from h2coord.scenario.table import LINK_KEYS, SECTIONS, BadValue, Table, parse_argument
from h2coord.wire.keys import is_local
from h2coord.wire.mqtt import tls_context
from h2coord.wire.transport import TransportError

ClientNumbers = int | str | Iterable[int] | None
# By scheme. ZeroMQ's tcp has no usual port, so its address must give one.
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "tcp": None}
_MAX_PORT = 65535
# An MQTT topic filter: levels between slashes, each of them + or text with no wildcard. The last may also be #.
_TOPIC_FILTER = r"((\+|[^/+#]*)/)*(\+|#|[^/+#]*)"
_MAX_SEED = 2**53  # Up to here, a float holds every whole number.


def relay(
    address: str,
    network: Mapping[str, Any] | None = None,
    *,
    seed: int = 1,
    topic: str | None = None,
    listen: str = "127.0.0.1:0",
) -> "Relay":
    """Put an impaired network in front of an MQTT broker or a ZeroMQ publisher.

    The program under test changes only its address. Each client has its own links, and uplink is toward `address`.

    Args:
        address: The target: "mqtt://host:port" or "mqtts://host:port", or for ZeroMQ "tcp://host:port" or "ipc://path".
        network: The keys of a scenario's `[network]`, as in `{"downlink": {"loss": 0.2}}`. Times are seconds from now.
        seed: With it, a fate depends only on the client's number and on how many messages its link has had.
        topic: Impair and count only these messages: an MQTT topic filter, or a ZeroMQ prefix.
        listen: "host:port" or a port. By default, a free port on loopback.

    Returns:
        The relay, which runs in a thread until it is closed.

    Raises:
        ScenarioError: A setting is wrong, or it cannot listen there.
    """
    return Relay(address, network or {}, Path.cwd(), seed=seed, topic=topic, listen=listen)


class Relay:
    """A relay that is running. `relay` makes one, and leaving its `with` block closes it.

    Clients are numbered from 0 as they first connect, and stand where a scenario has agents.

    Attributes:
        address: What to give the program under test. `host` and `port` are its parts.
        notes: Sentences on how its latency traces were read.
    """

    def __init__(
        self, address: str, network: Mapping[str, Any], folder: Path, *, seed: int, topic: str | None, listen: str
    ) -> None:
        target = parse_argument("address", address, _parse_target)
        is_mqtt = target.session is MqttSession
        self._reader = RelayLinkReader.at(folder)
        rules = self._reader.read_network(Table("network", network, SECTIONS["network"]))
        if topic is not None:
            topic = parse_argument("topic", topic, _parse_topic_filter if is_mqtt else values.text)
        seed = parse_argument("seed", seed, values.whole(0, _MAX_SEED))
        # The server's thread owns the links once it starts, so the methods below reach them through `_server.call`.
        self._network = RelayedLinks(rules, seed)
        self.notes = self._reader.notes

        listener = parse_argument("listen", listen, _open_listener)
        host, port = listener.getsockname()[:2]
        self.host = str(host)
        self.port = int(port)
        scheme = "mqtt" if is_mqtt else "tcp"
        url_host = f"[{self.host}]" if ":" in self.host else self.host  # A URL has an IPv6 host in brackets.
        self.address = f"{scheme}://{url_host}:{self.port}"

        is_on_target_host = target.host == self.host or (is_local(address) and is_local(self.address))
        if is_on_target_host and self.port == target.port:
            listener.close()
            raise ScenarioError(f"The relay would listen on its own target, {address}. Give it another port.")
        if not is_local(self.address):
            logging.getLogger("h2coord.relay").warning(
                "Whoever can reach %s can reach %s through it, unencrypted.", self.address, address
            )
        self._server = Server(listener, target, self._network, topic)

    @property
    def messages(self) -> RelayCounts:
        """What has become of the messages so far, in `uplink` and `downlink`."""
        return self._server.call(lambda: RelayCounts(**{name: self._network.counts(name) for name in DIRECTIONS}))

    @property
    def clients(self) -> dict[str, int]:
        """The number of each client so far, by its MQTT identifier, or else by its "host:port"."""
        return self._server.call(lambda: {name: client.number for name, client in self._network.clients.items()})

    def impair(self, direction: str = "both", agents: ClientNumbers = None, **settings: Any) -> None:
        """Change some links from now on. Messages that are already on their way keep their fates.

        Args:
            direction: "uplink", "downlink" or "both".
            agents: The numbers of the clients. By default all, including those that connect later.
            **settings: The keys of `[network.downlink]`, as in `loss=0.3, latency="80 ms"`.
        """
        self._change_links(direction, agents, self._reader.settings(Table("impair", settings, LINK_KEYS)))

    def cut(self, agents: ClientNumbers = None, direction: str = "both") -> None:
        """Drop every message on some links, until `heal`. The connections stay open.

        Args:
            agents: The numbers of the clients. By default all.
            direction: "uplink", "downlink" or "both".
        """
        self._change_links(direction, agents, {Outage.key: "outage"})

    def heal(self, agents: ClientNumbers = None, direction: str = "both") -> None:
        """End the cuts, outages and partitions that some links have now. Later ones and `impair` stay in force.

        Args:
            agents: The numbers of the clients. By default all.
            direction: "uplink", "downlink" or "both".
        """
        # An outage's value is its cause, and an empty cause switches it off.
        self._change_links(direction, agents, {Outage.key: ""})

    def _change_links(self, direction: str, agents: ClientNumbers, settings: dict[str, Any]) -> None:
        directions, numbers = read_links(direction, agents, count=MAX_CLIENTS)

        def add_rules() -> None:
            for name in directions:
                self._network.add_rule(name, Rule(settings, numbers))

        self._server.call(add_rules)

    def close(self) -> None:
        """Close every connection and stop. `messages` can still be read."""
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
        raise BadValue('give a broker as "mqtt://127.0.0.1:1883", or a publisher as "tcp://127.0.0.1:5556".') from None
    if "@" in url.netloc:
        raise ScenarioError("The address holds credentials. Remove them: each client's own login is passed on.")

    try:
        tls = tls_context() if url.scheme == "mqtts" else None
    except TransportError as error:
        raise ScenarioError(str(error)) from None
    session = ZmtpSession if url.scheme == "tcp" else MqttSession
    return Upstream(address, host, port, tls, session)


def _parse_topic_filter(value: Any) -> str:
    topic = values.text(value)
    if not re.fullmatch(_TOPIC_FILTER, topic):
        raise BadValue('+ must fill a level, and # the last one, as in "fleet/+/report" or "fleet/#".')
    return topic


def _open_listener(value: Any) -> socket.socket:
    """Listen on a port, or on "host:port". A scheme in front is ignored."""
    _, _, host_and_port = str(value).rpartition("://")
    host, _, port = host_and_port.rpartition(":")
    host = "127.0.0.1" if host in ("", "localhost") else host.strip("[]")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > _MAX_PORT:
        raise BadValue('give a port, or an address such as "127.0.0.1:1884".')

    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, int(port)), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        raise BadValue(f"cannot listen there ({error}). Give a free port of this machine, or 0 for any.") from None
