"""The network's further outputs: the variance of each later row, and the shape of their total.

Each variance is a positive blend of the series' mean squares over long and short memories, plus
what a hidden layer makes of all the inputs. A total is a Johnson SU variable, which is the sinh of
a normal, and so has a skew, heavy tails and quantiles in closed form.
"""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc_stack.compute import by_row
from smc_stack.pretrained import calendar, network
from smc_stack.pretrained.features import SQUARE_MEMORIES
from smc_stack.pretrained.network import MAIN_INPUTS, Inputs, Weights

_KNOTS = 5  # the outputs are for 1, 4, 16, 64 and 256 steps
_HIDDEN = 16
SHAPES = {
    "later_hidden": (MAIN_INPUTS + len(SQUARE_MEMORIES) + 1, _HIDDEN),
    "later_output": (_HIDDEN + 1, 3 * _KNOTS),
    "later_blend": (len(SQUARE_MEMORIES), _KNOTS),
    "later_drift": (2, 1),
}
"""The shape of each further array in one set of weights."""
# By knot, the shares of the network's variance and of the long-run one in a forecast.
_OWN_SHARE = np.array([1, 1, 0.96, 0.86, 0.8])
_LONG_RUN_SHARE = np.array([0, 0.03, 0.1, 0.22, 0.25])
_NEXT_ROW_POWER = np.array([0.5, 0.47, 0.37, 0.15, 0])  # of its variance, over that of knot 1
_DATED_STEPS = 55


def _loadings(steps: ArrayLike) -> np.ndarray:
    """Return the matrix that interpolates the outputs in the logarithm of the step."""
    places = np.minimum(np.log(steps) / np.log(4), _KNOTS - 1)
    return np.maximum(1 - abs(places - np.arange(_KNOTS)[:, None]), 0)


class Johnson(NamedTuple):
    """The distribution of sinh(skew + tails * Z) for a normal Z, standardised."""

    skew: np.ndarray
    tails: np.ndarray

    def _moments(self, xp: ModuleType) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation before standardising."""
        growth = xp.exp(self.tails**2)
        variance = (growth - 1) * (growth * xp.cosh(2 * self.skew) + 1) / 2
        return xp.sqrt(growth) * xp.sinh(self.skew), xp.sqrt(variance)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles at these normal scores."""
        mean, deviation = self._moments(np)
        return (np.sinh(self.skew + self.tails * scores) - mean) / deviation

    def log_density(self, y: np.ndarray, xp: ModuleType) -> np.ndarray:
        """Return the log density, less a constant."""
        mean, deviation = self._moments(xp)
        normal = xp.arcsinh(mean + deviation * y)
        slope = deviation / (self.tails * xp.cosh(normal))
        return xp.log(slope) - ((normal - self.skew) / self.tails) ** 2 / 2


class TermStructure(NamedTuple):
    """Forecasts of later rows, with a row for each origin and a column for each knot."""

    drift: np.ndarray
    """The mean of every later row, shape (n_origins, 1)."""
    variance: np.ndarray
    skew: np.ndarray
    tails: np.ndarray
    by_date: np.ndarray = np.ones((1, 0))
    """What the calendar makes of each of the first steps' variances, as a factor."""

    def variances(self, steps: int) -> np.ndarray:
        """Return the variance of each of the next rows, shape (n_origins, steps)."""
        factors = np.pad(self.by_date, [(0, 0), (0, steps)], constant_values=1)[:, :steps]
        return self.variance @ _loadings(np.arange(1, steps + 1)) * factors

    def shapes(self, horizons: ArrayLike) -> Johnson:
        """Return the standardised totals over these horizons, shape (n_origins, n_horizons)."""
        loadings = _loadings(horizons)
        return Johnson(self.skew @ loadings, self.tails @ loadings)


def forecast(
    weights: Weights,
    inputs: Inputs,
    xp: ModuleType = np,
    product: Callable[[np.ndarray, np.ndarray], np.ndarray] = operator.matmul,
) -> TermStructure:
    """Return each origin's term structure, divided by the unit, as `network.forecast` does."""
    hidden, output, blend, drift = (weights[name] for name in SHAPES)
    x = xp.hstack([inputs.main, xp.log(inputs.squares / 1.8 + 0.01)])
    units = xp.tanh(product(x, hidden[:-1]) + hidden[-1])
    log_variance, skew, log_tails = xp.hsplit(xp.tanh(product(units, output[:-1]) + output[-1]), 3)
    return TermStructure(
        drift=0.1 * product(inputs.mean[:, : len(drift)], drift),
        variance=product(inputs.squares, 0.12 * xp.exp(3 * blend)) + 0.7 * xp.exp(2 * log_variance),
        skew=skew,
        tails=0.5 * xp.exp(log_tails),
    )


def published(dates: calendar.Calendar, weights: Weights, inputs: Inputs) -> TermStructure:
    """Return the `forecast`, with three changes whose sizes were chosen on later years of data.

    Far variances move towards the mean square of all rows, since training sees few crises. Near
    ones move towards the next row's forecast, which has learned from far more examples. And the
    coming quarter's variance moves to the dates on which a report is likely.
    """
    later = forecast(weights, inputs, np, by_row)
    variance = _OWN_SHARE * later.variance + _LONG_RUN_SHARE * inputs.squares[:, -1:]
    undated = inputs._replace(calendar=0 * inputs.calendar[:1])
    _, of_next_row = network.forecast(weights, undated, np, by_row).moments()
    variance *= (of_next_row[:, None] / variance[:, :1]) ** _NEXT_ROW_POWER
    return later._replace(variance=variance, by_date=_by_date(dates, weights, inputs))


def _by_date(dates: calendar.Calendar, weights: Weights, inputs: Inputs) -> np.ndarray:
    """Return the factor on the variance of each coming row. Each origin's have a mean of one."""
    days, of_days = calendar.later_inputs(dates, first=inputs.day.min())
    both = np.vstack([of_days, calendar.allowed(of_days, has_earnings=True)])
    ordinary = Inputs(*(0 * part[:1] for part in inputs))._replace(calendar=both)
    _, variance = network.forecast(weights, ordinary, np, by_row).moments()
    places = days.searchsorted(inputs.day)[:, None] + np.arange(_DATED_STEPS)
    guessed, unguessed = variance.reshape(2, -1).take(places, axis=1, mode="clip")
    is_known = places < days.searchsorted(inputs.day + calendar.REACH)[:, None]
    is_known &= inputs.calendar.any(axis=1, keepdims=True)  # only daily rows have a calendar
    factors = np.ma.array(
        np.where(inputs.has_earnings[:, None], unguessed, guessed), mask=~is_known
    )
    return (factors / factors.mean(axis=1, keepdims=True)).filled(1)
