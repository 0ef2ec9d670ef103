"""The built-in dependence expert: a t copula with exponentially weighted correlations.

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
from numpy.linalg import LinAlgError, cholesky, eigh, norm
from scipy.linalg import cho_factor
from scipy.special import stdtrit

from smc_stack.aliases import PyTree
from smc_stack.arrays import not_nan, submatrix
from smc_stack.containers import paired
from smc_stack.errors import check_number
from smc_stack.portfolio.dependence.copulas import (
    Dependence,
    StudentCopula,
    log_densities,
    unit_diagonal,
)

_DEGREES = np.array([4.0, 9.0, 20.0, 60.0])  # the copula is a mixture of these degrees of freedom
_SHOCK_INDEX = 1  # which of them turns PITs into the averaged shocks
_SHARE_RATE = 0.02
_LEAST_SHARE = 0.005


class PairSums(NamedTuple):
    """Exponentially weighted sums for each pair of assets, over the days on which both traded.

    Each has shape (n_assets, n_assets).
    """

    products: np.ndarray
    squares: np.ndarray
    """Entry (i, j) sums the squared shocks of asset i."""
    days: np.ndarray

    def plus(self, today: "PairSums", half_life: float) -> "PairSums":
        """Return the sums after one day of decay, with today's terms added."""
        decay = _decay(half_life)
        return PairSums(*(decay * old + new for old, new in zip(self, today, strict=True)))

    def correlation(self) -> np.ndarray:
        """Return the pairwise correlations that these sums imply."""
        return self.products / np.sqrt(self.squares * self.squares.T + 1e-30)

    def among(self, is_chosen: np.ndarray) -> "PairSums":
        """Return the sums of the marked assets."""
        if is_chosen.all():
            return self
        return PairSums(*(submatrix(sums, is_chosen) for sums in self))


class CorrelationState(NamedTuple):
    """The state of a `MovingCorrelation`. Folders store its arrays by position."""

    slow: PairSums
    fast: PairSums
    factor: np.ndarray
    """The main factor: the slow correlations' unit leading eigenvector, shape (n_assets,)."""
    recent: np.ndarray
    """Recent squared shocks along and across that factor, over their expectations, shape (2,)."""
    shares: np.ndarray
    """The mixture weights of `_DEGREES`."""
    settled: np.ndarray
    """The slow correlations after shrinkage."""
    correlation: np.ndarray
    """The next day's forecast."""


