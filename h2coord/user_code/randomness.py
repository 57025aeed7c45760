"""Random numbers for the user's laws and plants, apart from the disturbances and the faults."""

import copy
import random
from typing import Any

import numpy as np

# Stream numbers, which go into a generator's seed so that each use draws numbers of its own.
# The noise has stream 0, and the shim has 1 and 2.
LAW = 3
PLANT = 4
GLOBAL = 5


def agent_generator(seed: int, stream: int, agent: int) -> "np.random.Generator":
    return np.random.Generator(np.random.SFC64([seed, stream, agent]))


def seed_globals(seed: int, first_agent: int) -> None:
    """Seed `np.random` and `random`, with 128 bits each. Forked workers would otherwise draw the same numbers."""
    words = np.random.SeedSequence([seed, GLOBAL, first_agent]).generate_state(8)
    np.random.seed(words[:4])
    random.seed(words[4:].astype("<u4").tobytes())


def global_generators() -> tuple[Any, Any]:
    """The objects behind `np.random.normal` and `random.gauss`. A copy of one would escape the seeding."""
    return vars(np.random.mtrand)["_rand"], vars(random)["_inst"]


def copy_for_agent(plugin: object) -> Any:
    """A deep copy of a user's object that still draws from the global generators, if the original does."""
    # `deepcopy` takes whatever is in its memo as already copied.
    return copy.deepcopy(plugin, memo={id(shared): shared for shared in global_generators()})


def global_generator(index: int) -> Any:
    """A pickled plug-in calls this as it is loaded, to get the loading process's own generator."""
    return global_generators()[index]
