"""The relay's rules and its control over HTTP, with UDP as the simplest traffic."""

import http.client
import json
import os
import re
import socket
import subprocess
from pathlib import Path

import pytest
from relay_support import settled
from support import H2COORD, ROOT, free_port, program, until

import h2coord


@pytest.fixture
def udp(relay):
    """Gives a relay, a client of it, and the target."""
    with socket.socket(type=socket.SOCK_DGRAM) as target, socket.socket(type=socket.SOCK_DGRAM) as client:
        target.bind(("127.0.0.1", 0))
        running = relay(f"udp://127.0.0.1:{target.getsockname()[1]}", control=0)
        client.connect((running.host, running.port))
        target.settimeout(30)
        client.settimeout(30)
        yield running, client, target


def ask(running, method, path, body="{}", **headers):
    connection = http.client.HTTPConnection(running.control_address.removeprefix("http://"), timeout=30)
    try:
        connection.request(method, path, body, {"Content-Type": "application/json"} | headers)
        response = connection.getresponse()
        return response.status, json.load(response)
    finally:
        connection.close()


def test_datagrams_keep_their_bounds_and_answers_find_their_client(udp):
    running, client, target = udp
    running.impair("downlink", duplicate=1, latency=0.01)
    for datagram in (b"", b"a", bytes(60_000)):
        client.send(datagram)
        heard, peer = target.recvfrom(2**16)
        target.sendto(heard, peer)
        assert [client.recv(2**16), client.recv(2**16)] == [datagram] * 2
    running.cut(topic="x")
    client.send(b"xy")
    client.send(b"yx")
    assert target.recv(10) == b"yx" and settled(running, "uplink", 5).dropped.outage == 1


def test_retries_get_datagrams_through_a_lossy_link_and_a_medium_is_refused(udp):
    running, client, target = udp
    running.impair("uplink", loss=0.3, retries={"count": 15, "timeout": 0.001})
    for number in range(40):
        client.send(bytes([number]))
    assert sorted(target.recv(1)[0] for _ in range(40)) == list(range(40))
    with pytest.raises(h2coord.ScenarioError, match=r"impair\.medium.*share no rounds"):
        running.impair("uplink", medium={"access": "aloha", "slot": 0.01})


def test_a_udp_target_that_is_not_there_is_named(udp, caplog):
    _, client, target = udp
    target.close()
    client.send(b"a")
    assert until(lambda: "was not taken" in caplog.text)


@pytest.mark.parametrize(
    ("arguments", "keywords", "is_hit"),
    [
        (["uplink"], {}, True),
        (["downlink"], {}, False),
        (["uplink", [0]], {}, True),
        ([[0], "uplink"], {}, True),
        ([[0], "downlink"], {}, False),
        ([0], {}, True),
        (["1-3, 7"], {}, False),
        (["127.0.0.1:*"], {}, True),
        ([["pump-*", 0]], {}, True),
        (["pump-*", "both"], {}, False),
        ([], {"direction": "uplink", "agents": range(2)}, True),
    ],
)
def test_impair_cut_and_heal_take_their_arguments_alike(udp, arguments, keywords, is_hit):
    running, client, _ = udp
    running.cut(*arguments, **keywords)
    client.send(b"a")
    assert settled(running, "uplink", 1).dropped.outage == is_hit
    running.heal(*arguments, **keywords)
    running.impair(*arguments, **keywords, loss=1)
    client.send(b"a")
    assert settled(running, "uplink", 2).dropped.loss == is_hit


def test_a_run_takes_the_arguments_in_either_order_too():
    with h2coord.start("demo", {"run.transport": "inprocess", "run.duration": 5}, paused=True) as running:
        running.cut("downlink", [1])
        running.impair([2], "uplink", loss=1)
        result = running.wait()
    assert [event.text.partition(":")[0] for event in result.events][-2:] == [
        "downlink of agents [1]",
        "uplink of agents [2]",
    ]


@pytest.mark.parametrize(
    ("call", "why"),
    [
        (lambda running: running.impair("upink", loss=1), "uplink"),
        (lambda running: running.cut("down"), "no direction"),
        (lambda running: running.cut(connection="lost"), "silent"),
        (lambda running: running.cut(topic="a", connection="reset"), "every topic"),
        (lambda running: running.cut(["x" * 1001]), "at most 1000"),
        (lambda running: running.cut(-1), "numbered from 0"),
    ],
)
def test_bad_orders_are_refused(udp, call, why):
    with pytest.raises(h2coord.ScenarioError, match=why):
        call(udp[0])


