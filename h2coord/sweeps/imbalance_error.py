"""The standard error and the 95% interval of one run's imbalance, from the batch means of ū'ū.

The scatter of the batches is an error only if all batches are alike but for chance. Where they are not, a run gives no
error, and `pooling` takes one from the scatter over the seeds.
"""

import math

import numpy as np

from h2coord.metrics.inference import FEWEST_BATCHES, interval, standard_error
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.sweeps.cells import Cells

# A batch whose mean square is below this share of the largest has next to no imbalance.
NEGLIGIBLE = 0.02


def imbalance_error_cells(expected: Expectation, record: Record, measured: Cells) -> Cells:
    """Return the row's `constraint_stderr`, `constraint_low` and `constraint_high`, or no cells if they are unknown."""
    rms = measured["constraint_rms"]
    # The cost has no interval if the run is too short, has no noise, or has a trend.
    has_steady_cost = measured["low"] is not None
    has_response = expected.is_driven or any(x0 is not None and x0.any() for x0 in expected.x0)
    if measured["constraint_kept"] is not False or not rms or not has_steady_cost or has_response:
        return {}

    # Each batch's mean square, as a share of the whole run's.
    shares = np.square(record.u_bar_batches / rms)
    batches_with_imbalance = np.count_nonzero(shares > NEGLIGIBLE * shares.max(initial=0))
    # An imbalance that is brief, as in an outage or in the warm-up alone, shows only once in a run.
    if batches_with_imbalance < FEWEST_BATCHES or shares.max() < NEGLIGIBLE:
        return {}

    # The imbalance is measured over the warm-up too, so its mean has more ticks than the batches have.
    window_ticks = float(record.batch_ticks.sum())
    relative_error = standard_error(shares, record.batch_ticks) * math.sqrt(window_ticks / record.ticks)
    time_constants = window_ticks * expected.timing.tick_s / expected.slowest_s
    low, high = interval(1.0, relative_error, len(shares), time_constants)
    return {
        "constraint_stderr": rms * relative_error / 2,  # A root has half the relative error of its square.
        "constraint_low": rms * math.sqrt(low),
        "constraint_high": rms * math.sqrt(high),
    }
