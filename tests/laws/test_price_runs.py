"""The price law in runs: it meets the total, keeps the limits, and costs what its design says."""

import itertools
import json

import numpy as np
import pytest
from price_fleets import TICK, as_scenario, designed, random_plants
from support import REFERENCE, VEHICLE, assert_within_four_errors, matrices, random_plant, run, scenario

import h2coord
from h2coord.laws.price.clearing import Offers, clearing_price

CASES = json.loads((REFERENCE / "price.json").read_text())
PRICE = {"exchange.law": "price"}
UPLINK_FAULTS = [
    {"loss": 0.4},
    {"burst": {"enter": 0.2, "leave": 0.2}},
    {"latency": {"distribution": "exponential", "mean": 0.25}, "duplicate": 0.3, "reorder": 0.3},
    {"quantize": 0.3, "overrides": [{"agents": [0], "quantize": False}]},
    {"rate": 2, "queue": 1},
    {"outages": [{"start": 2, "end": 5}]},
]


@pytest.mark.parametrize("name", ["unlike agents", "identical agents"])
def test_real_processes_cost_what_the_reference_says(name):
    result = h2coord.run(CASES[name]["scenario"], {"run.duration": 600})
    assert result.cost.predicted == pytest.approx(CASES[name]["total_cost_at_tick"], rel=1e-8)
    assert_within_four_errors(result)


def test_the_batteries_follow_the_reference():
    case = CASES["batteries"]
    result = h2coord.run(case["scenario"])
    np.testing.assert_allclose(result.traces.u[case["ticks"], :, 0], case["u"], atol=1e-6)
    np.testing.assert_allclose(result.traces.x[case["ticks"], :, 0], case["x"], atol=1e-6)
    # Two are empty from tick 75 to tick 99, and the third cannot give 10 kW alone.
    assert result.traces.available_high[80] == pytest.approx(4, abs=1e-9)
    assert result.price.out_of_reach == pytest.approx(np.mean(np.abs(result.traces.total_peak[1:]) > 1e-9))
    assert result.total.unavoidable_rms == 0 < result.total.rms


def limited_fleet(seed):
    """Returns a scenario, its limits and its capacity. Any four of its six agents can reach the set-point."""
    rng = np.random.default_rng(seed)
    inputs = int(rng.integers(1, 4))
    weights = rng.uniform(0.5, 2, 6) * rng.choice([-1, 1], 6)
    keys = as_scenario(random_plants(rng, 6, int(rng.integers(1, 4)), inputs), weights)
    low, high = -rng.uniform(0.2, 1, (6, inputs)), rng.uniform(0.2, 1, (6, inputs))
    sure = np.sort(np.abs(weights)[:, None] * np.minimum(-low, high), axis=0)[:4].sum(axis=0)
    shares = (rng.uniform(-1, 1, inputs), 0.99, rng.uniform(-1, 1, inputs), -0.99)
    steps = [{"at": at, "value": sure * share} for at, share in zip((1, 2.5, 4, 6.2), shares, strict=True)]
    keys["agents"] |= {"limits": {"low": low, "high": high}, "total": steps, "noise": 3}
    keys["agents"]["x0"] = 10 * rng.normal(size=(6, len(keys["plant"]["A"])))
    keys["exchange"] = {"period": TICK * rng.integers(1, 5), "delay": TICK * rng.integers(0, 6)}
    keys["run"] |= {"seed": seed, "workers": int(rng.integers(1, 4)), "allow_unstable": True}
    return keys, (low, high), float(np.abs(weights) @ high.min(axis=1))


@pytest.mark.parametrize("seed", range(24))
def test_no_uplink_fault_moves_the_total(seed):
    keys, _, capacity = limited_fleet(seed)
    result = h2coord.run(keys, {"network.uplink": UPLINK_FAULTS[seed % len(UPLINK_FAULTS)]})
    assert result.limits.reached
    assert result.total.max < 1e-9 * capacity


@pytest.mark.parametrize("seed", range(12))
def test_the_others_make_up_for_agents_that_leave_or_are_forgotten(seed):
    keys, _, capacity = limited_fleet(seed)
    # Agent 1 says that it leaves. Agent 4 falls silent, and goes on listening.
    faults = {
        "agents.departures": [{"agents": [1], "at": 2, "back": 2.2 if seed % 2 else 5}],
        "network.uplink": {"loss": 0.1, "outages": [{"agents": [4], "start": 1.5, "end": 6}]},
        "exchange.forget": 2.5,
    }
    result = h2coord.run(keys, faults)
    timing = h2coord.load(keys).timing
    t = result.traces.t
    settling_s = TICK * (timing.period + timing.deadline)
    changes = faults["agents.departures"][0]
    is_settled = ~np.any([(t > at - 1e-9) & (t < at + settling_s) for at in (2, changes["back"])], axis=0)
    assert result.traces.total_peak[is_settled].max() < 1e-9 * capacity
    assert not result.traces.u[(t > 4 + settling_s) & (t < 6), 4].any()
    assert result.traces.u[t > 7.5, 4].any()


