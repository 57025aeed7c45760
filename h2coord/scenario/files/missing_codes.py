"""Values that loggers write in place of a measurement that they lack, such as -999."""

import re

import numpy as np

from h2coord.theory.plant import Matrix

# Nines, or the end of a 16-bit range.
_CODE = re.compile(r"9{2,}(\.9+)?|3276[78]|65535")


def row_of_code(column: Matrix) -> int | None:
    """Return the first row of a lowest or highest value that looks like a code, and lies far from all the others."""
    known = column[~np.isnan(column)]
    for code in (known.min(), known.max()) if known.size else ():
        others = known[known != code]
        looks_like_code = _CODE.fullmatch(f"{abs(code):.12g}") and others.size
        if looks_like_code and np.abs(others - code).min() > max(np.ptp(others), 0.2 * abs(code)):
            return int(np.argmax(column == code))
    return None


def describe_code(place: str, code: float) -> str:
    return f"{place} has {code:g}, which looks like a code for a missing value."
