"""The built-in dependence expert: a t copula on moving averages of the shocks' products.

Nothing is fitted. Each day's PITs become t shocks, whose products join a slow and a fast average.
The forecast is made in three steps:

1. The slow correlations are shrunk towards their common mean, the more so the more assets and the
   fewer days there are.
2. Their main factor is made stronger or weaker, as it has been on the last few days.
3. The fast correlations are blended in.

Each pair has its own sums, over the days on which both traded, so assets may come and go.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from smc_stack.errors import check_number
from smc_stack.portfolio.copulas import StudentCopula, log_densities, unit_diagonal

_DEGREES = np.array([4.0, 9.0, 20.0, 60.0])
_OF_SHOCKS = 1  # which of those make the shocks that are averaged
_SHARE_RATE, _LEAST_SHARE = 0.02, 0.005


class Sums(NamedTuple):
    """Fading sums for each pair, over the days on which both traded."""

    products: np.ndarray
    squares: np.ndarray
    """Of the row's asset."""
    days: np.ndarray

    def plus(self, today: "Sums", half_life: float) -> "Sums":
        fade = 0.5 ** (1 / half_life)
        return Sums(*(fade * old + new for old, new in zip(self, today, strict=True)))

    def correlation(self) -> np.ndarray:
        return self.products / np.sqrt(self.squares * self.squares.T + 1e-30)


class State(NamedTuple):
    slow: Sums
    fast: Sums
    factor: np.ndarray
    """The direction of the main factor."""
    recent: np.ndarray
    """Recent squared shocks along it and across it, each over what was expected."""
    shares: np.ndarray
    """Of the degrees of freedom."""
    settled: np.ndarray
    """The correlations after the first step."""
    correlation: np.ndarray


@dataclass(frozen=True)
class MovingCorrelation:
    """A t copula whose correlations are moving averages, and whose tails are learned too.

    half_life: in days, of the slow average.
    prior_days: how many days for each asset the common correlation counts for.
    fast_half_life, fast_share: of the fast average, and its share in the blend.
    factor_half_life: of the average that scales the main factor.

    >>> patient = ss.dependence.MovingCorrelation(half_life=2000, fast_share=0.0)
    >>> patient.predict(patient.init(["A", "B"])).correlation.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    half_life: float = 250.0
    prior_days: float = 0.7
    fast_half_life: float = 30.0
    fast_share: float = 0.2
    factor_half_life: float = 10.0

    def __post_init__(self) -> None:
        for name in ("half_life", "fast_half_life", "factor_half_life"):
            check_number(name, getattr(self, name), "[1, 1e6]")
        check_number("prior_days", self.prior_days, "[0.01, inf)")
        check_number("fast_share", self.fast_share, "[0, 0.9]")

    def init(self, symbols: Sequence[str]) -> State:
        count, shares = len(symbols), np.full(len(_DEGREES), 1 / len(_DEGREES))
        nothing, identity = Sums(*np.zeros((3, count, count))), np.eye(count)
        return State(nothing, nothing, np.zeros(count), np.ones(2), shares, identity, identity)

    def predict(self, state: State) -> StudentCopula:
        return StudentCopula(state.correlation, dict(zip(_DEGREES, state.shares, strict=True)))

    def update(self, state: State, pit: np.ndarray) -> State:
        traded = ~np.isnan(pit)
        if traded.sum() < 2:
            return state
        root = np.linalg.cholesky(state.correlation[np.ix_(traded, traded)])
        scores, squares = log_densities(root, _DEGREES, pit[traded])
        # A t's own weighting, under which one wild day cannot take over the averages.
        degrees, shocks = _DEGREES[_OF_SHOCKS], np.zeros(len(pit))
        weight = (degrees + traded.sum()) / (degrees + squares[_OF_SHOCKS])
        shocks[traded] = np.sqrt(weight) * special.stdtrit(degrees, pit[traded])
        ones = traded.astype(float)
        today = Sums(np.outer(shocks, shocks), np.outer(shocks**2, ones), np.outer(ones, ones))
        rate = 1 - 0.5 ** (1 / self.factor_half_life)
        return self._with_forecast(
            state._replace(
                slow=state.slow.plus(today, self.half_life),
                fast=state.fast.plus(today, self.fast_half_life),
                recent=state.recent + rate * (_surprises(state, shocks, ones) - state.recent),
                shares=_learned_shares(state.shares, scores),
            )
        )

    def _with_forecast(self, state: State) -> State:
        is_seen = np.diag(state.slow.days) > 1e-6
        block = np.ix_(is_seen, is_seen) if not is_seen.all() else np.s_[:, :]
        slow, fast = (Sums(*(part[block] for part in sums)) for sums in (state.slow, state.fast))
        settled, common, least = _shrunk(slow, self.prior_days * is_seen.sum())
        is_ragged = np.ptp(slow.days) > 1e-9  # only then can pairs contradict one another
        settled = _repaired(settled, least / 2) if is_ragged else settled
        factor = np.zeros(len(is_seen))
        factor[is_seen] = _towards_main_factor(settled, state.factor[is_seen])
        strength = np.sqrt(np.clip(state.recent[0] / state.recent[1], 0.04, 25))
        scaled = _with_stronger_factor(settled, factor[is_seen], strength)
        share = self.fast_share * fast.days * (1 - 0.5 ** (1 / self.fast_half_life))
        blend = scaled + share * (fast.correlation() - scaled)
        np.fill_diagonal(blend, 1.0)
        blend = _repaired(blend, least / 20) if is_ragged else blend
        return state._replace(
            factor=factor,
            settled=_with_newcomers(settled, is_seen, common),
            correlation=_with_newcomers(blend, is_seen, common),
        )


def _learned_shares(shares: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A small step towards each member's chance of having made the day."""
    chances = np.exp(scores - scores.max()) * shares
    shares = np.maximum(shares + _SHARE_RATE * (chances / chances.sum() - shares), _LEAST_SHARE)
    return shares / shares.sum()


