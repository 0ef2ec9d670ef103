"""Stratified draws of a multivariate Student t, and their places in the grid of quantiles.

A portfolio's return is nearly a function of one linear combination of the shocks. So that
combination is stratified: it takes evenly spaced values, which reach far into both tails and carry
their exact probabilities, and only the other directions are random. A few thousand scenarios then
do the work of a hundred thousand.

A *place* is a probability, written as a fractional index into `QUANTILE_GRID`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.special import chdtri, ndtr, stdtrit

from smc_stack.predictive.levels import QUANTILE_GRID

NODES = np.arange(len(QUANTILE_GRID), dtype=float)
_CELL = 0.1  # narrower than any gap between two quantiles
_GOLDEN_STEP = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over the unit interval


class Strata(NamedTuple):
    """Strata of a multivariate t along one direction. Each field has shape (n_strata,)."""

    along: np.ndarray
    """The t variate along that direction."""
    radius: np.ndarray
    """A draw of the scale of the other directions, given that variate."""
    chances: np.ndarray

    def shocks(self, root: np.ndarray, risks: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return correlated t shocks, shape (n_strata, n_assets), stratified on `shocks @ risks`.

        `root` is the correlation matrix's Cholesky factor. `normals` drive the other directions,
        and have shape (n_strata / 2, n_assets).
        """
        direction = root.T @ risks
        if not direction.any():
            direction = root[0]
        direction = direction / norm(direction)
        across = (normals - np.outer(normals @ direction, direction)) @ root.T
        # Adjacent strata take antithetic draws, whose errors cancel.
        shocks = np.outer(self.along, root @ direction)
        shocks[::2] += self.radius[::2, None] * across
        shocks[1::2] -= self.radius[1::2, None] * across
        return shocks


@lru_cache(maxsize=512)
def strata_of(degrees: float, count: int) -> Strata:
    """Return `count` strata of a t distribution, whose edges are evenly spaced normal scores."""
    # The range is asymmetric, or every copula would have an edge exactly at the median.
    edges = np.array([0, *ndtr(np.linspace(-4.413, 4.4, count + 1)[1:-1]), 1])
    along = stdtrit(degrees, (edges[1:] + edges[:-1]) / 2)
    uniforms = (0.5 + np.arange(count // 2) * _GOLDEN_STEP) % 1
    chi_squares = chdtri(degrees + 1, uniforms).repeat(2)
    return Strata(along, np.sqrt((degrees + along**2) / chi_squares), chances=np.diff(edges))


def places_of(shocks: np.ndarray, degrees: float) -> np.ndarray:
    """Return the places of Student-t variates."""
    # This is np.interp, without the binary search that would be most of a portfolio's time.
    quantiles, node_by_cell = _t_quantiles(degrees)
    shocks = shocks.clip(quantiles[0], quantiles[-1])
    nodes = node_by_cell.take(((shocks - quantiles[0]) / _CELL).astype(int))
    nodes += shocks > quantiles[1:].take(nodes)
    return nodes + (shocks - quantiles.take(nodes)) / np.diff(quantiles).take(nodes)


def uniform_places(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and the probabilities of `count` strata of a single asset."""
    strata = strata_of(6.0, count)
    return places_of(strata.along, 6.0), strata.chances


@lru_cache(maxsize=512)
def _t_quantiles(degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles, and the last node before each of the equal cells that cover them."""
    quantiles = stdtrit(degrees, QUANTILE_GRID)
    starts = np.arange(quantiles[0], quantiles[-1] + _CELL, _CELL)
    return quantiles, quantiles[1:-1].searchsorted(starts)
