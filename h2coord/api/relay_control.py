"""Steering a relay over HTTP: `GET /status`, and `POST /cut`, `/heal` and `/impair` with the methods' arguments.

Any web page can make its reader's browser send requests to loopback. Three checks keep those out. A browser adds an
Origin to each POST. A page cannot send JSON elsewhere without first asking leave, which is never given. And a page
whose own name has been pointed at this machine still has that name in Host.
"""

import ipaddress
import json
import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Protocol
from urllib.parse import urlsplit

import h11

from h2coord.errors import ScenarioError
from h2coord.netsim.impairments import IMPAIRMENT_UNITS, Quantize

MAX_BODY_BYTES = 2**16
TIMEOUT_S = 5.0
POLL_S = 0.05
_SCOPE = ("agents", "direction", "topic")
_ARGUMENTS = {
    "/cut": (*_SCOPE, "connection"),
    "/heal": _SCOPE,
    "/impair": (*_SCOPE, *(key for key in IMPAIRMENT_UNITS if key != Quantize.key)),
}


class Steerable(Protocol):
    address: str

    @property
    def clients(self) -> dict[str, int]: ...
    @property
    def messages(self) -> Any: ...
    @property
    def cut(self) -> Callable[..., list[str]]: ...
    @property
    def heal(self) -> Callable[..., list[str]]: ...
    @property
    def impair(self) -> Callable[..., list[str]]: ...


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class ControlServer(socketserver.ThreadingTCPServer):
    """Serves a listening socket from when it is made until `close`. Each connection carries one request."""

    daemon_threads = True

    def __init__(self, listener: socket.socket, relay: Steerable) -> None:
        super().__init__(listener.getsockname()[:2], socketserver.BaseRequestHandler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self._relay = relay
        threading.Thread(target=self.serve_forever, args=(POLL_S,), name="h2coord relay control", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def finish_request(self, request: Any, client_address: Any) -> None:
        request.settimeout(TIMEOUT_S)
        connection = h11.Connection(h11.SERVER)
        with suppress(OSError, h11.LocalProtocolError):  # The client has gone.
            try:
                status = HTTPStatus.OK
                answer = self._answer(*_read_request(request, connection))
            except _Refusal as refusal:
                status = refusal.status
                answer = {"error": str(refusal)}
            body = json.dumps(answer).encode() + b"\n"
            headers = [
                ("Content-Type", "application/json"),
                ("Content-Length", str(len(body))),
                ("Connection", "close"),
            ]
            for event in (h11.Response(status_code=status, headers=headers, reason=status.phrase), h11.Data(body)):
                request.sendall(connection.send(event) or b"")

    def _answer(self, request: h11.Request, body: bytes) -> dict[str, Any]:
        headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        if "origin" in headers or not _is_numeric_or_localhost(headers.get("host", "")):
            fix = "Send no Origin, and address the relay by its IP address or as localhost."
            raise _Refusal(HTTPStatus.FORBIDDEN, f"A web page may not steer the relay. {fix}")

        relay = self._relay
        path = request.target.decode("latin-1")
        orders = {"/cut": relay.cut, "/heal": relay.heal, "/impair": relay.impair}
        if (request.method, path) == (b"GET", "/status"):
            return {"address": relay.address, "clients": relay.clients, "messages": relay.messages}
        if request.method != b"POST" or path not in orders:
            status = HTTPStatus.METHOD_NOT_ALLOWED if path in (*orders, "/status") else HTTPStatus.NOT_FOUND
            raise _Refusal(status, "Use GET /status, or POST /cut, /heal or /impair with the arguments in the body.")
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise _Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send the header Content-Type: application/json.")
        try:
            return {"clients": orders[path](**_read_arguments(path, body))}
        except ScenarioError as error:
            raise _Refusal(HTTPStatus.BAD_REQUEST, str(error)) from None


def _read_request(client: socket.socket, connection: h11.Connection) -> tuple[h11.Request, bytes]:
    request = None
    body = b""
    while len(body) <= MAX_BODY_BYTES:
        try:
            event = connection.next_event()
        except h11.RemoteProtocolError as error:
            raise _Refusal(HTTPStatus.BAD_REQUEST, f"This is no plain HTTP request ({error}).") from None
        if event is h11.NEED_DATA:
            if connection.they_are_waiting_for_100_continue:
                client.sendall(connection.send(h11.InformationalResponse(status_code=100, headers=[])) or b"")
            connection.receive_data(client.recv(MAX_BODY_BYTES))
        elif isinstance(event, h11.Request):
            request = event
        elif isinstance(event, h11.Data):
            body += event.data
        elif request:
            return request, body
        else:
            raise ConnectionError
    raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"Send at most {MAX_BODY_BYTES // 1024} KiB.")


def _is_numeric_or_localhost(host_and_port: str) -> bool:
    with suppress(ValueError):
        host = urlsplit(f"//{host_and_port}").hostname or ""
        return host == "localhost" or bool(ipaddress.ip_address(host))
    return False


def _read_arguments(path: str, body: bytes) -> dict[str, Any]:
    arguments = None
    with suppress(ValueError, RecursionError):
        arguments = json.loads(body or b"{}")
    if not isinstance(arguments, dict):
        raise ScenarioError('The body must be a JSON object, such as {"agents": ["pump-*"]}.')
    allowed = _ARGUMENTS[path]
    for key in arguments:
        if key not in allowed:
            raise ScenarioError(f"{key[:70]}: unknown key. The keys of {path} are: {', '.join(allowed)}.")
    if isinstance(arguments.get("agents"), str):  # Then even "uplink" is a name.
        arguments["agents"] = [arguments["agents"]]
    latency = arguments.get("latency")
    if isinstance(latency, dict) and "file" in latency:
        raise ScenarioError("An order may not read the relay's files. Give the trace as latency.samples, in seconds.")
    return arguments
