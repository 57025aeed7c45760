"""What the hub makes of its workers' measurements, and how it shares out the agents."""

import numpy as np
import pytest
from msgspec.structs import replace
from simulated import LATENCY_S, World
from support import run, scenario

from h2coord.agents.worker import Worker
from h2coord.coordinator.membership import divide, share_of
from h2coord.launch.launcher import Launch
from h2coord.launch.setup import make_setup
from h2coord.metrics import held
from h2coord.metrics.record import Record
from h2coord.metrics.samples import SampleMeter
from h2coord.wire.codec import ProtocolError, pack, unpack
from h2coord.wire.messages import VERSION, Bye, Grant, Hello, Ping, Pong, ReportBatch, Samples, Setup, Stop

SHORT = {"run.duration": 6, "run.warmup": 1, "run.workers": 1}


def test_an_agent_that_sends_raw_samples_is_measured_as_a_worker_measures_itself():
    keys = SHORT | {"network.downlink.loss": 0.3}
    expected = run(keys)
    traces = expected.traces
    stamps = np.nan_to_num(np.round((traces.t - traces.age[:, 3]) / 0.1), nan=-1)
    rows = np.column_stack([traces.x[:, 3], traces.u[:, 3], stamps])

    def sampler(end):
        end.say(Hello(VERSION, agent=3))
        worker = Worker({})
        end.say(worker.handle(end.hear(Setup)))
        while worker.group.tick < 60:
            # Some samples are repeated, as after a loss.
            start = max(worker.group.tick - 2, 0)
            answer = worker.handle(end.hear(Grant))
            if start == 0 < answer.tick:
                # A stamp from the future, and a tick past the end.
                for unsound in ([[0, 0, 0, 1]], np.zeros((61, 4))):
                    end.say(replace(answer, measurements=(), samples=(Samples(0, pack(unsound)),)))
            end.say(replace(answer, measurements=(), samples=(Samples(start, pack(rows[start : answer.tick])),)))
            end.say(Ping(answer.run, answer.tick))
        end.hear(Stop)
        end.say(Bye(worker.setup.run, "done"))

    world = World()
    found = world.run(scenario(keys, {"agents.external": [3], "run.transport": "zmq"}), sampler=sampler)
    assert sum(found.messages.rejected.values()) == found.messages.rejected.malformed == 2
    np.testing.assert_allclose(found.agents.measured, expected.agents.measured, rtol=1e-9)
    for name in ("x", "u", "age", "u_bar", "cost"):
        np.testing.assert_allclose(found.traces[name], traces[name], atol=1e-10, err_msg=name)
    echoes = [sent.message for sent in world.messages(Pong)]
    assert [echo.recorded for echo in echoes] == [echo.sent_s for echo in echoes] != []


def sample_meter(keys):
    """The hub's meter for agent 3."""
    setup = make_setup(scenario(SHORT, keys), [], steerable=False)
    return SampleMeter(share_of(setup, range(3, 4)), 0)


def limited_ticks(meter, samples):
    return sum(unpack(measured.limited, 1)[0] for measured in meter.measure(samples))


def test_the_time_at_a_limit_comes_from_the_agents_bits_or_else_from_its_inputs():
    keys = {"agents.limits": {"low": -1, "high": 2}, "plant.F_bar": [[0, -1]]}
    # The whole inputs are 2, 1.5, -1 and 0.
    values = pack([[0, 1, 3, -1], [0, 0.5, 2, -1], [0, 1, 0, -1], [0, 0, 0, -1]])
    assert limited_ticks(sample_meter(keys), Samples(0, values)) == 2

    meter = sample_meter(keys)
    assert limited_ticks(meter, Samples(0, values[:64], bytes([0b1100_0000]))) == 2
    assert limited_ticks(meter, Samples(0, values, bytes([0b1101_0000]))) == 1  # The first two are repeats.
    with pytest.raises(ProtocolError, match="expected 4 bits"):
        meter.measure(Samples(4, values, bytes(2)))
    with pytest.raises(ProtocolError, match="need `limited`"):
        sample_meter(keys | {"exchange.law": "price"}).measure(Samples(0, values))


