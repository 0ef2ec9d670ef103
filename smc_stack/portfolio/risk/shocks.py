"""How a shock to some assets spreads to the others, in a stress test."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import solve
from scipy.special import ndtri

from smc_stack.arrays import nan_where, not_nan
from smc_stack.errors import InputError
from smc_stack.portfolio.inputs.panel import AssetPanel

_HALF_LIFE = 500  # in days; long, so that one more day hardly moves a response
_ORDINARY_MOVE = 3.0  # in standard deviations; any correlation passes on this much of a shock
_MARKET_CRASH = 25.0  # about the S&P 500's fall of 19 October 1987; a sure one passes on this much
_CHANCE_TO_SURE = (3.0, 7.0)  # the t statistics of a correlation between which trust in it grows


class Shock(NamedTuple):
    """A move of some assets."""

    gains: dict[str, float]
    """By symbol."""
    others_follow: bool


def shocked_gains(shock: Shock, panel: AssetPanel, held: np.ndarray) -> np.ndarray:
    """Return the gains of the `held` assets after a shock.

    One that follows is regressed on the shocked assets. The regression is of the normal scores of
    past PITs, so that neither a bad price nor a volatile week decides it.
    """
    shocked = [panel.symbols.index(symbol) for symbol in shock.gains]
    moves = np.array(list(shock.gains.values()))
    are_returns = panel.return_type != "change"
    if are_returns and (moves.min() < -1 or moves.max() >= 5):
        raise InputError("A shock is a simple return from -1 up to 5. Write -10% as -0.10.")
    volatilities = _usual_volatilities(panel)
    scores = nan_where(panel.stale(), ndtri(panel.all_pits))
    deviations = moves / volatilities[shocked]
    gains = np.zeros(len(panel.symbols))
    for asset in held if shock.others_follow else ():
        response = _response(scores[:, asset], scores[:, shocked], deviations)
        gains[asset] = volatilities[asset] * response
    gains[shocked] = moves
    return gains[held].clip(min=-1 if are_returns else -np.inf)


def _recency_weights(is_known: np.ndarray) -> np.ndarray:
    """Return weights that halve with every `_HALF_LIFE` later known rows, and are 0 if unknown."""
    return is_known * 0.5 ** ((is_known.sum(axis=0) - is_known.cumsum(axis=0)) / _HALF_LIFE)


def _usual_volatilities(panel: AssetPanel) -> np.ndarray:
    """Return each asset's average forecast volatility."""
    weights = _recency_weights(np.isfinite(panel.spreads))
    return np.nansum(weights * panel.spreads, axis=0) / weights.sum(axis=0).clip(min=1) + 1e-30


def _response(scores: np.ndarray, shocked_scores: np.ndarray, deviations: np.ndarray) -> float:
    """Return one asset's expected move, in its standard deviations.

    No history shows that a correlation holds for a default or a broken peg. So a shock counts only
    up to a reach, and the rest is the shocked asset's own. The reach is an ordinary day's move if
    the correlation could be chance, and a market crash if it is sure. It grows without limit as
    the correlation nears one, so that a fund follows its index all the way.

    Parameters
    ----------
    scores : numpy.ndarray
        The asset's normal scores, shape (n_days,), with NaN where it has none.
    shocked_scores : numpy.ndarray
        Those of the shocked assets, shape (n_days, n_shocked).
    deviations : numpy.ndarray
        The shocks, each in its asset's standard deviations.
    """
    is_shared = not_nan(shocked_scores + scores[:, None])
    weights = _recency_weights(is_shared.sum(axis=1) > 0)
    y = np.nan_to_num(scores)
    x = np.nan_to_num(shocked_scores)
    gram = (x.T * weights) @ x
    products = (weights * y) @ x
    explained = products**2 / (gram.diagonal() * (weights * y**2 @ is_shared) + 1e-30)
    unexplained = (1 - explained).clip(min=1e-9)
    effective_days = (weights @ is_shared) ** 2 / (weights**2 @ is_shared + 1e-30)
    t_statistics = np.sqrt((effective_days - 2).clip(min=0) * explained / unexplained)
    reach = np.interp(t_statistics, _CHANCE_TO_SURE, (_ORDINARY_MOVE, _MARKET_CRASH)) / unexplained
    # The ridge is a prior variance of 1 / n_shocked on each slope. It steadies near twins.
    ridge = len(deviations) * unexplained.min() * np.eye(len(deviations))
    return float(solve(gram + ridge, products) @ deviations.clip(-reach, reach))
