"""A loop that grows is said to, and a stable one is not."""

import numpy as np
import parts
import pytest
from support import VEHICLE, matrices, random_plant

import h2coord
from h2coord.report.run_wording import headline

DEMO = {"run.transport": "inprocess", "run.tick": 0.1}
UNSTABLE = {"agents.plants": [{"A": [[0, 1], [-1, 0.12]]}], "run.duration": 130}
HELD_BY_FEEDBACK = {"plant": {"A": 0.05, "Bw": 1, "Bu": 1, "Q": 1, "R": 1, "F_bar": -1}, "agents.count": 4}
RECORD = {"samples": np.sin(np.arange(130) ** 1.5), "interval": 1}


def says_growth(result):
    return result.status == "diverged" or any("grows" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "settings",
    [
        UNSTABLE,
        UNSTABLE | {"agents.total": 1},
        UNSTABLE | {"agents.disturbance": RECORD, "run.duration": 160},
        UNSTABLE | {"agents.total": 1, "agents.noise": 0},
        UNSTABLE | {"run.warmup": 120},
        HELD_BY_FEEDBACK | {"agents.limits": {"low": -0.05, "high": 0.05}, "run.duration": 150},
        {"agents.plants": [{"A": [[0, 1], [0, 0]]}], "agents.total": 1, "run.duration": 130},
    ],
    ids=["noise", "set-point", "record", "set-point alone", "long warm-up", "limits", "double integrator"],
)
def test_growth_is_seen_whatever_drives_the_loop(settings):
    result = h2coord.run("demo", DEMO | settings)
    assert np.abs(result.traces.x[-100:]).max() > 300 * np.abs(result.traces.x[:20]).max()
    assert says_growth(result)
    assert result.cost.interval is None
    assert "less than" not in headline(result)


def test_a_state_that_the_cost_does_not_weigh_is_seen_to_grow():
    plant = {"A": [[-1, 0], [0, -1]], "Bw": "I", "Bu": [1, 0], "Q": [[1, 0], [0, 0]], "R": 1}
    hidden = {"plant": plant, "agents.plants": [{"agents": 3, "A": [[-1, 0], [0, 0.07]]}], "run.duration": 130}
    result = h2coord.run("demo", DEMO | hidden)
    assert result.warnings[0].startswith("The largest state grows")
    assert result.cost.growth is None


def test_one_untraced_agent_of_a_large_fleet_is_seen_to_grow():
    one = {"agents": 19_999, "A": [[0, 1], [-1, 0.3]]}
    fleet = {"agents.count": 20_000, "agents.plants": [one], "exchange.law": "none", "run.duration": 30}
    result = h2coord.run("demo", DEMO | fleet)
    assert result.warnings[0].startswith("The largest cost of one agent grows")


def test_growth_that_ends_is_not_called_a_growing_cost():
    class Recovers:
        def derivative(self, t, x, u):
            damping = -0.3 if 30 < t < 80 else 1
            return [x[1], -x[0] - damping * x[1] + u[0]]

    result = h2coord.run("demo", DEMO | {"agents.count": 2, "agents.plants": {"model": Recovers}, "run.duration": 200})
    assert "and no further" in result.warnings[0]
    assert (result.cost.growth, result.cost.interval) == (None, None)


def test_a_barely_stable_loop_is_not_said_to_grow():
    naive = DEMO | {"exchange.law": "naive", "exchange.delay": 0.6}
    kicked = {"agents.noise": 0, "agents.x0": np.eye(8, 2), "run.warmup": 0, "run.duration": 1000}
    assert np.abs(h2coord.run("demo", naive | kicked).traces.x[-100:]).max() < 1e-4

    results = [h2coord.run("demo", naive | {"run.duration": 100, "run.seed": seed}) for seed in range(1, 21)]
    assert not any(map(says_growth, results))
    assert results[0].cost.why_no_interval == "the cost has not settled"


def drawn_loop(rng, *, is_pushed):
    """A loop whose stability h2coord does not know. `is_pushed` takes it towards or past the edge."""
    plant = VEHICLE if rng.random() < 0.4 else matrices(random_plant(rng.integers(10**6), rng.integers(1, 4), 1))
    A = np.array(plant["A"], float)
    count = int(rng.integers(2, 9))
    loop = {
        "plant": plant,
        "agents.count": count,
        "agents.weights": rng.uniform(0.3, 2, count),
        "run.tick": 0.25,
        "exchange.period": rng.integers(1, 4) / 4,
        "exchange.delay": rng.integers(0, 4) / 4,
        "exchange.hold": rng.choice(["optimal", "zoh"]),
    }
    decay = -np.linalg.eigvals(A).real.max()
    shift = decay + rng.uniform(0.06, 0.11) if is_pushed else decay * rng.uniform(-0.5, 0.95)
    true_plant = {"A": A + shift * np.eye(len(A)), "Bu": np.array(plant["Bu"]) * rng.uniform(0.5, 2)}
    how = rng.choice(["naive", "all differ", "one differs", "own law"], p=[0.3, 0.35, 0.3, 0.05])
    if how == "naive":
        return loop | {"exchange.law": "naive"}
    if how == "own law":
        return loop | {"exchange.law": parts.Saturated}
    return loop | {"agents.plants": [true_plant | ({"agents": 0} if how == "one differs" else {})]}


