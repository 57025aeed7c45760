"""What the batch means of a cost say: its interval, whether it rises, and whether it fits a prediction.

A cost is a sum of squares, so its mean is skewed, and a low mean comes with a low standard error. On the log scale
neither is so, and that is where Student's t is applied.
"""

import math

import numpy as np
from scipy.special import stdtrit  # stdtrit(degrees of freedom, p) is the p-quantile of Student's t.

from h2coord.common.arrays import Floats

# The chance that a sound run is said to differ from its prediction, and that a steady cost is said to have a trend.
FALSE_ALARM = 1e-4
# A batch of b time constants carries over into the next, which hides about 0.5 / b of the variance. The rest is for
# the skew that the log leaves in short batches, and was found by simulation.
CARRY_OVER = 0.75
# A trend counts from a rise by this factor on.
RISE = 3
# A single last batch counts as a trend only if it is this far above the median, and `RISE` above every other batch.
LATE_RISE = 30
# A cost still rises if the last third of the run brought this share of its whole rise, on the log scale.
LAST_SHARE_OF_RISE = 1 / 8
# From the first half of a run to its end, the cost of a barely stable loop doubles. That of a loop whose state grows
# a thousandfold rises a thousandfold. This lies between them.
STEEP_RISE = 30
# A batch that is this far above the first is a surge.
SURGE = 10**4
# Fewer batches show no trend.
FEWEST_BATCHES = 5


def standard_error(batch_means: Floats, lengths: Floats) -> float:
    """Return the standard error of the overall mean, from batches of these lengths."""
    deviations = batch_means - np.average(batch_means, weights=lengths)
    return math.sqrt(np.average(deviations**2, weights=lengths) / (len(lengths) - 1))


def carry_over(batches: int, time_constants: float) -> float:
    """Return the factor by which to raise a standard error, since neighbouring batches are correlated."""
    # The ratio is 1 / b, for batches of b time constants. A batch counts as at least two time constants long.
    return math.sqrt(1 + CARRY_OVER * min(batches / time_constants, 0.5))


def interval(mean: float, stderr: float, batches: int, time_constants: float) -> tuple[float, float]:
    """Return the 95% interval, for a window of so many time constants. It never reaches below zero."""
    if not mean > 0:  # Written so that NaN is caught too.
        return 0.0, 0.0
    log_stderr = stderr / mean * carry_over(batches, time_constants)
    margin = float(stdtrit(batches - 1, 0.975)) * log_stderr
    # The log of a mean is low by half its relative variance.
    centre = mean * math.exp(log_stderr**2 / 2)
    return centre * math.exp(-margin), centre * math.exp(margin)


def is_beyond_chance(mean: float, expected: float, stderr: float, batches: int, rounding: float) -> bool:
    """Return whether a mean differs from its prediction by more than chance and `rounding` explain."""
    if abs(mean - expected) <= rounding:
        return False
    can_test_on_log_scale = bool(stderr) and mean > 0 and expected > 0
    if not can_test_on_log_scale:
        return True
    margin = stdtrit(batches - 1, 1 - FALSE_ALARM / 2) * stderr / mean
    return bool(abs(math.log(mean / expected)) > margin)


def is_rising(batch_means: Floats) -> bool:
    """Return whether the means rise beyond their scatter, and up to the end."""
    means = batch_means[batch_means > 0]
    if len(means) < FEWEST_BATCHES:
        return False
    if means[-1] > LATE_RISE * np.median(means) and means[-1] > RISE * means[:-1].max():
        return True

    logs = np.log(means)
    third = len(means) // 3
    early = logs[:third].mean()
    middle = logs[third:-third].mean()
    late = logs[-third:].mean()
    rise = late - early

    # Neighbours differ by the scatter and the trend. Their second differences are of the scatter alone, and have
    # 1 + 4 + 1 times its variance.
    scatter = math.sqrt(np.mean(np.diff(logs, 2) ** 2) / 6)
    rise_stderr = scatter * math.sqrt(2 / third)  # The rise is the difference of two means, each of `third` batches.
    rise_by_chance = stdtrit(len(means) // 2, 1 - FALSE_ALARM) * rise_stderr
    has_risen = rise > max(math.log(RISE), rise_by_chance)
    still_rises = late - middle > min(rise * LAST_SHARE_OF_RISE, math.log(RISE))
    return bool(has_risen and still_rises)


def is_running_away(sizes: Floats) -> bool:
    """Return whether the last quarter dwarfs the first half, and is well above the third quarter.

    Each part counts by its peak, so that the troughs of a slow oscillation do not matter.
    """
    sizes = sizes[sizes > 0]
    if len(sizes) < FEWEST_BATCHES:
        return False
    first_half, third_quarter, last_quarter = np.split(sizes, [len(sizes) // 2, len(sizes) - len(sizes) // 4])
    end = last_quarter.max()
    return bool(end > STEEP_RISE * first_half.max() and end > 2 * third_quarter.max())


def has_surged(batch_means: Floats) -> bool:
    """Return whether some batch dwarfs the first."""
    means = batch_means[batch_means > 0]
    return bool(means.size and means.max() > SURGE * means[0])
