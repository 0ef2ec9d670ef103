"""The network, which turns its inputs into a mixture of three Student t distributions.

It has a linear path and one hidden layer. The calendar has a small hidden layer of its own, whose
result is only added, since a network that could mix dates with other inputs learns the dates.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from smc_stack.arrays import copy_rows
from smc_stack.lazy import special
from smc_stack.pretrained import calendar, features

NU = np.array([20.0, 8.0, 3.5])
"""The degrees of freedom of the three components."""
_LOG_CONSTANTS = [
    math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2 for nu in NU
]
MAIN_INPUTS = 99
_HIDDEN = 32
_CALENDAR_INPUTS = 38
_CALENDAR_HIDDEN = 8
_MEAN_INPUTS = 4
# The outputs are the log scale, and then two each of logits, widths and offsets. Those are of the
# second and the third component, relative to the first.
_OUTPUTS = 7
_FIRST_OFFSET = 5
SHAPES = {
    "hidden": (MAIN_INPUTS + 1, _HIDDEN),
    "output": (MAIN_INPUTS + _HIDDEN + 1, _OUTPUTS),
    "calendar_hidden": (_CALENDAR_INPUTS + 1, _CALENDAR_HIDDEN),
    "calendar_output": (_CALENDAR_INPUTS + _CALENDAR_HIDDEN + 1, _OUTPUTS),
    "mean": (_MEAN_INPUTS,),
}
"""The shape of each array in one set of weights. The last row of a matrix is its bias."""
# With weights of zero, the mixture has these parameters, and a mean absolute value of about one.
_LOGITS = np.log([0.45, 0.45, 0.1])
_LOG_SCALES = np.log([0.85, 1.3, 1.6])
_GRID = np.sinh(np.linspace(-2.4, 2.4, 61))  # in the asinh of a standardised value
_T_GRID = np.linspace(-7, 7, 2001)  # likewise
Weights = Mapping[str, np.ndarray]


class NetworkState(NamedTuple):
    """All that the network keeps of one series' past."""

    averages: features.Averages
    calendar: calendar.Calendar


class Inputs(NamedTuple):
    """What the network knows before each of some rows."""

    main: np.ndarray
    calendar: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    """The mean squares over the square of the unit, which only the further outputs read."""
    unit: np.ndarray
    """The recent mean absolute return, by which forecasts are scaled, shape (n_rows, 1)."""
    day: np.ndarray
    """The date that was inferred for the row, which chooses the set of weights."""
    has_earnings: np.ndarray
    """Whether listed dates of earnings replace the calendar's guess at a report."""

    def in_single_precision(self) -> "Inputs":
        return Inputs(*(part.astype(np.float32) for part in self))


class Mixture(NamedTuple):
    """A mixture of t distributions, with the components along the last axis of each array."""

    log_weights: np.ndarray
    locations: np.ndarray
    scales: np.ndarray

    def log_density(self, y: np.ndarray, xp: ModuleType = np) -> np.ndarray:
        """Return the log density at `y`, computed with NumPy or `jax.numpy` as `xp`."""
        terms = []
        for component, nu in enumerate(NU.tolist()):
            log_weight, location, scale = (field[..., component] for field in self)
            height = log_weight + _LOG_CONSTANTS[component] - xp.log(scale)
            terms.append(height - (nu + 1) / 2 * xp.log1p(((y - location) / scale) ** 2 / nu))
        *lighter, heaviest = terms  # it is never far below the others, so nothing overflows
        return heaviest + xp.log1p(sum(xp.exp(term - heaviest) for term in lighter))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance."""
        weights = np.exp(self.log_weights)
        mean = (weights * self.locations).sum(axis=-1)
        squares = self.scales**2 * NU / (NU - 2) + (self.locations - mean[..., None]) ** 2
        return mean, (weights * squares).sum(axis=-1)

    @property
    def volatility(self) -> np.ndarray:
        return np.sqrt(self.moments()[1])

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """Return each row's quantiles at these normal scores, shape (n_rows, n_scores).

        The asinh of a quantile is nearly linear in its score, so a coarse grid is within 0.5%.
        It ends 59 standard deviations from the mean.
        """
        mean, variance = self.moments()
        mean = mean[:, None]
        width = np.sqrt(variance)[:, None] / 2
        points = mean + width * np.sinh(_GRID)
        cdf = 0
        for nu, log_weight, location, scale in zip(
            NU, *(field.T[..., None] for field in self), strict=True
        ):
            z = (points - location) / scale
            cdf += np.exp(log_weight) * np.interp(np.arcsinh(z), _T_GRID, _t_table(nu))
        known = special.ndtri(np.clip(cdf, 1e-12, 1 - 1e-12))
        return mean + width * np.sinh([np.interp(scores, row, _GRID) for row in known])

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """Return one draw from each row's mixture."""
        cumulative = np.exp(self.log_weights).cumsum(axis=1)
        rows = np.arange(len(cumulative))
        chosen = (cumulative[:, :-1] < random.random((len(rows), 1))).sum(axis=1)
        noise = random.standard_t(NU[chosen])
        return self.locations[rows, chosen] + self.scales[rows, chosen] * noise

    def times(self, unit: np.ndarray | float) -> "Mixture":
        """Return the distribution of a variable that is `unit` times as large."""
        return Mixture(self.log_weights, self.locations * unit, self.scales * unit)