@dataclass(frozen=True)
class MovingCorrelation:
    """A t copula whose correlations are moving averages, and whose tails are learned too.

    Parameters
    ----------
    half_life : float
        The half-life of the slow average, in days.
    prior_days : float
        The strength of shrinkage towards the common correlation, in days for each asset.
    fast_half_life : float
        The half-life of the fast average, in days.
    fast_share : float
        The fast average's share in the forecast.
    factor_half_life : float
        The half-life of the average that scales the main factor, in days.

    Examples
    --------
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

    def init(self, symbols: Sequence[str]) -> CorrelationState:
        """Return the state before the first day, in which the assets are uncorrelated.

        Parameters
        ----------
        symbols : list of str
            The assets, in the order of every later array.

        Returns
        -------
        object
        """
        n_assets = len(symbols)
        no_days = PairSums(*np.zeros((3, n_assets, n_assets)))
        return CorrelationState(
            slow=no_days,
            fast=no_days,
            factor=np.zeros(n_assets),
            recent=np.ones(2),
            shares=np.full_like(_DEGREES, 1 / len(_DEGREES)),
            settled=np.eye(n_assets),
            correlation=np.eye(n_assets),
        )

    def predict(self, state: CorrelationState) -> StudentCopula:
        """Return the next day's copula.

        Parameters
        ----------
        state : object
            What `init` or the last `update` returned.

        Returns
        -------
        Copula
        """
        return StudentCopula(state.correlation, paired(_DEGREES, state.shares))

    def update(self, state: CorrelationState, pit: np.ndarray) -> CorrelationState:
        """Return the state after one day's PITs. NaN marks an asset that did not trade.

        Parameters
        ----------
        state : object
            What `init` or the last `update` returned.
        pit : numpy.ndarray
            For each asset, the probability that its forecast gave to a lower return.

        Returns
        -------
        object
        """
        return self._update(state, pit, np.ones(len(pit), bool))

    def _update(
        self, state: CorrelationState, pit: np.ndarray, focus: np.ndarray
    ) -> CorrelationState:
        """Return the state after one day, with a forecast that depends only on the `focus`.

        That marks some of the assets. The sums of the others go on, in case they come into focus.
        """
        is_known = not_nan(pit)
        if is_known.sum() < 2:
            return state
        degrees = _DEGREES[_SHOCK_INDEX]
        shocks = np.where(is_known, stdtrit(degrees, pit), 0.0)
        is_counted = is_known & focus
        if is_counted.sum() < 2:  # the day says nothing of the focus, whose sums stay as they are
            slow, fast = self._sums_after(state, shocks, is_known)
            in_focus = np.outer(focus, focus)
            return state._replace(
                slow=PairSums(*np.where(in_focus, state.slow, slow)),
                fast=PairSums(*np.where(in_focus, state.fast, fast)),
            )
        root = cholesky(submatrix(state.correlation, is_counted))
        scores, distances = log_densities(root, _DEGREES, pit[is_counted])
        # The t's maximum-likelihood weight stops one extreme day from dominating the averages.
        shocks *= np.sqrt((degrees + is_counted.sum()) / (degrees + distances[_SHOCK_INDEX]))
        slow, fast = self._sums_after(state, shocks, is_known)
        surprise = _variance_ratios(state, shocks * focus, is_counted) - state.recent
        state = state._replace(
            slow=slow,
            fast=fast,
            recent=state.recent + (1 - _decay(self.factor_half_life)) * surprise,
            shares=_updated_shares(state.shares, scores),
        )
        return self._with_forecast(state, focus)

    def _sums_after(
        self, state: CorrelationState, shocks: np.ndarray, is_known: np.ndarray
    ) -> tuple[PairSums, PairSums]:
        """Return the slow and the fast sums after one day's shocks."""
        today = PairSums(
            products=np.outer(shocks, shocks),
            squares=np.outer(shocks**2, is_known),
            days=np.outer(is_known, is_known),
        )
        return state.slow.plus(today, self.half_life), state.fast.plus(today, self.fast_half_life)

    def _with_forecast(self, state: CorrelationState, focus: np.ndarray) -> CorrelationState:
        """Return the state with the next day's correlations, from the sums of the `focus`."""
        is_seen = (np.diag(state.slow.days) > 1e-6) & focus
        if is_seen.sum() < 2:
            identity = np.eye(len(focus))
            return state._replace(settled=identity, correlation=identity)
        slow = state.slow.among(is_seen)
        fast = state.fast.among(is_seen)
        has_gaps = np.ptp(slow.days) > 1e-9  # only then can pairs contradict one another

        settled, common, least_eigenvalue = _shrunk(slow, self.prior_days * is_seen.sum())
        if has_gaps:
            settled = positive_definite(settled, least_eigenvalue / 2)

        factor = np.zeros(len(focus))
        factor[is_seen] = _towards_main_factor(settled, state.factor[is_seen])
        along, across = state.recent
        strength = np.sqrt(np.clip(along / across, 0.04, 25))
        scaled = _with_stronger_factor(settled, factor[is_seen], strength)

        # A pair gets less of its fast correlation while that rests on few days.
        fast_shares = self.fast_share * fast.days * (1 - _decay(self.fast_half_life))
        blend = scaled + fast_shares * (fast.correlation() - scaled)
        np.fill_diagonal(blend, 1.0)
        if has_gaps:
            blend = positive_definite(blend, least_eigenvalue / 20)
        return state._replace(
            factor=factor,
            settled=_with_newcomers(settled, is_seen, common),
            correlation=_with_newcomers(blend, is_seen, common),
        )


def updated(expert: Dependence, state: PyTree, pit: np.ndarray, focus: np.ndarray) -> PyTree:
    """Return any expert's state after a day. A built-in one learns only from the `focus`."""
    if type(expert) is MovingCorrelation:
        return expert._update(state, pit, focus)
    return expert.update(state, pit.copy())


def refocused(expert: Dependence, state: PyTree, focus: np.ndarray) -> PyTree:
    """Return any expert's state, with a built-in one's forecast made for another `focus`."""
    return expert._with_forecast(state, focus) if type(expert) is MovingCorrelation else state


def _decay(half_life: float) -> float:
    return 0.5 ** (1 / half_life)


