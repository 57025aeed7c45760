"""The array path is held to the plain law of one agent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import matrices, random_plant, scenario

import h2coord
from h2coord.coordinator.exchange import Exchange
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.laws.predictor.plain import PlainAgent, Report, Trigger

chances = st.sampled_from([0, 0.3])
links = st.just({}) | st.fixed_dictionaries(
    {"loss": chances, "duplicate": chances, "reorder": chances, "shared": st.booleans()},
    optional={
        "latency": st.just({"distribution": "exponential", "mean": 0.25}),
        "rate": st.floats(2, 20),
        "burst": st.just({"enter": 0.2, "leave": 0.4}),
        "outages": st.just({"agents": 1, "start": 1, "end": 3}),
    },
)


def plain_inputs(found, states):
    """What plain agents apply when they see these states, over the scenario's own shim and aggregator."""
    job, design, timing, n = plan(found, LaunchOptions(steerable=True)), found.discrete, found.timing, found.plant.n
    exchange, everyone = Exchange(job.setup, job.network), np.arange(found.agents.count)
    times = {"period": timing.period, "delay": timing.delay, "control_step": design.control_step}
    if found.reporting.trigger is not None:
        times["trigger"] = Trigger(found.report_worth(), found.reporting.trigger)
    agents = [PlainAgent(design.step.A, design.step.Bu, design.gain, mu, **times) for mu in found.agents.weights]
    inputs = []
    for tick, now in enumerate(states):
        reports = [agent.observe(x) for agent, x in zip(agents, now, strict=True)]
        if tick % timing.period == 0:
            columns = [np.r_[report.x, report.f] if report else np.zeros(2 * n) for report in reports]
            exchange.submit_rounds(np.transpose(columns)[None], np.array([[report is None for report in reports]]))
        exchange.advance(tick)
        for parcel in exchange.shim.release(tick):
            for number in everyone if parcel.agents is None else parcel.agents:
                used = parcel.round.acknowledged
                used = None if used is None else Report(parcel.stamp, used[:n, number], used[n:, number])
                agents[number].receive(Report(parcel.stamp, parcel.values[:n], parcel.values[n:]), used)
        inputs.append([agent.act() for agent in agents])
    return inputs


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 2)),
    times=st.tuples(st.integers(1, 4), st.integers(0, 8), st.integers(1, 9)),
    hold=st.sampled_from(["optimal", "zoh"]),
    workers=st.integers(1, 4),
    reporting=st.sampled_from([{}, {"acknowledge": True}, {"trigger": 0.5}, {"trigger": 3}]),
    uplink=links,
    downlink=links,
)
@pytest.mark.slow
def test_the_array_path_applies_the_plain_laws_inputs(seed, shape, times, hold, workers, reporting, uplink, downlink):
    rng = np.random.default_rng(seed)
    found = scenario(
        {
            "plant": matrices(random_plant(seed, *shape)),
            "agents": {
                "weights": rng.uniform(0.2, 2, 4) * rng.choice([-1, 1], 4),
                "x0": rng.normal(size=(4, shape[0])),
            },
            "exchange": dict(zip(("period", "delay", "deadline"), np.divide(times, 10), strict=True), hold=hold)
            | reporting,
            "network": {"uplink": uplink, "downlink": downlink},
            "run": {
                "tick": 0.1,
                "duration": 8,
                "warmup": 0,
                "seed": seed,
                "workers": workers,
                "transport": "inprocess",
            },
        }
    )
    traces = h2coord.run(found).traces
    np.testing.assert_allclose(traces.u, plain_inputs(found, traces.x), atol=1e-9 * np.abs(traces.x).max())
