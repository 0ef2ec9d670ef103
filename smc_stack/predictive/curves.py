"""Piecewise-linear distribution functions, from which every risk number is read, and mixtures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ABSURD_VARIANCE, _SMALL_WEIGHT = 100.0, 0.1


class Curves(NamedTuple):
    """Piecewise-linear distribution functions, with a row for each forecast."""

    knots: np.ndarray
    cdf: np.ndarray
    mean: np.ndarray
    """NaN where there is none."""
    variance: np.ndarray
    """Infinite where there is none."""
    missing: np.ndarray
    """How far the density was from integrating to one."""

    @classmethod
    def of_draws(
        cls, values: np.ndarray, chances: np.ndarray, mean: float, variance: float
    ) -> "Curves":
        """Return one distribution that gives each of these values its chance."""
        order = np.argsort(values)
        reached = np.append(0, chances[order].cumsum())
        knots, cdf = values[order].repeat(2), (reached / reached[-1]).repeat(2)[1:-1]
        return cls(knots[None], cdf[None], np.array([mean]), np.array([variance]), np.zeros(1))

    def shifted(self, by: float) -> "Curves":
        """Return the distributions with this amount added to every outcome."""
        return self._replace(knots=self.knots + by, mean=self.mean + by)


def without_outliers(weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return weights without any small one whose expert's variance is far above the median."""
    order = np.argsort(variances, axis=1)
    reached = np.cumsum(np.take_along_axis(weights, order, 1), axis=1) >= 0.5
    middle = np.take_along_axis(order, reached.argmax(axis=1)[:, None], 1)
    is_absurd = variances > _ABSURD_VARIANCE * np.take_along_axis(variances, middle, 1)
    dropped = np.where(is_absurd & (weights < _SMALL_WEIGHT), weights, 0.0)
    return (weights - dropped) / (1 - dropped.sum(axis=1, keepdims=True))


def mix(experts: Sequence[Curves], weights: np.ndarray, thin: bool) -> Curves:
    """Return each row's mixture of the experts, on knots that are dense wherever any expert's are.

    With `thin`, only some of the knots are kept, which suits continuous distributions.
    """
    if len(experts) == 1 and (weights > 0).all() and (experts[0].missing < 0.5).all():
        return experts[0]._replace(
            variance=np.where(np.isnan(experts[0].mean), np.inf, experts[0].variance)
        )
    stride = max(len(experts) // 2, 1) if thin else 1
    count = -(-sum(curves.knots.shape[1] for curves in experts) // stride) + 1
    knots, cdf = np.zeros((2, len(weights), count))
    means, variances, missing = np.array([curves[2:] for curves in experts]).transpose(1, 2, 0)
    is_used, own = (weights > 0) & (missing < 0.5), np.empty(cdf.shape)
    for used in {tuple(row) for row in is_used.tolist() if any(row)}:  # nearly always just one
        rows, chosen = np.flatnonzero((is_used == used).all(axis=1)), np.flatnonzero(used).tolist()
        union = np.hstack([experts[at].knots[rows] for at in chosen])
        union.sort(axis=1)
        knots[rows] = union[:, np.linspace(0, union.shape[1] - 1, count).round().astype(int)]
    for at, curves in enumerate(experts):
        for row, is_own in enumerate(is_used[:, at].tolist()):
            own[row] = np.interp(knots[row], curves.knots[row], curves.cdf[row]) if is_own else 0.0
        cdf += weights[:, at, None] * own

    def average(values: np.ndarray) -> np.ndarray:
        return np.sum(weights * np.where(weights > 0, values, 0.0), axis=1)

    with np.errstate(all="ignore"):
        mean = average(means)
        variance = np.nan_to_num(
            average(variances + (means - mean[:, None]) ** 2), nan=np.inf, posinf=np.inf
        )
        return Curves(knots, cdf / cdf[:, -1:], mean, variance, average(np.minimum(missing, 1)))