@pytest.mark.parametrize("seed", range(12))
def test_no_fault_takes_an_input_outside_its_limits(seed):
    keys, (low, high), _ = limited_fleet(seed)
    fault = UPLINK_FAULTS[seed % len(UPLINK_FAULTS)]
    downlink = {"loss": 0.2, "quantize": 0.5} | UPLINK_FAULTS[seed // 3]
    downlink.pop("overrides", None)
    u = h2coord.run(
        keys, {"network": {"uplink": fault, "downlink": downlink}, "agents.total": high.sum(axis=0)}
    ).traces.u
    assert ((low <= u) & (u <= high)).all()
    assert ((u == low) | (u == high)).mean() > 0.05


def test_a_dead_agent_is_made_up_for_only_once_it_is_forgotten():
    cut = {"network.partitions": [{"agents": [0], "start": 5}], "agents.total": [{"at": 1, "value": 4}]}
    never = run(PRICE, cut).traces
    forgotten = run(PRICE, cut, {"exchange.forget": 2}).traces
    assert never.total_peak[100:].mean() > 0.5
    assert forgotten.total_peak[65] > 0.5 and forgotten.total_peak[75:].max() < 1e-12


def test_a_long_silence_leaves_an_agent_idle_at_the_end_of_its_plan():
    cut = {"network.downlink.outages": [{"agents": [0], "start": 5.1, "end": 9}], "exchange.plan": 1.2}
    u = run(PRICE, cut).traces.u[:, 0, 0]
    # The last plan is stamped 50, and covers 12 ticks from tick 53. The next is stamped 90.
    assert u[60:65].all() and not u[65:93].any() and u[93]


@pytest.mark.parametrize("seed", range(8))
def test_identical_agents_apply_the_inputs_of_the_papers_law(seed):
    rng = np.random.default_rng(seed)
    keys = {"plant": matrices(random_plant(seed, m=1 + seed % 2)), "agents.weights": rng.normal(size=4)}
    keys |= {"agents.x0": rng.normal(size=(4, 3)), "run.duration": 5, "run.warmup": 0}
    keys |= {"exchange": {"period": TICK * rng.integers(1, 6), "delay": TICK * rng.integers(0, 8)}}
    if seed > 5:
        keys |= {"plant.Cy": rng.normal(size=(2, 3)), "plant.V": 0.1}
    paper = run(keys)
    price = run(keys, PRICE)
    np.testing.assert_allclose(price.traces.u, paper.traces.u, atol=1e-9)
    np.testing.assert_allclose(price.agents.predicted, paper.agents.predicted, rtol=1e-8)
    assert price.design.sensor_cost == pytest.approx(paper.design.sensor_cost)


def least_cost_inputs(wanted, curvature, weights, low, high, total):
    """Solve the quadratic program by trying every choice of which agents are at which limit."""
    candidates = []
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=len(wanted))):
        free = sides == 0
        if free.any():
            u = np.where(sides < 0, low, high)
            system = np.block([[np.diag(curvature[free]), weights[free, None]], [weights[free], 0]])
            u[free] = np.linalg.solve(system, [*(curvature * wanted)[free], total - weights[~free] @ u[~free]])[:-1]
            if ((low - 1e-12 <= u) & (u <= high + 1e-12)).all():
                candidates.append(u)
    return min(candidates, key=lambda u: curvature @ (u - wanted) ** 2)


