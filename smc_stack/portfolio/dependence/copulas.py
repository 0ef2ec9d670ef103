"""The interface of a dependence expert, and the Student-t copula.

An asset's PIT (probability integral transform) is the probability that its own forecast gave to a
return below the observed one. Each PIT is uniform on its own. A copula is their joint distribution,
so the joint density of the returns is the product of the assets' own densities and the copula's.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.linalg import LinAlgError, cholesky, eigh
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import gammaln, stdtr, stdtrit

from smc_stack.arrays import not_nan, submatrix
from smc_stack.errors import InputError, check_number

NORMAL_DEGREES = 1e6  # a t with this many is a normal, to the precision that matters here


@runtime_checkable
class Copula(Protocol):
    """The joint distribution of the assets' PITs on one day.

    An asset's PIT is the probability that its own forecast gave to a return below the observed one.

    Examples
    --------
    >>> isinstance(ss.dependence.StudentCopula(np.eye(2)), ss.dependence.Copula)
    True
    """

    def log_density(self, pit: np.ndarray) -> float:
        """Return the copula's log density at one day's PITs.

        Parameters
        ----------
        pit : numpy.ndarray
            One PIT for each asset. Assets whose PIT is NaN are marginalised out.

        Returns
        -------
        float
        """

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw PITs for all the assets.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of randomness.
        count : int
            The number of draws.

        Returns
        -------
        numpy.ndarray
            A row for each draw and a column for each asset.
        """


@runtime_checkable
class Dependence(Protocol):
    """A dependence expert: a forecaster of the next day's copula from the assets' past PITs.

    It is three functions of a state, in plain Python and NumPy.

    Examples
    --------
    >>> class Independent:
    ...     def init(self, symbols): return len(symbols)
    ...     def predict(self, state): return ss.dependence.StudentCopula(np.eye(state))
    ...     def update(self, state, pit): return state
    >>> isinstance(Independent(), ss.dependence.Dependence)
    True
    """

    def init(self, symbols: Sequence[str]) -> Any:
        """Return the state before the first day, for assets with these symbols.

        Parameters
        ----------
        symbols : list of str
            The assets, in the order of every later array.

        Returns
        -------
        object
        """

    def predict(self, state: Any) -> Copula:
        """Return the next day's copula, with the assets in the order of `symbols`.

        Parameters
        ----------
        state : object
            What `init` or the last `update` returned.

        Returns
        -------
        Copula
        """

    def update(self, state: Any, pit: np.ndarray) -> Any:
        """Return a new state after one day's PITs. NaN marks an asset that has none that day.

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


class StudentCopula:
    """The copula of a multivariate Student-t, or a mixture of several with one correlation.

    Parameters
    ----------
    correlation : array_like
        A symmetric, positive definite matrix with ones on its diagonal.
    degrees : float or mapping of float to float
        The degrees of freedom, above 2. Fewer make joint extremes likelier, and the default gives
        the Gaussian copula. A mapping from several values to their shares gives a mixture.

    References
    ----------
    Demarta and McNeil (2005), The t copula and related copulas.

    Examples
    --------
    >>> copula = ss.dependence.StudentCopula([[1, 0.5], [0.5, 1]], degrees=5)
    >>> round(copula.log_density(np.array([0.01, 0.01])), 2)
    2.47
    """

    def __init__(
        self, correlation: ArrayLike, degrees: float | Mapping[float, float] = np.inf
    ) -> None:
        self.correlation = np.array(correlation, float)
        if not _is_correlation(self.correlation):
            raise InputError(
                "A correlation matrix must be square, symmetric and finite, with ones on its "
                "diagonal."
            )
        shares = degrees if isinstance(degrees, Mapping) else {degrees: 1.0}
        checked = [check_number("degrees", value, "(2, inf]") for value in shares]
        self._degrees = np.minimum(checked, NORMAL_DEGREES)
        self._shares = np.array(
            [check_number("A share", share, "(0, inf)") for share in shares.values()]
        )
        self._shares /= self._shares.sum()

    def log_density(self, pit: np.ndarray) -> float:
        """Return the log density at one PIT for each asset, marginalising out any that is NaN.

        Parameters
        ----------
        pit : numpy.ndarray
            For each asset, the probability that its forecast gave to a lower return.

        Returns
        -------
        float
        """
        is_known = not_nan(pit)
        by_degrees, _ = log_densities(
            cholesky_of(self, is_known), self._degrees, np.asarray(pit)[is_known]
        )
        return float(np.logaddexp.reduce(np.log(self._shares) + by_degrees))

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` draws of the PITs, with draws in rows and assets in columns.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of randomness.
        count : int
            The number of draws.

        Returns
        -------
        numpy.ndarray
        """
        root = cholesky_of(self, np.arange(len(self.correlation)))
        degrees = random.choice(self._degrees, (count, 1), p=self._shares)
        normals = random.standard_normal((count, len(root))) @ root.T
        return stdtr(degrees, normals * np.sqrt(degrees / random.chisquare(degrees)))