@cache
def _t_table(nu: float) -> np.ndarray:
    """Return a t distribution function on the `_T_GRID`, from which it is quick to interpolate."""
    return special.stdtr(nu, np.sinh(_T_GRID))


def first_state(warmup: np.ndarray) -> NetworkState:
    """Return the state before any row, with a first guess at the scale from the warm-up."""
    sizes = np.abs(warmup[warmup != 0])
    size = np.minimum(sizes, 6 * np.median(sizes)).mean() if len(sizes) else 1.0
    return NetworkState(features.first_averages(size), calendar.first_calendar())


def advanced(
    state: NetworkState, rows: features.MeasuredRows | None, earnings: Sequence[float] = ()
) -> tuple[NetworkState, Inputs]:
    """Take rows of one series. Return the state after them, and the inputs of each and the next."""
    averages, dates = state
    if rows and len(rows.y):
        averages, surprises = features.advanced(averages, rows)
        dates = calendar.advanced(dates, rows.day, surprises[..., 0])
    day = calendar.next_day(dates, last=dates.day)
    main, mean, unit = (of_paths[..., 0] for of_paths in features.inputs(averages))
    of_day = calendar.inputs(dates, last=dates.day, day=day)
    inputs = Inputs(
        main,
        of_day,
        mean,
        averages.squares[..., 0] / unit**2,
        unit,
        day,
        calendar.has_earnings(dates, earnings),
    )
    return NetworkState(copy_rows(averages, slice(-1, None)), dates.latest()), inputs


def forecast(
    weights: Weights,
    inputs: Inputs,
    xp: ModuleType = np,
    product: Callable[[np.ndarray, np.ndarray], np.ndarray] = operator.matmul,
) -> Mixture:
    """Return the distribution of each row's observation, divided by the unit.

    `xp` is NumPy or `jax.numpy`, and `product` multiplies two matrices.
    """

    def outputs_of(hidden: np.ndarray, output: np.ndarray, x: np.ndarray) -> np.ndarray:
        width = x.shape[-1]
        units = xp.tanh(product(x, hidden[:-1]) + hidden[-1])
        return product(x, output[:width]) + product(units, output[width:-1]) + output[-1]

    main = outputs_of(weights["hidden"], weights["output"], inputs.main)
    dates = outputs_of(weights["calendar_hidden"], weights["calendar_output"], inputs.calendar)
    # The calendar does not move the skew. Bounds keep strange inputs from giving absurd forecasts.
    outputs = 3 * xp.tanh((main + dates * (np.arange(_OUTPUTS) < _FIRST_OFFSET)) / 3)
    log_scale, *pairs = xp.split(outputs, np.arange(1, _OUTPUTS, 2), axis=-1)
    logits, widths, offsets = (xp.hstack([xp.zeros_like(log_scale), pair]) for pair in pairs)
    logits += _LOGITS.astype(outputs.dtype)
    log_weights = logits - xp.log(xp.exp(logits).sum(axis=-1, keepdims=True))
    scale = xp.exp(log_scale)
    offsets -= (xp.exp(log_weights) * offsets).sum(axis=-1, keepdims=True)
    mean = 0.1 * product(inputs.mean, weights["mean"][:, None])
    scales = xp.exp(_LOG_SCALES.astype(outputs.dtype) + widths / 2)
    return Mixture(log_weights, mean + offsets, scales).times(scale)
