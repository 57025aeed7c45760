"""A large fleet's accounts must not take memory for each agent and each round at once."""

import tracemalloc

import numpy as np
from support import scenario

from h2coord.launch.plan import LaunchOptions, plan
from h2coord.metrics.held import HeldAverage
from h2coord.metrics.receptions import ReceptionLog

AGENTS, ROUNDS = 100_000, 200
A_STAMP_FOR_EACH = 4 * AGENTS * ROUNDS


def traced(work):
    """What it returns, the bytes that it keeps, and the most that it took."""
    tracemalloc.start()
    try:
        return work(), *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def test_a_log_is_read_a_few_agents_at_a_time():
    reached = np.random.default_rng(1).integers(100, size=(ROUNDS, AGENTS), dtype=np.int8) == 0
    stamps = np.arange(ROUNDS, dtype=np.int32)
    log = ReceptionLog(0, ROUNDS, np.full(AGENTS, -1, np.int32), stamps, stamps, np.packbits(reached, axis=1))
    held, _, peak = traced(log.held_at_stop)
    np.testing.assert_array_equal(held, np.where(reached.any(axis=0), ROUNDS - 1 - reached[::-1].argmax(axis=0), -1))
    assert peak < A_STAMP_FOR_EACH / 10


def test_many_short_measurements_keep_little_more_than_their_bits():
    setup = plan(scenario({"agents.count": AGENTS}), LaunchOptions()).setup
    setup.metering.memory = ROUNDS
    held = HeldAverage(setup, 0)

    def measure():
        for tick in range(ROUNDS):
            held.add([tick], [tick], np.zeros((1, 2)), [np.arange(AGENTS) % 2 == tick % 2])
            held.settle(tick + 1, np.ones(AGENTS))

    assert traced(measure)[1] < A_STAMP_FOR_EACH / 10
    assert len(held.history().ticks) == 4 * ROUNDS
