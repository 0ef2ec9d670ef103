"""What a model adds to its base's forecast, and how that fades beyond the next row.

It has two effects: the log of its volatility over the base's, and its shift of the mean in units
of the base's volatility. Each is taken to decay by its own first autocorrelation so far. That is
measured about zero, so an effect that is always there does not fade.
"""

import numpy as np

from smc_stack.compute import running_sum
from smc_stack.protocols import Densities

_MOST_PERSISTENT = 0.99
NO_EFFECTS = np.zeros((3, 2))
"""For both effects: the latest, the sum of products with the one before, and that of squares."""


class WithEffects:
    """A model's `Densities`, with its base's and the effects on each row."""

    def __init__(
        self, densities: Densities, base: Densities, columns: np.ndarray, before: np.ndarray
    ) -> None:
        """`columns` start with the base's mean and volatility. `before` has the earlier effects."""
        self.length = densities.length
        self.discrete = densities.discrete
        self.states_moments = densities.states_moments
        self.ends = densities.ends
        self.outline = densities.outline
        self.log_prob = densities.log_prob
        self.base = base
        self.mean, self.volatility = columns[: self.length, :2].T
        effects = np.zeros((0, 2))
        if self.length:
            mean, variance, *_ = self.outline()
            with np.errstate(all="ignore"):
                ratios = np.sqrt(variance) / self.volatility
                effects = np.column_stack([np.log(ratios), (mean - self.mean) / self.volatility])
        latest, products, squares = before
        effects = np.vstack([latest, np.nan_to_num(effects, posinf=0, neginf=0)])
        self.effects = np.stack(
            [
                effects,
                running_sum(products, effects[1:] * effects[:-1]),
                running_sum(squares, effects[1:] ** 2),
            ],
            axis=1,
        )
        """As `NO_EFFECTS` lists them, before the first row and after each."""

    def faded(self, steps: int) -> np.ndarray:
        """Return the shift and the factor on the base's coming rows, shape (2, length, steps)."""
        latest, products, squares = self.effects[1:].transpose(1, 2, 0)[..., None]
        persistence = np.clip(products / (squares + 1e-12), 0, _MOST_PERSISTENT)
        log_factor, shift = latest * persistence ** np.arange(steps)
        factor = np.exp(log_factor)
        return np.array(
            [self.volatility[:, None] * shift + self.mean[:, None] * (1 - factor), factor]
        )