def _updated_shares(shares: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Move mixture weights a small step towards their posterior, given one day's log `scores`."""
    posterior = np.exp(scores - scores.max()) * shares
    shares = np.maximum(shares + _SHARE_RATE * (posterior / posterior.sum() - shares), _LEAST_SHARE)
    return shares / shares.sum()


def _variance_ratios(
    state: CorrelationState, shocks: np.ndarray, is_counted: np.ndarray
) -> np.ndarray:
    """Return the day's squared shock along and across the main factor, over their expectations."""
    direction = state.factor * is_counted
    length = norm(direction)
    if length < 0.3:  # too little of the factor traded
        return state.recent
    direction /= length
    along = (direction @ shocks) ** 2
    across = shocks @ shocks - along
    expected_along = direction @ state.settled @ direction
    return np.array([along / expected_along, across / (is_counted.sum() - expected_along)]) + 1e-9


def _shrunk(sums: PairSums, prior_days: float) -> tuple[np.ndarray, float, float]:
    """Shrink the sample correlations of two or more assets towards their common mean.

    That mean has the weight of `prior_days`. The result is the matrix, the mean, and a lower bound
    on the eigenvalues that would hold if no asset had missed a day.
    """
    n = len(sums.days)
    sample = sums.correlation()
    days = sums.days * (1 - np.eye(n))
    # Three days of independence keep the first matrices away from singular ones.
    common = np.sum(days * sample) / (days.sum() + 3 * n * (n - 1))
    common = max(common, -0.9 / (n - 1))
    shrunk = (days * sample + prior_days * common) / (days + prior_days)
    np.fill_diagonal(shrunk, 1.0)
    least = min(1 - common, 1 + (n - 1) * common) * prior_days / (days.max() + prior_days)
    return shrunk, common, least


def positive_definite(matrix: np.ndarray, least: float) -> np.ndarray:
    """Return a correlation matrix whose eigenvalues below `least` are reflected above it.

    One that was far below shows that the estimate is uncertain, so it is moved far above.
    """
    try:
        # Single precision is enough to tell, and takes half the time.
        cho_factor((matrix - least * np.eye(len(matrix))).astype(np.float32).T, check_finite=False)
    except LinAlgError:
        values, vectors = eigh(matrix)
        return unit_diagonal((vectors * (least + abs(values - least))) @ vectors.T)
    return matrix


def _towards_main_factor(matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Move a vector towards the matrix's leading eigenvector, by two steps of power iteration."""
    direction = matrix @ (matrix @ (direction + 1e-3))
    return direction / norm(direction)


def _with_stronger_factor(matrix: np.ndarray, direction: np.ndarray, strength: float) -> np.ndarray:
    """Return the correlations after one factor's variance is multiplied by `strength`."""
    loadings = matrix @ direction
    factor = np.outer(loadings, loadings) / (direction @ loadings)
    return unit_diagonal(matrix + (strength - 1) * factor)


def _with_newcomers(matrix: np.ndarray, is_seen: np.ndarray, common: float) -> np.ndarray:
    """Extend a correlation matrix to the assets that have not yet traded.

    Each is taken to load on the mean of the others as a typical asset does.
    """
    if is_seen.all():
        return matrix
    loadings = np.full(len(is_seen), np.sqrt(max(common, 0.0)))
    loadings[is_seen] = matrix.sum(axis=1) / np.sqrt(matrix.sum())
    whole = np.outer(loadings, loadings)
    whole[np.ix_(is_seen, is_seen)] = matrix
    np.fill_diagonal(whole, 1.0)
    return whole


def default_bank() -> dict[str, MovingCorrelation]:
    """Return the dependence experts that a portfolio uses unless others are named.

    Returns
    -------
    dict of str to MovingCorrelation
        The slow and fast half-lives are 120 and 12 days in `fast`, 250 and 30 in `medium`, and
        1,000 and 60 in `slow`. `unshrunk` has those of `medium`, and almost no shrinkage.

    Examples
    --------
    >>> list(ss.dependence.default_bank())
    ['fast', 'medium', 'slow', 'unshrunk']
    """
    return {
        "fast": MovingCorrelation(
            half_life=120, fast_half_life=12, fast_share=0.15, factor_half_life=5
        ),
        "medium": MovingCorrelation(),
        "slow": MovingCorrelation(
            half_life=1000, fast_half_life=60, fast_share=0.3, factor_half_life=7
        ),
        # For assets that track one another closely, whose small spread shrinkage would inflate.
        "unshrunk": MovingCorrelation(
            half_life=250, prior_days=0.02, fast_half_life=30, fast_share=0.1, factor_half_life=20
        ),
    }