def drawn_signals(rng, loop, duration):
    """All that makes a stable loop's cost rise: late steps, ramps, records that swell, outages and returns."""
    count = len(loop["agents.weights"])
    states = len(loop["plant"]["A"])
    disturbances = np.shape(loop["plant"]["Bw"])[1]
    swell = np.linspace(0.01, 1, duration) ** rng.choice([0, 1, 3])
    steps = [{"at": at, "value": 10 ** rng.uniform(-1, 3)} for at in np.sort(rng.choice(duration, 2, replace=False))]
    choices = [
        {"agents.total": steps},
        {"agents.total": {"samples": 100 * swell, "interval": 1}},
        {"agents.disturbance": {"samples": swell[:, None] * rng.normal(size=(duration, disturbances)), "interval": 1}},
        {"agents.x0": 10 * rng.normal(size=(count, states))},
        {"agents.noise": rng.choice([0, 1e-3])},
        {"agents.departures": [{"agents": 0, "at": 0, "back": 0.8 * duration}]},
        {"network.downlink.outages": [{"start": 0.7 * duration}]},
        {"run.warmup": 0},
    ]
    signals = {"run.duration": duration, "run.seed": int(rng.integers(10**6))}
    for choice in choices:
        signals |= choice if rng.random() < 0.3 else {}
    return signals


def is_stable(loop):
    """By another route: with no noise, the response to a kick dies away."""
    kick = np.random.default_rng(0).normal(size=(len(loop["agents.weights"]), len(loop["plant"]["A"])))
    if "exchange.law" in loop and loop["exchange.law"] != "naive":  # Stable plants with bounded inputs.
        return True
    result = h2coord.run("demo", DEMO | loop | {"agents.noise": 0, "agents.x0": kick, "run.duration": 120})
    sizes = np.abs(result.traces.x).max(axis=(1, 2))
    return result.status == "completed" and sizes[-160:].max() < max(0.9 * sizes[-320:-160].max(), 1e-9)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_under_one_in_a_hundred_stable_runs_is_said_to_grow():
    rng = np.random.default_rng(1)
    alarms = []
    while len(alarms) < 300:
        loop = drawn_loop(rng, is_pushed=False)
        if is_stable(loop):
            signals = drawn_signals(rng, loop, int(rng.choice([20, 50, 100])))
            alarms.append(says_growth(h2coord.run("demo", DEMO | loop | signals)))
    assert sum(alarms) < 3


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_every_unstable_run_whose_state_grows_a_thousandfold_is_said_to():
    rng = np.random.default_rng(2)
    missed = []
    grown = 0
    while grown < 100:
        loop = drawn_loop(rng, is_pushed=True)
        signals = drawn_signals(rng, loop, 100)
        # A set-point or a record may itself grow that much, so the state is set against the design's, with no control.
        idle = h2coord.run("demo", DEMO | loop | signals | {"agents.plants": None, "exchange.law": "none"})
        result = h2coord.run("demo", DEMO | loop | signals)
        if result.status == "completed" and np.nanmax(np.abs(result.traces.x)) > 1000 * np.nanmax(
            np.abs(idle.traces.x)
        ):
            grown += 1
            missed += [] if says_growth(result) else [loop | signals]
    assert not missed


def test_an_unstable_average_is_named_even_where_a_set_point_hides_its_growth():
    slowly = {"agents.plants": {"A": [[0, 1], [0.01, -1]]}, "run.duration": 100}
    there_and_back = [{"at": 0, "value": 900}, {"at": 20, "value": -1100}, {"at": 40, "value": 0}]
    result = h2coord.run("demo", DEMO | slowly | {"agents.total": there_and_back})
    assert result.cost.interval is None
    assert says_growth(result)
    assert "unstable mode, of 0.0099 1/s" in result.warnings[0]


def test_a_transient_that_outlasts_the_warm_up_gets_no_interval():
    naive = {"exchange.law": "naive", "exchange.delay": 0.5, "agents.x0": 3000 * np.eye(8, 2), "run.duration": 130}
    result = h2coord.run("demo", DEMO | naive)
    assert "Lengthen run.warmup" in result.warnings[0]
    assert h2coord.run("demo", DEMO | naive | {"run.warmup": 200, "run.duration": 400}).cost.interval