def _is_correlation(matrix: np.ndarray) -> bool:
    is_square = matrix.ndim == 2 and len(matrix) == matrix.shape[1]
    return (
        is_square
        and abs(matrix - matrix.T).max() < 1e-8
        and abs(matrix.diagonal() - 1).max() < 1e-8
    )


def unit_diagonal(covariance: np.ndarray) -> np.ndarray:
    """Return the correlation matrix of a covariance matrix."""
    volatilities = np.sqrt(np.diag(covariance))
    return covariance / np.outer(volatilities, volatilities)


def with_block(whole: np.ndarray, block: np.ndarray, assets: np.ndarray) -> np.ndarray:
    """Return a correlation matrix in which that among some `assets` is replaced by `block`.

    The others keep their correlations with the replaced assets' whitened shocks, so that the result
    is still positive semidefinite.
    """
    among = np.ix_(assets, assets)
    result = whole.copy()
    result[:, assets] = (
        whole[:, assets] @ matrix_power(whole[among], -0.5) @ matrix_power(block, 0.5)
    )
    result[assets] = result[:, assets].T
    result[among] = block
    return result


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric matrix, which may be singular."""
    values, vectors = eigh(matrix)
    is_kept = values > 1e-12 * values.max(initial=0)
    vectors = vectors[:, is_kept]
    return (vectors * values[is_kept] ** exponent) @ vectors.T


def components_of(copula: StudentCopula) -> Iterator[tuple[float, float]]:
    """Return the degrees of freedom and the weight of each t copula in the mixture."""
    return zip(copula._degrees, copula._shares, strict=True)


def cholesky_of(copula: StudentCopula, assets: np.ndarray | list[int]) -> np.ndarray:
    """Return the Cholesky factor of the copula's correlation matrix among these assets."""
    try:
        return cholesky(submatrix(copula.correlation, assets))
    except LinAlgError:
        raise InputError(
            "Its correlation matrix is not positive definite. Shrink it towards the identity."
        ) from None


@lru_cache(maxsize=4)  # the experts all ask for the same, and it is slow
def _t_shocks(degrees: tuple[float, ...], pit: tuple[float, ...]) -> np.ndarray:
    """Return the t variates at these PITs, shape (n_assets, n_degrees)."""
    return stdtrit(degrees, np.reshape(pit, (-1, 1)))


def log_densities(
    root: np.ndarray, degrees: np.ndarray, pit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a t copula's log density and squared Mahalanobis distance for each of `degrees`.

    `root` is the Cholesky factor of the correlation matrix, and `pit` has shape (n_assets,). The
    density is that of the multivariate t, over the product of its marginal densities.
    """
    n_assets = len(pit)
    shocks = _t_shocks(tuple(degrees), tuple(pit))
    distances = np.sum(solve_triangular(root, shocks, lower=True, check_finite=False) ** 2, axis=0)
    log_gamma = gammaln(degrees / 2)
    constant = gammaln((degrees + n_assets) / 2) - log_gamma - np.log(np.diag(root)).sum()
    constant -= n_assets * (gammaln((degrees + 1) / 2) - log_gamma)
    joint = (degrees + n_assets) / 2 * np.log1p(distances / degrees)
    marginals = (degrees + 1) / 2 * np.log1p(shocks**2 / degrees).sum(axis=0)
    return constant - joint + marginals, distances
