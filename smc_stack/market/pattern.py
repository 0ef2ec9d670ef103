"""The seasonal pattern of volatility over the day and the week, learned bar by bar.

A bar's log scale is a level, which follows the market, plus effects of its time of day at four
resolutions, of its weekday, of opening a session, and of the time since the bar before. Each effect
has a Gaussian posterior, which a Kalman step moves along the score of a Student-t. That score is
bounded, so an outlier moves it little. Coarse effects are shared by many bars and are learned
first.

Five such models run in parallel. One has no effects. The others expect a weak or a strong pattern,
and measure time either by the clock, which survives a late open, or from the session's open, which
survives daylight saving. They are weighted by their likelihood, so where there is no pattern the
first takes over, and the factor is exactly one.

A bar touches only a few effects, so plain floats are several times quicker here than arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import exp, log, log1p

from smc_stack.market.schedule import DAY, HOUR, Bar, weekday

_NU = 5.0
_INFORMATION = 2 * _NU / (_NU + 3)  # one observation's Fisher information on its log scale
_DRIFT = 0.001  # the share of an effect's prior variance that is restored with each of its bars
_GAP_EFFECT = 0.25  # the prior coefficient of ln(gap / step), half of a random walk's
_WEEKEND_EFFECT = 0.1  # a closed weekend holds more news than a night, but far from three times
_NEGLIGIBLE = 0.05  # the seasonal models are ignored below this total weight
_NO_LEAD = -4.4  # with so low a lead, all four are below it

# Each group of effects: how many it has, and their prior standard deviation.
_GROUPS = {
    "four_hours": (6, 0.2),
    "hour": (24, 0.15),
    "twenty_minutes": (72, 0.08),
    "five_minutes": (288, 0.05),
    "weekday": (7, 0.06),
    "weekend": (1, 0.3),
    "open": (1, 0.3),
    "open_after_weekend": (1, 0.15),
    "gap": (1, 0.08),
}
_COUNTS = [count for count, _ in _GROUPS.values()]
_STARTS = dict(zip(_GROUPS, accumulate(_COUNTS, initial=0), strict=False))
_EFFECTS = sum(_COUNTS)
_STRENGTHS = (0.0, 1.0, 1.0, 2.2, 2.2)
_MODELS = len(_STRENGTHS)
_SEASONAL_MODELS = _MODELS - 1
_COUNTS_FROM_OPEN = (False, False, True, False, True)
_PRIOR_VARIANCE = [
    (strength * deviation) ** 2
    for strength in _STRENGTHS
    for count, deviation in _GROUPS.values()
    for _ in range(count)
]
Features = Sequence[Sequence[tuple[int, float]]]
"""The seasonal regressors of one bar: for each model, the position and weight of each effect."""


def _features_of(bar: Bar) -> Features:
    """Return the regressors for a bar's weekday, time of day, session open and gap."""
    time, step, gap, since_open, opens, is_intraday, suspended_for = bar
    after_weekend = opens and gap > 40 * HOUR
    if suspended_for:  # the layer widens that forecast itself
        gap = step
    elif opens:  # a weekend has an effect of its own
        gap = min(gap, DAY)
    clocks = (time % DAY, since_open % DAY) if is_intraday and not opens else ()
    return _features(weekday(time), opens, after_weekend, gap / step, clocks)


@lru_cache(maxsize=4096)
def _features(
    day: int, opens: bool, after_weekend: bool, steps: float, clocks: tuple[int, ...]
) -> Features:
    """Return the regressors of a kind of bar. `clocks` has its time of day and since the open."""
    shared: list[tuple[int, float]] = [
        (_STARTS["weekday"] + day, 1.0),
        (_STARTS["weekend"], day > 4 and not opens),
        (_STARTS["open"], opens),
        (_STARTS["open_after_weekend"], after_weekend),
        (_STARTS["gap"], log(steps)),
    ]
    features = []
    for model, (strength, from_open) in enumerate(zip(_STRENGTHS, _COUNTS_FROM_OPEN, strict=True)):
        terms = shared + (_time_of_day_loadings(clocks[from_open]) if clocks else [])
        start = model * _EFFECTS
        features.append([(start + index, weight) for index, weight in terms if weight and strength])
    return features


