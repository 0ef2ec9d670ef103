"""The model confidence set holds the forecasters that the data cannot tell from the best."""

from functools import lru_cache

import numpy as np

from smc_stack.compute import spans

SIZE = 0.1  # so the set holds the best forecaster with a chance of 90%
_RESAMPLES = 1000


def p_values(losses: np.ndarray) -> np.ndarray:
    """Return each forecaster's p-value, given their losses with a row for each time.

    A forecaster is in the set if its p-value is above `SIZE`. This is the method of Hansen, Lunde
    and Nason (2011), with their range statistic. The resamples are from a stationary bootstrap
    whose blocks have the root of the number of rows as their mean length.
    """
    rows, count = losses.shape
    means = losses.mean(axis=0)
    errors = _resampled_counts(rows) @ (losses - means) / rows
    gaps, noise = means[:, None] - means, errors[:, :, None] - errors[:, None, :]
    # Two forecasters that agree but for rounding are tied.
    sizes = np.sqrt(np.mean(noise**2, axis=0)) + 1e-9 * np.abs(losses).mean() + 1e-300
    gaps, noise = gaps / sizes, noise / sizes
    left, found, p_value = list(range(count)), np.ones(count), 0.0
    while len(left) > 1 and (worst := gaps[np.ix_(left, left)].max(axis=1)).max() > 1e-2:
        largest = noise[:, left][:, :, left].max(axis=(1, 2))
        p_value = max(p_value, float(np.mean(largest > worst.max())))
        found[left.pop(int(worst.argmax()))] = p_value
    return found


@lru_cache(maxsize=1)
def _resampled_counts(rows: int) -> np.ndarray:
    """Return how often each resample of a stationary bootstrap takes each of so many rows."""
    random, counts = np.random.default_rng(0), np.empty((_RESAMPLES, rows), np.uint8)
    positions = np.arange(rows)
    for span in spans(_RESAMPLES, 50):
        size = span.stop - span.start
        is_start = random.random((size, rows)) < 1 / int(np.sqrt(rows))
        is_start[:, 0] = True
        offsets = random.integers(rows, size=is_start.sum())[is_start.cumsum() - 1]
        taken = (offsets.reshape(size, rows) + positions) % rows + rows * np.arange(size)[:, None]
        counts[span] = np.bincount(taken.ravel(), minlength=size * rows).reshape(size, rows)
    return counts
