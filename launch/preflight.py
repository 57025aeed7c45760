"""What can be checked about this machine before any process starts."""

import importlib.metadata
import importlib.util
import os
import secrets
import socket
import tempfile
from pathlib import Path

from h2coord.common.system import HAS_UNIX_SOCKETS, open_file_limit
from h2coord.errors import ScenarioError
from h2coord.scenario.options import RunOptions
from h2coord.wire.keys import NO_KEYS_OVER_MQTT, ClientKeys, HubKeys, is_local, read_client_keys, read_hub_keys
from h2coord.wire.transport import TransportError

LONGEST_IPC_PATH = 100  # The system's limit is 107 bytes on Linux and 103 on macOS.
# The files that the hub keeps open for each worker, and for everything else.
FILES_PER_WORKER = 5
SPARE_FILES = 48
LOOPBACK = "tcp://127.0.0.1:*"


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Raise ScenarioError, with the command to install it, if an optional module is missing."""
    if importlib.util.find_spec(module) is None:
        # A line reads like `amqtt>=…; extra == "broker"`, and pip wants the part before the semicolon.
        requirement = next(line for line in importlib.metadata.requires("h2coord") or [] if line.startswith(module))
        raise ScenarioError(
            f'{purpose} needs the `{extra}` extra. Run pip install ".[{extra}]" in a clone of h2coord, '
            f'or pip install "{requirement.partition(";")[0]}"'
        )


def choose_address(options: RunOptions, *, elsewhere: bool) -> tuple[str | None, Path | None]:
    """Return the address to use, and the private folder that the hub must make for it, if any.

    `elsewhere` says that the hub does not start the workers itself, so that they cannot use a private socket.
    """
    if options.transport == "mqtt":
        if options.broker is None:
            require_extra("amqtt", "broker", "MQTT with no run.broker")
        return options.broker, None
    if options.transport == "inprocess":
        return None, None

    # run.listen is "ipc", "tcp", or a full TCP address. Where "ipc" cannot be had, it falls back on loopback.
    if options.listen == "ipc" and not elsewhere and HAS_UNIX_SOCKETS:
        for parent in (tempfile.gettempdir(), "/tmp"):
            folder = Path(parent, f"h2coord-{secrets.token_hex(6)}")
            if len(os.fsencode(folder / "hub")) <= LONGEST_IPC_PATH and os.access(parent, os.W_OK):
                return f"ipc://{folder}/hub", folder
    if options.listen in ("ipc", "tcp"):
        return LOOPBACK, None
    return _checked_tcp_address(options), None


def _checked_tcp_address(options: RunOptions) -> str:
    """Return run.listen with its host as an IP address, having checked that the hub may and can listen there."""
    host, _, port = options.listen.removeprefix("tcp://").rpartition(":")
    try:
        family, ip = _resolve(host)
        address = f"tcp://[{ip}]:{port}" if family == socket.AF_INET6 else f"tcp://{ip}:{port}"
        if not is_local(address) and options.keys is None:
            raise ScenarioError(
                f'run.listen = "{options.listen}": other machines can reach this address, so it needs keys. '
                "Make them with `h2coord keys DIR`, and give --keys DIR or run.keys."
            )
        # A trial only: the hub binds the address itself later. The system's word for ZeroMQ's port * is 0.
        socket.create_server((ip, 0 if port == "*" else int(port)), family=family).close()
    except (OSError, UnicodeError) as error:
        # `create_server` appends " (while attempting to bind on address …)", and our message has the address already.
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ScenarioError(
            f'run.listen = "{options.listen}": cannot listen there ({cause}). '
            "Give one of this machine's addresses or names, and a free port; the port * picks one."
        ) from None
    return address


def _resolve(host: str) -> tuple[socket.AddressFamily, str]:
    """Return a host's address family and IP address, since ZeroMQ binds no name.

    IPv4 is preferred, as it is by a worker that is given the same name.
    """
    name = "0.0.0.0" if host == "*" else host.strip("[]")
    candidates = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    # A candidate begins with its family and ends with (IP address, port, …). False sorts first, so IPv4 wins.
    family, *_, address = min(candidates, key=lambda candidate: candidate[0] != socket.AF_INET)
    return family, str(address[0])


def read_keys(
    options: RunOptions, address: str | None, *, for_workers: bool
) -> tuple[HubKeys | None, ClientKeys | None]:
    """Return the hub's keys, if the run has any, and the workers' keys too if `for_workers`."""
    if options.keys is not None and options.transport == "mqtt":
        raise ScenarioError(f"run.keys: {NO_KEYS_OVER_MQTT}")
    if options.keys is None or address is None:  # With no address, the run is in process and has no socket to guard.
        return None, None
    try:
        hub_keys = read_hub_keys(options.keys)
        client_keys = read_client_keys(options.keys) if for_workers else None
    except TransportError as error:
        raise ScenarioError(f"run.keys: {error}") from None
    return hub_keys, client_keys


def check_open_files(workers: int, transport: str) -> None:
    """Refuse more workers than the hard limit on open files allows. The hub raises its own soft limit."""
    needed = FILES_PER_WORKER * workers + SPARE_FILES
    limit = open_file_limit()
    if limit < needed:
        raise ScenarioError(
            f"run.workers = {workers}: over {transport} that needs {needed} open files, and the limit is {limit}. "
            "Raise it with `ulimit -n`, or use fewer workers."
        )