def _time_of_day_loadings(seconds: int) -> list[tuple[int, float]]:
    """Return the (effect index, weight) pairs for a time of day, given in seconds.

    They are its five-minute bucket and, at each coarser resolution, the two knots that it lies
    between, weighted for linear interpolation.
    """
    loadings = [(_STARTS["five_minutes"] + seconds // 300, 1.0)]
    for group in ("four_hours", "hour", "twenty_minutes"):
        count, _ = _GROUPS[group]
        start = _STARTS[group]
        knot, beyond = divmod(seconds * count / DAY, 1)
        loadings += [(start + int(knot), 1 - beyond), (start + (int(knot) + 1) % count, beyond)]
    return loadings


@dataclass
class Pattern:
    """An online estimate of how volatility varies with the time of day and the weekday.

    It averages five models of the log scale by their likelihood, and each list has an item for each
    model. `means` and `variances` are the Gaussian posterior of the seasonal effects, with all of
    the first model's effects before the second's.
    """

    means: list[float]
    variances: list[float]
    average: list[float]
    """The mean total effect of recent bars, which is counted as part of the level."""
    slow_level: list[float]
    fast_level: list[float]
    log_weights: list[float]
    bars: int = 0

    @classmethod
    def from_prior(cls, size: float, is_intraday: bool) -> "Pattern":
        """Return the estimate before any data, for returns whose standard deviation is `size`."""
        effects = [0.0] * _EFFECTS
        effects[_STARTS["gap"]] = _GAP_EFFECT
        effects[_STARTS["open_after_weekend"]] = _WEEKEND_EFFECT
        chance = 0.5 if is_intraday else 0.01  # the prior probability of any pattern
        return cls(
            means=[0.0] * _EFFECTS + effects * _SEASONAL_MODELS,
            variances=[*_PRIOR_VARIANCE],
            average=[0.0] * _MODELS,
            slow_level=[log(size)] * _MODELS,
            fast_level=[0.0] * _MODELS,
            log_weights=[log(1 - chance)] + [log(chance / _SEASONAL_MODELS)] * _SEASONAL_MODELS,
        )

    @property
    def lead(self) -> float:
        """The log posterior odds of the best seasonal model against the model with no pattern."""
        return max(self.log_weights[1:]) - self.log_weights[0]

    def factor(self, bar: Bar) -> float:
        """Return the ratio of a bar's expected volatility to that of a typical bar."""
        if self.lead < _NO_LEAD:
            return 1.0
        best = max(self.log_weights)
        weights = [exp(log_weight - best) for log_weight in self.log_weights]
        total = sum(weights)
        if weights[0] > (1 - _NEGLIGIBLE) * total:
            return 1.0
        log_factor = 0.0
        for weight, terms, average in zip(weights, _features_of(bar), self.average, strict=True):
            effect = 0.0
            for index, loading in terms:
                effect += self.means[index] * loading
            log_factor += weight * (effect - average)
        return exp(log_factor / total)

    def learn(self, bar: Bar, deviation: float) -> None:
        """Update the effects, levels and model weights with one bar's centred return."""
        self.bars += 1
        memory = min(self.bars + 1, 2000)
        slow_rate = max(0.012, 0.5 / (self.bars + 10))
        means = self.means
        variances = self.variances
        for model, terms in enumerate(_features_of(bar)):
            effect = -self.average[model]
            effect_variance = 0.0
            for index, loading in terms:
                effect += means[index] * loading
                effect_variance += variances[index] * loading * loading
            log_scale = self.slow_level[model] + self.fast_level[model] + effect
            shock = deviation * exp(-log_scale)
            square = shock * shock / (_NU - 2)
            score = (_NU + 1) * square / (1 + square) - 1
            self.log_weights[model] -= log_scale + (_NU + 1) / 2 * log1p(square)
            for index, loading in terms:
                variance = variances[index]
                covariance = variance * loading
                gain = covariance / (1 + _INFORMATION * effect_variance)
                means[index] += gain * score
                process_noise = _DRIFT * (_PRIOR_VARIANCE[index] - variance)
                variances[index] = variance - _INFORMATION * gain * covariance + process_noise
            self.average[model] += effect / memory
            self.fast_level[model] = 0.9 * self.fast_level[model] + 0.04 * score
            self.slow_level[model] += slow_rate * score

    def reset_level(self, size: float) -> None:
        """Set the volatility level of every model to `size`, and keep the seasonal effects."""
        self.slow_level = [log(size)] * _MODELS
        self.fast_level = [0.0] * _MODELS
