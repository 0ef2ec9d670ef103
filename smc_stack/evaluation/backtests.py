"""Backtests of value at risk and expected shortfall. A breach is an outcome below the quantile."""

from typing import Any

import numpy as np
from scipy.special import bdtr, chdtrc, xlogy

from smc_stack.errors import InputError, check_number
from smc_stack.evaluation.comparison import TestResult, two_sided


def _flags(breaches: Any) -> np.ndarray:
    flags = np.asarray(breaches)
    if flags.ndim != 1 or not len(flags) or not np.isin(flags, (0, 1)).all():
        raise InputError("breaches must be a series of True and False, such as observed < q01.")
    return flags.astype(bool)


def _log_likelihood(flags: np.ndarray, chance: float | None = None) -> float:
    hits, count = flags.sum(), len(flags)
    chance = hits / max(count, 1) if chance is None else chance
    return float(xlogy(hits, chance) + xlogy(count - hits, 1 - chance))


def _ratio_test(free: float, restricted: float, freedom: int) -> TestResult:
    statistic = max(2 * (free - restricted), 0.0)
    return TestResult(statistic, float(chdtrc(freedom, statistic)))


def kupiec(breaches: Any, level: float) -> TestResult:
    """Kupiec's (1995) likelihood-ratio test that breaches occur at the rate `level`.

    >>> round(ss.evaluation.kupiec([True] * 10 + [False] * 240, 0.01).statistic, 2)
    12.96
    """
    flags, level = _flags(breaches), check_number("level", level, "(0, 1)")
    return _ratio_test(_log_likelihood(flags), _log_likelihood(flags, level), 1)


def christoffersen(breaches: Any, level: float | None = None) -> TestResult:
    """Christoffersen's (1998) test that a breach does not make the next more or less likely.

    With `level` it is the joint test of that and of Kupiec's rate (conditional coverage).

    >>> ss.evaluation.christoffersen([True] * 5 + [False] * 245).p_value < 0.001
    True
    """
    flags = _flags(breaches)
    before, after = flags[:-1], flags[1:]
    markov = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    if level is None:
        return _ratio_test(markov, _log_likelihood(after), 1)
    return _ratio_test(markov + kupiec(flags, level).statistic / 2, _log_likelihood(after), 2)


def traffic_light(breaches: Any, level: float = 0.01) -> str:
    """The Basel zone of the last 250 rows: "green", "yellow" or "red".

    >>> ss.evaluation.traffic_light([True] * 5 + [False] * 245)
    'yellow'
    """
    flags = _flags(breaches)[-250:]
    chance = bdtr(int(flags.sum()), len(flags), check_number("level", level, "(0, 1)"))
    # On a few rows even no breach at all is a likely count, which is no reason for alarm.
    return "green" if chance < 0.95 or not flags.any() else "yellow" if chance < 0.9999 else "red"


def shortfall_test(pit: Any, level: float = 0.025) -> TestResult:
    """Du and Escanciano's (2017) unconditional test of expected shortfall, from the PIT values.

    A positive statistic means that the tail was worse than forecast.

    >>> round(ss.evaluation.shortfall_test((np.arange(1000) + 0.5) / 1000).p_value, 6)
    1.0
    """
    values, level = np.asarray(pit, float), check_number("level", level, "(0, 1)")
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise InputError("pit must be a series of probabilities from 0 to 1.")
    depth = np.maximum(level - values, 0) / level
    return two_sided(
        (depth.mean() - level / 2) * np.sqrt(len(values) / (level * (1 / 3 - level / 4)))
    )