@pytest.mark.parametrize("seed", range(6))
def test_a_ticks_inputs_solve_the_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    plants = random_plants(rng, 4, 2, 2)
    weights = rng.uniform(0.5, 2, 4) * rng.choice([-1, 1], 4)
    low, high = -rng.uniform(0.3, 1, (4, 2)), rng.uniform(0.3, 1, (4, 2))
    total = rng.uniform(-0.5, 0.5, 2)
    keys = {"agents.limits": {"low": low, "high": high}, "agents.total": total, "agents.noise": 2}
    traces = h2coord.run(as_scenario(plants, weights), keys | {"run.allow_unstable": True}).traces
    designs = [designed(plant) for plant in plants]
    curvatures = np.array([np.diag(design.H) for design in designs])
    for x, u in zip(traces.x[::16], traces.u[::16], strict=True):
        wanted = np.array([design.F @ state for design, state in zip(designs, x, strict=True)])
        for k in range(2):
            best = least_cost_inputs(wanted[:, k], curvatures[:, k], weights, low[:, k], high[:, k], total[k])
            np.testing.assert_allclose(u[:, k], best, atol=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_the_price_is_found_from_any_guess_and_with_limits_on_one_side(seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=7)
    low, high = np.sort(rng.normal(size=(2, 7)), axis=0)
    low[rng.random(7) < 0.1] = -np.inf
    high[rng.random(7) < 0.1] = np.inf
    offers = Offers(weights, 5 * rng.normal(size=7), weights * 10 ** rng.uniform(-2, 2, 7), low, high)
    lowest, highest = np.sort([weights * low, weights * high], axis=0).sum(axis=1)
    for total in 3 * rng.normal(size=10):
        price = clearing_price(offers, total, guess=100 * rng.normal())
        assert offers.total_at(price) == pytest.approx(np.clip(total, lowest, highest), abs=1e-10)


def table_fleet():
    limits = np.random.default_rng(0).uniform(0.5, 3, 60)
    steps = [{"at": 25 * step, "value": share * limits.sum()} for step, share in enumerate((0, 0.4, 0.8, -0.6))]
    keys = {"agents": {"count": 60, "limits": {"low": -limits, "high": limits}, "total": steps}, "run.duration": 100}
    return keys, limits.sum()


@pytest.mark.parametrize(
    ("uplink", "downlink", "least", "most"),
    [(0, 0, 0, 1e-14), (0.2, 0, 0, 1e-14), (0.05, 0.05, 1e-4, 0.01), (0.2, 0.2, 1e-3, 0.02)],
)
def test_sixty_vehicles_at_their_limits_keep_the_total_that_fixed_shares_miss(uplink, downlink, least, most):
    keys, capacity = table_fleet()
    keys |= {"network.uplink.loss": uplink, "network.downlink.loss": downlink}
    assert least <= run(keys, PRICE).total.rms / capacity < most
    shares = run(keys)
    assert 0.06 < shares.total.rms / capacity < 0.12
    assert any('exchange.law = "price" would mend' in warning for warning in shares.warnings)


def test_the_price_law_is_not_advised_where_no_law_could_do_better():
    limits = {"agents.limits": {"low": -1, "high": 1}}
    beyond = run(limits, {"agents.total": 400})
    assert beyond.total.unavoidable_rms == pytest.approx(396) == beyond.total.rms
    for result in (beyond, run({"agents.limits": {"low": -99, "high": 99}}), run(limits, PRICE)):
        assert not any("would mend" in warning for warning in result.warnings)
    assert any("cannot run with the zero-order hold" in text for text in run(limits, {"exchange.hold": "zoh"}).warnings)


def test_what_no_law_could_avoid_counts_only_the_agents_that_are_present():
    keys = {"agents.limits": {"low": -1, "high": [1, 2, 3, 4]}, "agents.weights": [1, -2, 1, 1], "agents.total": 9}
    result = run(PRICE, keys, {"agents.departures": [{"agents": [3], "at": 30}]})
    assert result.traces.total_high[[0, -1], 0] == pytest.approx([10, 6])
    assert result.total.unavoidable_rms == pytest.approx(np.sqrt(3**2 / 4))


def test_without_preview_the_total_follows_the_set_point_of_the_stamp():
    step = {"agents.total": [{"at": 1.1, "value": 5}], "agents.noise": 0, "run.warmup": 0}
    blind = run(PRICE, step, {"exchange.preview": False})
    # The first stamp to see the step is 12, and the delay is 3.
    np.testing.assert_allclose(blind.traces.total[:, 0], 5 * (np.arange(400) >= 15), atol=1e-12)
    assert run(PRICE, step).total.max < 1e-12
    assert blind.cost.predicted == pytest.approx(blind.cost.measured, rel=1e-9)


def test_a_run_of_kinds_with_a_sensor_a_start_and_a_set_point_meets_its_prediction():
    lags = {"A": "-1 / tau", "Bu": 1, "Q": "tau", "R": 1, "Cy": 1, "V": "0.01 * tau"}
    kinds = [
        {"parameters": {"tau": [1, 2, 0.5]}, "plant": lags, "x0": "3 * tau", "noise": "sqrt(tau)"},
        {"count": 2, "plant": VEHICLE},
    ]
    keys = {"kinds": kinds, "plant": None, "agents": {"total": [{"at": 30, "value": 2}]}}
    assert_within_four_errors(run(keys, {"run.duration": 400, "run.warmup": 0}))


def test_an_agent_keeps_its_state_in_range_when_its_twin_is_wrong():
    keys = CASES["batteries"]["scenario"]
    faults = {"network.uplink.loss": 1, "run.transport": "inprocess", "agents.total": 12}
    x = h2coord.run(keys, faults).traces.x
    assert x.min() == pytest.approx(-40, abs=1e-9)


def test_the_limits_on_the_input_win_over_those_on_a_state():
    keys = {"agents.x0": [-45, 0, 0], "agents.total": 0, "run.transport": "inprocess"}
    traces = h2coord.run(CASES["batteries"]["scenario"], keys).traces
    assert traces.u[:5, 0, 0] == pytest.approx(-3) and traces.x[5, 0, 0] == pytest.approx(-40)


def test_the_aggregator_of_devices_takes_a_live_set_point():
    law = h2coord.export(CASES["batteries"]["scenario"], "law.json", {"agents.total": None})
    controllers = [h2coord.Controller.load(law, agent) for agent in range(3)]
    aggregator = h2coord.Aggregator.load(law)
    totals = []
    for tick in range(8):
        for controller in controllers:
            aggregator.receive(controller.observe([0.0]))
        for broadcast in aggregator.step(total={2: 7.5, 5: -20}.get(tick)):
            assert broadcast.keys() == {"stamp", "prices"} and len(broadcast["prices"]) == 4
            for controller in controllers:
                controller.receive(json.dumps(broadcast))
        totals.append(sum(controller.act()[0] for controller in controllers))
    assert totals == pytest.approx([0, 0, 0, 7.5, 7.5, 7.5, -12, -12])
    controllers[0].observe([0.0])
    with pytest.raises(ValueError, match=r"Aggregator\.step"):
        controllers[0].act(total=1)


def test_the_broadcast_does_not_grow_with_the_fleet():
    def bytes_a_round(count):
        short, long = (run(PRICE, {"agents.count": count, "run.duration": time}) for time in (20, 40))
        return (long.messages.wire.bytes_out - short.messages.wire.bytes_out) / 100

    # The rest is heartbeats, of which a slower run has more.
    assert 8 * 8 < bytes_a_round(1500) < 1.5 * bytes_a_round(4)


@pytest.mark.slow
def test_on_the_real_clock_the_others_make_up_for_a_killed_worker(swarm):
    keys = {"agents.total": [{"at": 1, "value": 4}], "agents.on_lost": "continue", "exchange.delay": 0.6}
    keys |= {"run": {"clock": "real", "speed": 2, "transport": "zmq", "duration": 12, "tick": 0.1}}
    running = swarm(scenario(PRICE, keys))
    running.run_until(3)
    running.kill(2)
    result = running.wait()
    assert [event.kind for event in result.events if event.kind == "lost"] == ["lost"]
    assert np.median(result.traces.total_peak[-40:]) < 0.01


@pytest.mark.slow
def test_the_shipped_batteries_follow_their_signal_and_their_script_makes_their_data(tmp_path):
    from h2coord.examples import make_batteries

    make_batteries.write(tmp_path)
    for name in ("batteries.csv", "regulation.csv"):
        assert (tmp_path / name).read_text() == (REFERENCE.parents[1] / "h2coord/examples" / name).read_text()
    result = h2coord.run("batteries")
    shares = h2coord.run("batteries", {"exchange.law": "none"})
    assert result.total.rms < 0.002 * result.traces.total_high.max() < shares.total.rms / 10
    assert list(result.figures())[:3] == ["total", "error", "price"] and "envelope" in result.figures()


def test_plans_that_run_out_are_warned_of_with_a_length_that_works():
    slow = PRICE | {"network.downlink.latency": 2, "agents.total": 3}
    result = run(slow)
    assert not result.traces.u.any()
    assert any("exchange.plan = 1.9 would have covered" in warning for warning in result.warnings)
    longer = run(slow, {"exchange.plan": 1.9})
    assert longer.traces.u[20:].all() and not any("exchange.plan" in warning for warning in longer.warnings)


def test_the_idle_start_counts_in_the_totals_error_and_breaks_no_constraint():
    result = run(PRICE, {"agents.total": 3})
    assert result.total.rms == pytest.approx(3 * np.sqrt(3 / 400)) and result.constraint.kept
    result.save("run")
    assert "on every tick from the first plan on" in result.report().read_text()


def test_a_sweep_leads_with_the_totals_error():
    keys = PRICE | {"agents.total": [{"at": 1, "value": 3}], "run.duration": 15}
    sweep = h2coord.sweep(scenario(keys), {"network.downlink.loss": [0.6, 0]}, jobs=1)
    assert (
        f"It is greatest, {sweep.rows[0].total_rms:.3g}, with broadcast loss 60%" in sweep.report("a.html").read_text()
    )
    assert next(iter(sweep.figures())) == "total_rms"