@pytest.mark.parametrize("stride", [3, 5])
def test_a_thinned_trace_is_every_so_many_points_of_the_whole(stride):
    keys = SHORT | {"run.workers": 2, "agents.limits": {"high": 0.3}}
    whole = run(keys).traces
    thinned = run(keys, {"run.trace_points": 60 // stride, "run.close_up": {"start": 2.3, "end": 4.1}}).traces
    for name in ("t", "x", "u", "age", "received", "u_bar", "average", "total"):
        np.testing.assert_allclose(thinned[name], whole[name][::stride], atol=1e-12, err_msg=name)
    np.testing.assert_allclose(thinned.cost, whole.cost.reshape(-1, stride).mean(axis=1))
    np.testing.assert_allclose(thinned.u_bar_peak, whole.u_bar_peak.reshape(-1, stride).max(axis=1))
    for name in ("t", "x", "u", "received", "average"):
        np.testing.assert_allclose(thinned[f"close_up_{name}"], whole[name][23:41], atol=1e-12, err_msg=name)


def test_the_records_that_a_hub_sends_as_it_goes_hold_each_finished_point_once(monkeypatch):
    """The launcher saves them if the hub dies."""
    records = []
    tell = Launch.tell

    def keep(launch, news):
        if isinstance(news, Record):
            records.append(news)
        tell(launch, news)

    monkeypatch.setattr(Launch, "tell", keep)
    monkeypatch.setattr("h2coord.launch.supervisor.RECORD_SHARE", np.inf)
    world = World()
    world.latency_s = lambda peer, message: 0.2 if isinstance(message, ReportBatch) else LATENCY_S
    final = world.run(scenario(SHORT, {"run.trace_points": 12})).traces
    assert records[-1].ticks > 40
    for name in ("t", "x", "cost"):
        told = np.concatenate([record.traces[name] for record in records])
        np.testing.assert_array_equal(told, final[name][: records[-1].ticks // 5])


def test_the_broadcasts_between_two_distant_points_of_a_trace_do_not_pile_up(monkeypatch):
    sizes = []
    at = held.Watch.at

    def note_size(watch, ticks):
        sizes.append(watch.unseen)
        return at(watch, ticks)

    keys = {"run.duration": 100, "run.trace_points": 2, "run.workers": 1}
    monkeypatch.setattr(held.Watch, "at", note_size)
    expected = run(keys).traces
    most = max(sizes)
    sizes.clear()
    monkeypatch.setattr("h2coord.agents.buffer.MAX_TICKS", 4)
    monkeypatch.setattr("h2coord.metrics.meter.MAX_UNSEEN", most // 10)
    np.testing.assert_allclose(run(keys).traces.received, expected.received, atol=1e-12)
    assert max(sizes) < most / 3


def test_a_hub_that_cannot_keep_its_incomplete_rounds_says_so_and_predicts_nothing(monkeypatch):
    keys = SHORT | {"network.uplink.loss": 0.3}
    expected = run(keys)
    monkeypatch.setattr("h2coord.metrics.staleness.MAX_BYTES", 200)
    found = run(keys)
    assert expected.cost.predicted
    assert found.cost.predicted is None
    assert "more incomplete rounds than the hub keeps" in found.cost.why_not_predicted
    assert found.cost.measured == expected.cost.measured


@pytest.mark.parametrize("acknowledge", [False, True])
def test_a_broadcast_that_the_transport_holds_up_is_still_in_the_prediction(acknowledge):
    keys = SHORT | {"network.uplink.loss": 0.3, "exchange.deadline": 0.1, "exchange.acknowledge": acknowledge}
    # All of a round's reports are sent on its tick, and the hub holds its broadcast until the delay is over.
    expected = run(keys, {"exchange.delay": 1.3})
    world = World()
    world.latency_s = lambda peer, message: 1.0 if isinstance(message, Grant) else LATENCY_S
    found = world.run(scenario(keys, {"run.clock": "real"}))
    np.testing.assert_allclose(found.agents.predicted, expected.agents.predicted, rtol=1e-9)


@pytest.mark.parametrize(
    ("count", "workers", "external", "kinds", "sizes"),
    [
        (10, 3, [], [0], [3, 3, 4]),
        (12, 4, [], [0, 3], [3, 3, 3, 3]),
        (12, 6, [], [0, 8], [2, 2, 2, 2, 2, 2]),
        (11, 5, [2], [0], [2, 2, 2, 2, 2, 1]),
        (4, 9, [0], [0], [1, 1, 1, 1]),
    ],
)
def test_agents_are_shared_evenly_among_the_workers(count, workers, external, kinds, sizes):
    slots = divide(count, workers, external, kinds)
    assert [len(slot.agents) for slot in slots] == sizes
    assert sorted(agent for slot in slots for agent in slot.agents) == list(range(count))
