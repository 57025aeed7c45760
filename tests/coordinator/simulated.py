"""Runs in simulated time, in which time-outs and the real clock can be tested exactly and with no waiting.

The hub and each peer have a thread, but only one runs at a time. When it waits, time jumps to whoever is due next.
"""

import math
import threading
from collections import deque
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import pytest

import h2coord
from h2coord.agents.loop import serve
from h2coord.agents.worker import Worker
from h2coord.launch.launcher import Launch
from h2coord.wire.codec import decode_to_hub, decode_to_worker, encode
from h2coord.wire.messages import VERSION, Hello

START_S = 1000.0
LONGEST_S = 200
LATENCY_S = 1e-4


class Sent(NamedTuple):
    time_s: float
    peer: str
    message: object


class Ended(BaseException):
    """Ends a peer's thread."""


class End:
    address = "simulated"

    def __init__(self, world, name, clock_ahead_s):
        self.world = world
        self.name = name
        self.clock_ahead_s = clock_ahead_s
        self.inbox = deque()
        self.turn = threading.Semaphore(0)
        self.wakes_s = world.now_s
        self.listens = False
        self.connected = True
        world.ends[name] = self

    def due_s(self):
        return min(self.wakes_s, self.inbox[0][0]) if self.inbox and self.listens else self.wakes_s

    def sleep(self, duration_s, listens=False):
        # Every wait takes some time, or a loop that polls would never end.
        self.wakes_s = self.world.now_s + max(duration_s, 1e-5)
        self.listens = listens
        self.world.pass_turn()
        self.turn.acquire()
        assert self.world.now_s < START_S + LONGEST_S, "the run does not end"
        if self.world.is_over and self.name != "hub":
            raise Ended

    def receive(self, timeout_s):
        self.sleep(timeout_s, listens=True)
        return self.inbox.popleft()[1] if self.inbox and self.inbox[0][0] <= self.world.now_s else None

    def trouble(self):
        return ""


class HubEnd(End):
    grace_s = 4.0
    drops_silently = False

    def send(self, peer, frame):
        end = self.world.ends[peer.decode()]
        self.world.carry(end, end, decode_to_worker(frame), frame)
        return end.connected

    def advice(self):
        return ""

    def allow_parts(self, peer):
        pass

    def close(self):
        self.world.is_over = True
        while len(self.world.ends) > 1 + len(self.world.finished):
            self.sleep(0.1)


class PeerEnd(End):
    def send(self, frame):
        self.world.carry(self, self.world.hub, decode_to_hub(frame), (self.name.encode(), frame))

    def say(self, message):
        self.send(encode(message))

    def hear(self, kind, timeout_s=math.inf):
        """The next message of this kind, or None."""
        deadline_s = self.world.now_s + timeout_s
        while self.world.now_s < deadline_s:
            frame = self.receive(min(deadline_s - self.world.now_s, 1))
            if frame and isinstance(decode_to_worker(frame), kind):
                return decode_to_worker(frame)
        return None

    def work(self, plugins=None, **hello):
        """Be one of h2coord's own workers."""
        serve(self, Hello(VERSION, **hello), Worker(plugins or {}), 60, lambda: False)

    def hub_is_gone(self):
        return False

    def joined(self, timeout_s, *, parts):
        pass

    def close(self):
        pass


class World:
    def __init__(self):
        self.now_s = START_S
        self.ends = {}
        self.finished = set()
        self.is_over = False
        self.errors = []
        self.sent = []
        self.hub = HubEnd(self, "hub", 0)
        self.running = self.hub
        # How long a message takes to or from a peer. None loses it.
        self.latency_s = lambda peer, message: LATENCY_S
        self._peers = {}

    def run(self, scenario, **peers):
        """Each peer is a function of its end. The run's own workers are named worker0, worker1 and so on."""
        self._peers = peers
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("h2coord.common.system.now", lambda: self.now_s + self.running.clock_ahead_s)
            patch.setattr("h2coord.agents.paced.time", SimpleNamespace(sleep=self.sleep))
            patch.setattr("h2coord.launch.session._open", self._open)
            patch.setattr("h2coord.api.handle.Launch", _launch_in_this_process)
            try:
                return h2coord.run(scenario)
            finally:
                assert not self.errors

    def sleep(self, duration_s):
        self.running.sleep(duration_s)

    def messages(self, kind, peer=None):
        return [sent for sent in self.sent if isinstance(sent.message, kind) and peer in (None, sent.peer)]

    def times(self, kind, peer=None):
        return [sent.time_s for sent in self.messages(kind, peer)]

    def carry(self, peer, to, message, item):
        self.sent.append(Sent(self.now_s, peer.name, message))
        latency_s = self.latency_s(peer.name, message)
        if peer.connected and latency_s is not None:
            to.inbox = deque(sorted([*to.inbox, (self.now_s + latency_s, item)], key=lambda entry: entry[0]))

    def pass_turn(self):
        self.running = min((end for end in self.ends.values() if end not in self.finished), key=End.due_s)
        self.now_s = max(self.now_s, self.running.due_s())
        self.running.turn.release()

    def _open(self, job, launcher, cleanup):
        own = {
            f"worker{each.hello.worker}": lambda end, each=each: end.work(each.plugins, worker=each.hello.worker)
            for each in job.workers
        }
        for number, (name, program) in enumerate((own | self._peers).items()):
            # No two machines' clocks agree.
            end = PeerEnd(self, name, clock_ahead_s=37.25 - 100 * number)
            threading.Thread(target=self._live, args=(end, program), daemon=True).start()
        cleanup.callback(self.hub.close)
        return self.hub

    def _live(self, end, program):
        end.turn.acquire()
        try:
            with suppress(Ended, h2coord.HubLostError):
                program(end)
        except Exception as error:
            self.errors.append(error)
        finally:
            self.finished.add(end)
            self.pass_turn()


def _launch_in_this_process(job, **options):
    """A scenario with an external agent must name another transport."""
    return Launch(replace(job, transport="inprocess"), **options)
