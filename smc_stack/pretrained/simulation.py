"""Futures of one series, drawn from the network a row at a time."""

from collections.abc import Iterator

import numpy as np

from smc_stack.arrays import take_rows
from smc_stack.lazy import special
from smc_stack.pretrained import calendar, features, network
from smc_stack.pretrained.features import Averages, MeasuredRows
from smc_stack.pretrained.network import Inputs, NetworkState, Weights
from smc_stack.pretrained.term_structure import TermStructure
from smc_stack.protocols import Draws

# Simulated volatility is damped beyond the larger of these multiples of the long-run mean absolute
# return and of the first step's volatility. They were chosen by QLIKE on 63-day windows.
_TIMES_USUAL = 4.0
_TIMES_FIRST = 1.5
_DAMPED_POWER = 0.3


def fed_back(
    weights: Weights,
    state: NetworkState,
    inputs: Inputs,
    first_volatility: float,
    factors: np.ndarray,
    seed: int,
    paths: int,
) -> Iterator[Draws]:
    """Simulate futures that each update a copy of the moving averages with their own draws.

    There is a row for each of the market layer's `factors`. Simulated rows have no bars or volume,
    which the network was trained to do without. It was trained one step ahead, and fed its own
    draws a few paths would explode. So a volatility beyond a bound, which real series seldom pass,
    grows only as a small power.
    """
    random = np.random.default_rng(seed)
    averages, dates = state
    averages = Averages(*(average.repeat(paths, axis=-1) for average in averages))
    day = inputs.day
    last_day = dates.day
    usual_size = features.long_run_size(averages)
    bound = max(_TIMES_USUAL * usual_size, _TIMES_FIRST * first_volatility)
    for factor in factors:
        main, mean, unit = (part[0].T for part in features.inputs(averages))
        of_day = calendar.allowed(
            calendar.inputs(dates, last_day, day), inputs.has_earnings, factor
        )
        of_paths = inputs._replace(main=main, calendar=of_day, mean=mean)
        mixture = network.forecast(weights, of_paths.in_single_precision()).times(unit)
        excess = np.maximum(mixture.volatility / bound, 1)[:, None]
        mixture = mixture.times(excess ** (_DAMPED_POWER - 1))
        y = mixture.sample(random)
        yield Draws(y, *mixture.moments())
        averages, _ = features.advanced(averages, MeasuredRows(y[None], day))
        averages = take_rows(averages, slice(1, None))
        last_day = day
        day = calendar.next_day(dates, day)


def with_stated_totals(
    futures: Iterator[Draws], means: np.ndarray, variances: np.ndarray, later: TermStructure
) -> Iterator[Draws]:
    """Move futures so that their totals have the distributions that the further outputs state.

    Each path keeps its rank among the totals. `means` and `variances` are those of each row.
    """
    first = next(futures)
    yield first
    paths = len(first.value)
    scores = special.ndtri((np.arange(paths) + 0.5) / paths)
    drawn_total = total = first.value.astype(float)
    for horizon, draws in enumerate(futures, start=2):
        drawn_total = drawn_total + draws.value
        [shape] = later.shapes([horizon]).quantiles(scores)
        ordered = means[:horizon].sum() + np.sqrt(variances[:horizon].sum()) * shape
        value = ordered[drawn_total.argsort().argsort()] - total
        total = total + value
        yield Draws(*np.broadcast_arrays(value, means[horizon - 1], variances[horizon - 1]))
