"""What a law gives `export`, to have its agents' half written as C. `devices/c/law.c` says what that C must define."""

from collections.abc import Callable
from dataclasses import dataclass

from h2coord.common.arrays import Floats
from h2coord.laws.design import LocalDesign

# The fields of a C struct, by name. None leaves a field zero or null.
CFields = dict[str, Floats | float | int | None]


@dataclass(frozen=True)
class CForm:
    package: str
    """The law's folder, which holds `device.h` with its types and `device.c` with its functions."""
    macros: dict[str, int]
    """Further sizes and switches for those two files. Each name gets the prefix H2COORD_."""
    constants: Callable[[LocalDesign], CFields]
    """From the design of a single agent to the fields of `h2coord_law_constants`."""
    missed_examples: Callable[[int], list[dict[str, int]]] = lambda due_tick: [{}]
    """For the self-test, the fields that are whole numbers in some "missed" entries, of a broadcast due on a tick."""
