"""How late things happened on the real clock, in constant memory and mergeable across processes."""

import math

import numpy as np

from h2coord.common.arrays import Floats

# Bin 0 counts what was early. Bin k > 0 ends at FIRST_S × RATIO^k, so a percentile is within 2%.
BINS = 1024
FIRST_S = 1e-6
RATIO = 1.02


class Lateness:
    """A histogram on a log scale. Two are merged by adding their `counts`."""

    def __init__(self) -> None:
        self.counts: Floats = np.zeros(BINS)

    def add(self, late_s: float) -> None:
        if late_s < 0:
            self.counts[0] += 1
        else:
            # Bin 1 also takes all that is below FIRST_S, and the last bin all that is beyond its end.
            index = 1 + int(math.log(max(late_s / FIRST_S, 1), RATIO))
            self.counts[min(index, BINS - 1)] += 1

    def summary(self) -> dict[str, float | None]:
        """Return the fields of `LatenessFigures`."""
        cumulative = np.cumsum(self.counts)
        count = cumulative[-1]

        def percentile(share: float) -> float | None:
            if not count:
                return None
            index = int(np.searchsorted(cumulative, share * count))
            return FIRST_S * RATIO**index  # The upper end of the bin.

        return {
            "count": int(count),
            "early": int(self.counts[0]),
            "median_s": percentile(0.5),
            "p99_s": percentile(0.99),
            "max_s": percentile(1),
        }
