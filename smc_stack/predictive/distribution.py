"""Forecasts of the next observation, as users hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smc_stack.arrays import has_nan, take_rows
from smc_stack.errors import InputError, check_choice, check_count, check_seed, unknown
from smc_stack.notices import warn
from smc_stack.predictive.adjustment import Adjustment
from smc_stack.predictive.curves import Curves, mix
from smc_stack.predictive.gains import check_return_type, checked_amount, losses
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.statistics import (
    MOST_MISSING,
    cdf,
    expected_shortfall,
    quantile,
    risk_columns,
    upper_shortfall,
)
from smc_stack.predictive.tabulated import KNOTS, tabulate
from smc_stack.protocols import Densities


def _probabilities(level: ArrayLike) -> np.ndarray:
    """Return a user's probabilities as an array, or refuse any that is not between 0 and 1."""
    levels = _numbers("level", level)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"A level must lie strictly between 0 and 1, as 0.01 does; got {level!r}.")
    return levels


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    """Return a user's argument as an array of numbers, or refuse it under this name."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if has_nan(values):
        raise InputError(f"{name} must be a number or an array of numbers, not {given!r}.")
    return values


def summary_of(curves: Curves, levels: tuple[float, ...]) -> pd.Series:
    """Return the mean, volatility, quantiles and shortfalls of one distribution."""
    return pd.Series({name: value for name, [value] in risk_columns(curves, levels).items()})


class BaseForecast:
    """The risk numbers that a forecast of one series and one of a portfolio have in common."""

    _levels: tuple[float, ...]
    std: Callable[..., float]

    @cached_property
    def _curves(self) -> Curves:
        raise NotImplementedError

    @property
    def volatility(self) -> float:
        """The standard deviation, which `std` returns too."""
        return self.std()

    def cdf(self, value: ArrayLike) -> Any:
        """Return the probability of an outcome at or below a value.

        Parameters
        ----------
        value : float or array_like
            An outcome, in the data's units.

        Returns
        -------
        float or numpy.ndarray
        """
        return self._evaluated(cdf, _numbers("value", value))

    def quantile(self, level: ArrayLike) -> Any:
        """Return the value that the outcome falls below with a given probability.

        Parameters
        ----------
        level : float or array_like
            The probability. 0.01 gives the 99% value at risk, as a negative return.

        Returns
        -------
        float or numpy.ndarray
        """
        return self._rounded(self._evaluated(quantile, _probabilities(level)))

    def expected_shortfall(self, level: ArrayLike = 0.025, *, tail: str = "lower") -> Any:
        """Return the mean outcome in one tail of the forecast.

        Parameters
        ----------
        level : float or array_like
            The probability of the tail. The default gives the 97.5% expected shortfall.
        tail : {"lower", "upper"}
            A long position loses in the lower tail. With "upper", the levels 0.025 and 0.975
            both mean the highest 2.5%.

        Returns
        -------
        float or numpy.ndarray
            A return in the data's units, so a loss is negative. It is infinite if the tail is too
            heavy to have a mean.
        """
        levels = _probabilities(level)
        check_choice("tail", tail, ("lower", "upper"))
        if tail == "upper":
            return self._evaluated(upper_shortfall, np.maximum(levels, 1 - levels))
        high = levels.max(initial=0)
        if high > 0.5:
            warn(
                "level_is_no_tail",
                f"expected_shortfall({high:g}) is the mean of the lowest {100 * high:g}% of "
                f"outcomes, which is no tail. For the worst {100 - 100 * high:.4g}%, pass "
                f'{1 - high:.4g}; for the highest, add tail="upper".',
            )
        return self._evaluated(expected_shortfall, levels)

    def summary(self) -> pd.Series:
        """Return the numbers that a row of the table `forecasts` has, as a Series.

        Returns
        -------
        pandas.Series
        """
        return summary_of(self._curves, self._levels)

    def _evaluated(
        self, statistic: Callable[[Curves, np.ndarray], np.ndarray], points: np.ndarray
    ) -> Any:
        """Return a statistic at each point, in the points' shape: a number for a number."""
        return statistic(self._curves, points.ravel()).reshape(points.shape)[()]

    def _rounded(self, values: Any) -> Any:
        """Return outcomes as the data have them. Only a forecast of counts rounds them."""
        return values


