"""Whether a realised measure is a variance or a volatility."""

import numpy as np
import pandas as pd

from smc_stack.notices import warn
from smc_stack.reading.tables.table import Column

_UNITS = np.array([1, 1e4, 252, 252e4])  # a variance in decimal or percent, daily or annual


def is_variance(column: Column, values: np.ndarray, returns: np.ndarray) -> bool:
    """Return whether a column with these values holds a variance.

    Its name decides first, then its size beside the returns, and last, with a warning, how it
    moves.
    """
    if column.has_word("var|variance|rvar"):
        return True
    if column.has_word("vol|volatility|rvol|sd"):
        return False
    rows = pd.DataFrame({"square": returns**2, "measure": values})[values > 0]
    # Medians resist bad cells. The median squared shock is about 0.4 in market data.
    variances = rows.query("square > 0").square.median() / 0.4 * _UNITS
    size = rows.measure.median()
    fits_variance, fits_volatility = (
        any((0.2 * variances < implied) & (implied < 3 * variances)) for implied in (size, size**2)
    )
    if fits_variance != fits_volatility:
        return fits_variance
    verdict = _moves_as_a_variance(rows)
    warn(
        "realised_unit_guessed",
        f"Neither its name nor its size says what {column.name!r} is. By how it moves, it is taken "
        f"as a {'variance' if verdict else 'volatility'}. To settle that, call it "
        "realised_variance or realised_volatility.",
        subject=column.name,
    )
    return verdict


def _moves_as_a_variance(rows: pd.DataFrame) -> bool:
    """Return whether the column `measure` scales with the squared returns in the column `square`.

    With under 250 rows, the test is whether the measure is as noisy as a variance.
    """
    if len(rows) < 250:
        return bool(np.log(rows.measure).diff().std() > 0.45)
    logs = np.log(rows.groupby(np.arange(len(rows)) // 10).mean().query("square > 0"))
    return bool(logs.square.cov(logs.measure) < 1.45 * logs.measure.var())