def _surprises(state: State, shocks: np.ndarray, traded: np.ndarray) -> np.ndarray:
    """The day's squared shock along the main factor and across it, over their expected values."""
    direction = state.factor * traded
    if (length := np.linalg.norm(direction)) < 0.3:
        return state.recent
    direction = direction / length
    along, expected = (direction @ shocks) ** 2, direction @ state.settled @ direction
    return (
        np.array([along / expected, (shocks @ shocks - along) / (traded.sum() - expected)]) + 1e-9
    )


def _shrunk(sums: Sums, prior_days: float) -> tuple[np.ndarray, float, float]:
    """The matrix, the common correlation, and its least eigenvalue had no day been missed."""
    count, raw = len(sums.days), sums.correlation()
    days = sums.days * (1 - np.eye(count))
    # Three days of independence keep the first matrices away from singular ones.
    common = float(np.sum(days * raw) / (days.sum() + 3 * count * max(count - 1, 1)))
    common = max(common, -0.9 / max(count - 1, 1))
    shrunk = (days * raw + prior_days * common) / (days + prior_days)
    np.fill_diagonal(shrunk, 1.0)
    least = min(1 - common, 1 + (count - 1) * common) * prior_days / (days.max() + prior_days)
    return shrunk, common, least


def _repaired(matrix: np.ndarray, least: float) -> np.ndarray:
    """With no eigenvalue below `least`. One that was far below shows doubt, and goes far above."""
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return unit_diagonal((vectors * (least + np.abs(values - least))) @ vectors.T)
    return matrix


def _towards_main_factor(matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Two steps of power iteration, which keep up with a matrix that moves slowly."""
    direction = matrix @ (matrix @ (direction + 1e-3))
    return direction / np.linalg.norm(direction)


def _with_stronger_factor(matrix: np.ndarray, direction: np.ndarray, strength: float) -> np.ndarray:
    loadings = matrix @ direction
    factor = np.outer(loadings, loadings) / (direction @ loadings)
    return unit_diagonal(matrix + (strength - 1) * factor)


def _with_newcomers(matrix: np.ndarray, is_seen: np.ndarray, common: float) -> np.ndarray:
    """An asset that has never traded is taken to follow the others' mean, as a typical one does."""
    if is_seen.all():
        return matrix
    loadings = np.full(len(is_seen), np.sqrt(max(common, 0.0)))
    loadings[is_seen] = matrix.sum(axis=1) / np.sqrt(matrix.sum())
    whole = np.outer(loadings, loadings)
    whole[np.ix_(is_seen, is_seen)] = matrix
    np.fill_diagonal(whole, 1.0)
    return whole


def default_bank() -> dict[str, MovingCorrelation]:
    """The dependence experts that a portfolio has unless you name others.

    >>> list(ss.dependence.default_bank())
    ['fast', 'medium', 'slow', 'unshrunk']
    """
    return {
        "fast": MovingCorrelation(120, 0.7, 12, 0.15, 5),
        "medium": MovingCorrelation(),
        "slow": MovingCorrelation(1000, 0.7, 60, 0.3, 7),
        # For assets that track one another closely, whose small spread shrinkage would inflate.
        "unshrunk": MovingCorrelation(250, 0.02, 30, 0.1, 20),
    }