@dataclass(eq=False, repr=False)
class Forecast(BaseForecast):
    """The predictive distribution of the next observation, in the data's units.

    Get one from `Stack.predict`. Its methods take a number or an array. For classifiers,
    `log_prob` takes labels, and only it, `sample`, `probabilities` and `summary` apply.

    Examples
    --------
    >>> stack = ss.Stack({"garch": ss.SMC(ss.models.garch())})
    >>> _ = stack.update(ss.sp500())
    >>> forecast = stack.predict()
    >>> bool(forecast.expected_shortfall(0.01) < forecast.quantile(0.01) < 0 < forecast.std())
    True
    """

    _experts: Sequence[Densities]
    _weights: np.ndarray
    _seed: int
    _classes: Sequence[Any] | None
    _adjustment: Adjustment | None
    _zeros: Sequence[bool]
    """Whether each expert gets the adjustment's chance of zero."""
    _levels: tuple[float, ...]

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if "_portable" in attributes:  # a pickle of version 1.1
            rebuild, parts = vars(self).pop("_portable")
            self._experts = rebuild(parts)
            self._adjustment = vars(self).pop("_terms")
            self._zeros = [True] * len(parts)

    @cached_property
    def _each(self) -> list[Curves]:
        """Each expert's distribution function. Those of one kind are tabulated in one call."""
        experts = self._experts
        joined = Joined(experts)
        if (
            joined.discrete
            or not joined.states_moments
            or len({expert.ends for expert in experts}) > 1
        ):
            return [tabulate(expert, 4 * KNOTS).curves() for expert in experts]
        together = tabulate(joined, 4 * KNOTS).curves()
        return [take_rows(together, [row]) for row in range(len(experts))]

    @cached_property
    def _curves(self) -> Curves:
        if self._classes is not None:
            raise InputError(
                "This forecast is of a class. Use probabilities(), log_prob or sample."
            )
        weights = self._weights[None]
        if self._adjustment:
            of_one_row = Adjustment(*np.vstack(self._adjustment))
            curves = of_one_row.mixture(self._each, weights, thin=False, zeros=self._zeros)
        else:
            curves = mix(self._each, weights, thin=False)
        if curves.missing[0] > MOST_MISSING:
            cure = "Check that each expert's log_prob is normalised."
            if self._experts[0].discrete:
                cure += " Counts must also lie within 820 whole numbers; log_prob works for any."
            raise InputError(
                f"The predictive density misses a total mass of one by {curves.missing[0]:.0%}, so "
                f"it has no reliable quantiles. {cure}"
            )
        return curves

    def log_prob(self, value: ArrayLike) -> Any:
        """Return the log density, computed from every particle of every expert.

        Parameters
        ----------
        value : float or array_like
            An outcome in the data's units, or a classifier's label.

        Returns
        -------
        float or numpy.ndarray
        """
        if self._classes is None:
            points = _numbers("value", value)
        else:
            labels = np.asarray(value, object)
            points = pd.Index(self._classes).get_indexer(labels.ravel()).reshape(labels.shape)
            if (points < 0).any():
                raise unknown("class", labels[points < 0][0], self._classes)
        y = points.astype(float).ravel()
        adjustment = self._adjustment
        adjusted = adjustment.adjusted(y) if adjustment else y
        terms = []
        for expert, weight, has_zeros in zip(
            self._experts, self._weights, self._zeros, strict=True
        ):
            if weight:
                [log_density] = expert.log_prob(adjusted[None], np.zeros(1, int))
                if adjustment:
                    log_density = adjustment.for_expert(has_zeros).log_density(log_density, y)
                terms.append(np.log(weight) + log_density)
        return np.logaddexp.reduce(terms).reshape(points.shape)[()]

    def probabilities(self) -> pd.Series:
        """Return a classifier's probability of each class, as a Series.

        Returns
        -------
        pandas.Series
        """
        if self._classes is None:
            raise InputError("This forecast is of a number, not a class. Use cdf or quantile.")
        return pd.Series(np.exp(self.log_prob(self._classes)), self._classes, name="probability")

    def losses(self, position: float, return_type: str = "log") -> pd.Series:
        """Return a position's value at risk and expected shortfall, in its currency.

        Parameters
        ----------
        position : float
            The amount held. A short position is negative.
        return_type : {"log", "simple", "change"}
            What the data are: decimal returns of either kind, or changes of a price, in which
            case the position is a number of units.

        Returns
        -------
        pandas.Series
            `var99`, `var95` and `es975`, as positive losses. Each of the stack's `levels` adds a
            pair, such as `var999` and `es999`.
        """
        check_return_type(self._curves, return_type)
        return pd.Series(losses(self._curves, checked_amount(position), return_type, self._levels))

    def mean(self) -> float:
        """Return the mean, or NaN with a warning if the tails are too heavy for one.

        Returns
        -------
        float
        """
        mean = self._curves.mean.item()
        if np.isnan(mean):
            warn(
                "no_mean",
                "The forecast has no mean: an expert's tails are too heavy. Use quantile(0.5).",
            )
        return mean

    def std(self) -> float:
        """Return the standard deviation, or volatility. Very heavy tails make it infinite.

        Returns
        -------
        float
        """
        return np.sqrt(self._curves.variance).item()

    def sample(self, size: int = 1, seed: int | None = None) -> np.ndarray:
        """Return independent draws of the next observation.

        Parameters
        ----------
        size : int
            How many to draw.
        seed : int, optional
            By default the draws follow from the stack's seed and its data.

        Returns
        -------
        numpy.ndarray
        """
        random = np.random.default_rng(self._seed if seed is None else check_seed(seed))
        size = check_count("size", size, 1)
        if self._classes is not None:
            chances = self.probabilities().to_numpy()
            return random.choice(np.asarray(self._classes), size, p=chances / chances.sum())
        return self.quantile(random.uniform(size=size))

    def summary(self) -> pd.Series:
        """Return the numbers of a row of the table `forecasts`, or a classifier's probabilities.

        Returns
        -------
        pandas.Series
        """
        return super().summary() if self._classes is None else self.probabilities()

    def _rounded(self, values: Any) -> Any:
        return np.round(values) + 0.0 if self._experts[0].discrete else values

    def __repr__(self) -> str:
        numbers = self.summary()
        shown = (
            numbers.nlargest(3) if self._classes else numbers[["mean", "volatility", "q01", "q99"]]
        )
        return f"Forecast({', '.join(f'{name}={value:.4g}' for name, value in shown.items())})"


def curves_of(forecast: BaseForecast) -> Curves:
    """Return a forecast's distribution function, for the package's own use."""
    return forecast._curves


def reweighted(forecast: Forecast, weights: np.ndarray) -> Forecast:
    """Return the forecast that other weights make of the same experts, sharing their work."""
    other = replace(forecast, _weights=weights)
    if forecast._classes is None:
        other._each = forecast._each
    return other
