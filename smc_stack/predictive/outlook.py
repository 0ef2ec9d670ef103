"""Forecasts of totals over several rows, from many origins at once.

A total's distribution is a mean, a variance and a shape. The shape is the quantiles of the
standardised total, at levels that all origins share.
"""

from collections.abc import Collection, Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from smc_stack.predictive.curves import Curves
from smc_stack.predictive.levels import QUANTILES
from smc_stack.protocols import Draws

SCORES = np.unique(
    [*np.arange(-48, 49) / 10, *map(NormalDist().inv_cdf, QUANTILES.values())],
)
"""The levels of a shape's quantiles, as normal scores."""
_LEVELS = np.array([0, *map(NormalDist().cdf, SCORES[1:-1]), 1])
_SHAPE_ORIGINS = 128  # share the shape that is known at the first of them
_LENDERS = 64  # the origins before that one, which lend it their paths
_FEWEST_LENT = 30  # fewer paths, standardised by their own variance, would have thin tails
_PATHS_SAVED = 32  # a variance needs so many times fewer paths than a shape
_FEWEST_PATHS = 4
Outlook = dict[int, Curves]
"""An expert's forecasts of totals, by horizon, with a row for each origin.

That of one row is of the adjusted value, as in the forecast table. Others are in the data's units.
"""


class Windows(NamedTuple):
    """What the market layer expects of the rows after each origin, shape (n_origins, n_steps)."""

    centre: np.ndarray
    factor: np.ndarray
    """The root mean square of the row's factor, which counts as zero if the price stands still."""
    still: np.ndarray
    """The chance that the price has not moved by then."""


def curves_through(quantiles: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Curves:
    """Return the distributions that have these quantiles at the `SCORES`."""
    cdf = np.broadcast_to(_LEVELS, quantiles.shape)
    return Curves(quantiles, cdf, mean, variance, missing=np.zeros(len(mean)))


def shaped(shape: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Curves:
    """Return the distributions that have these shapes and moments."""
    return curves_through(mean[:, None] + np.sqrt(variance)[:, None] * shape, mean, variance)


def paths_by_origin(weights: np.ndarray, paths: int) -> np.ndarray:
    """Return how many paths an expert simulates from each origin, given its weight there.

    Its error enters the mixture in proportion to its weight, so a light expert needs very few.
    The first origin of a group adds those that its shape still lacks.
    """
    counts = np.maximum(paths * weights**2 / _PATHS_SAVED, _FEWEST_PATHS).astype(int)
    for first in range(0, len(counts), _SHAPE_ORIGINS):
        lacking = paths * weights[first] - counts[_lenders(counts, first)].sum()
        counts[first] = max(counts[first], lacking, 256)
    return counts


def _lenders(counts: np.ndarray, first: int) -> np.ndarray:
    """Return the origins before a group's `first` whose paths also go into the group's shape."""
    recent = np.arange(first)[-_LENDERS:]
    return recent[counts[recent] >= _FEWEST_LENT]


@np.errstate(all="ignore")
def of_paths(
    steps: Iterator[Draws], counts: np.ndarray, windows: Windows, horizons: Collection[int]
) -> Outlook:
    """Return the outlook that simulated paths give, with `counts` of them from each origin.

    An origin is NaN if any of its paths broke down, or has no finite variance.
    """
    outlook = {}
    total = 0
    for step, draws in enumerate(steps):
        centre = windows.centre[:, step].repeat(counts)
        factor = windows.factor[:, step].repeat(counts)
        total += np.array(draws.restated(centre, factor))
        if step and step + 1 in horizons:
            outlook[step + 1] = _of_totals(Draws(*total), counts)
    return outlook


def _of_totals(total: Draws, counts: np.ndarray) -> Curves:
    """Return each origin's distribution, from the conditional moments of its paths' totals."""
    firsts = counts.cumsum() - counts

    def by_origin(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts) / counts

    mean = by_origin(total.mean)
    centre = mean.repeat(counts)
    excess = total.mean - centre
    squares = total.variance + excess**2
    # Among few paths, one that explodes would decide the variance.
    usual = np.exp(by_origin(np.log(squares)))
    largest = usual * np.minimum(4 + counts / 8, 200)
    kept = np.minimum(largest.repeat(counts) / squares, 1)
    variance = by_origin(kept * squares)
    # Shocks that move later means add a share, which like the shape takes many paths to know.
    feedback = 2 * by_origin(kept * excess * (total.value - total.mean)) / variance
    sound = np.where(variance > 0, counts, 0)  # an origin that broke down lends nothing
    pools = [[*_lenders(sound, first), first] for first in range(0, len(counts), _SHAPE_ORIGINS)]
    shares = [np.average(feedback[pool], weights=counts[pool]) for pool in pools]
    group = np.arange(len(counts)) // _SHAPE_ORIGINS
    variance *= 1 + np.array(shares)[group]
    variance[~(variance > 0)] = np.nan
    standardised = np.split((total.value - centre) / np.sqrt(variance).repeat(counts), firsts[1:])
    pooled = [np.sort(np.hstack([standardised[origin] for origin in pool])) for pool in pools]
    shapes = [np.quantile(draws, _LEVELS, method="weibull") for draws in pooled]
    return shaped(np.array(shapes)[group], mean, variance)
