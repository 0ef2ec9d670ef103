"""How a forecast of the market layer's adjusted data becomes one of the data themselves.

The experts forecast z = (y - centre) / factor. Undoing that divides their density by the factor.
If zeros are common, a share of the probability is then moved to zero. It is spread evenly over a
narrow interval, so that the whole remains a density, and scores still shift with the unit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smc_stack.predictive.curves import Curves, mix, without_outliers

LARGE_FACTOR = 1.5
"""A row that an announcement makes this much wider is forecast and scored, but updates nothing."""


class Adjustment(NamedTuple):
    """What the market layer takes out of a row. Each field is a number, or one for each row."""

    centre: Any
    factor: Any
    zero_chance: Any
    zero_width: Any
    """Half the length of the interval over which the chance of zero is spread."""

    def for_expert(self, allows_for_zeros: bool) -> "Adjustment":
        """Return it without the chance of zero, for an expert whose forecasts stay as given."""
        return self if allows_for_zeros else self._replace(zero_chance=0 * self.zero_chance)

    def adjusted(self, y: np.ndarray | float) -> np.ndarray:
        return (y - self.centre) / self.factor

    @np.errstate(divide="ignore", invalid="ignore")
    def log_density(self, adjusted_log_density: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the log density at `y`, given an expert's at `adjusted(y)`."""
        moving = adjusted_log_density - np.log(self.factor) + np.log1p(-self.zero_chance)
        chance = np.where(abs(y) <= self.zero_width, self.zero_chance, 0.0)
        return np.logaddexp(moving, np.log(chance / (2 * self.zero_width)))

    def mixture(
        self, experts: Sequence[Curves], weights: np.ndarray, thin: bool, zeros: Sequence[bool]
    ) -> Curves:
        """Return the mixture, in the data's units, of experts' forecasts of the adjusted data.

        `zeros` says which of the experts get the chance of zero.
        """
        weights = without_outliers(
            weights, np.column_stack([expert.variance for expert in experts])
        )
        chance = self.zero_chance * (1 - weights[:, ~np.array(zeros)].sum(axis=1))
        weights = weights * ((1 - np.outer(self.zero_chance, zeros)) / (1 - chance[:, None]))
        mixed = mix(experts, weights, thin)
        moving = mixed._replace(
            knots=self.centre[:, None] + self.factor[:, None] * mixed.knots,
            mean=self.centre + self.factor * mixed.mean,
            variance=self.factor**2 * mixed.variance,
        )
        if not chance.any():
            return moving
        uniform_around_zero = Curves(
            knots=np.outer(self.zero_width, [-1, 1]),
            cdf=np.tile([0.0, 1.0], (len(chance), 1)),
            mean=np.zeros_like(chance),
            variance=self.zero_width**2 / 3,
            missing=moving.missing,
        )
        return mix([moving, uniform_around_zero], np.column_stack([1 - chance, chance]), thin=False)