def test_rules_do_not_pile_up(udp):
    running, client, _ = udp
    running.impair(duplicate=1)
    for number in range(2000):
        running.impair("uplink", [number % 2], loss=number % 2)
    for number in range(50):
        running.cut(f"pump-{number}", topic=str(number))
    running.heal()
    assert len(running._network.books["uplink"].rules) == 4
    client.send(b"a")
    assert settled(running, "uplink", 1).delivered == 2


def test_orders_over_http(udp):
    running, client, _ = udp
    assert ask(running, "POST", "/impair", '{"direction": "uplink", "loss": "100%"}') == (200, {"clients": []})
    client.send(b"a")
    settled(running, "uplink", 1)
    assert ask(running, "POST", "/cut", '{"agents": [0]}') == (200, {"clients": list(running.clients)})
    client.send(b"a")
    settled(running, "uplink", 2)
    status, answer = ask(running, "GET", "/status", None)
    dropped = answer["messages"]["uplink"]["dropped"]
    assert (status, dropped["loss"], dropped["outage"]) == (200, 1, 1) and answer["clients"] == running.clients
    assert running.control_address.startswith("http://127.0.0.1:")
    running.close()
    with pytest.raises(ConnectionRefusedError):
        ask(running, "GET", "/status")


def test_a_web_page_cannot_steer_and_a_bad_order_changes_nothing(udp):
    running, client, target = udp
    for expected, method, path, body, headers in [
        (403, "POST", "/cut", "{}", {"Origin": "http://127.0.0.1"}),
        (403, "POST", "/cut", "{}", {"Origin": "null"}),
        (403, "POST", "/cut", "{}", {"Host": "rebound.example:80"}),
        (403, "GET", "/status", None, {"Host": "127.0.0.1.example"}),
        (415, "POST", "/cut", "{}", {"Content-Type": "text/plain"}),
        (405, "GET", "/cut", None, {}),
        (405, "OPTIONS", "/cut", None, {}),
        (404, "POST", "/close", "{}", {}),
        (413, "POST", "/cut", " " * 66_000, {}),
        *[(400, "POST", "/cut", body, {}) for body in ("[]", "{", '{"agent": 1}', '{"agents": {}}', '{"topic": 5}')],
        *[(400, "POST", "/impair", body, {}) for body in ('{"self": 1}', '{"loss": 2}', '{"direction": [{}]}')],
        (400, "POST", "/impair", '{"latency": {"file": "ping.txt"}}', {}),
    ]:
        status, answer = ask(running, method, path, body, **headers)
        assert status == expected and answer["error"], (path, body)
    client.send(b"a")
    assert target.recv(1) == b"a"


@pytest.mark.slow
def test_the_documented_script_cuts_and_heals_mosquitto_sub(broker):
    script = re.search(r"```console\n([^`]*curl[^`]*)```", (ROOT / "docs/how-to/relay.md").read_text())[1]
    for documented, port in (("1883", broker.port), ("1884", free_port()), ("8080", free_port())):
        script = re.sub(rf"\b{documented}\b", str(port), script)
    program("curl")
    path = f"{Path(H2COORD[0]).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, timeout=90, env=environment)
    assert done.returncode == 0 and done.stdout.startswith('{"clients": ["pump-1"]}\nWhile cut: before\n')
    assert Path("heard.txt").read_text().endswith("before\n1\n2\n3\n")


@pytest.mark.slow
def test_connections_are_held_beyond_the_soft_limit_on_files(broker):
    command = ["bash", "-c", 'ulimit -Sn 128; exec "$@"', "bash", *H2COORD, "relay", broker.url]
    clients = []
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as running:
        try:
            port = int(running.stderr.readline().rpartition(":")[2])
            clients += [socket.create_connection(("127.0.0.1", port), 30) for _ in range(300)]
            for number, client in enumerate(clients):
                client.sendall(b"\x10\x0f\0\4MQTT\4\2\0\x3c\0\3%03d" % number)
            assert {client.recv(4) for client in clients} == {b"\x20\2\0\0"}
        finally:
            running.kill()
            for client in clients:
                client.close()
