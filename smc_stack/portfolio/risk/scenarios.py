"""Joint scenarios of the assets' gains, drawn from a mixture of copulas."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from smc_stack.arrays import all_finite, are_probabilities
from smc_stack.compute import derive_seed
from smc_stack.errors import InputError
from smc_stack.portfolio.dependence.copulas import (
    NORMAL_DEGREES,
    Copula,
    StudentCopula,
    cholesky_of,
    components_of,
)
from smc_stack.portfolio.inputs.book import Exposure
from smc_stack.portfolio.risk.direct import Direct
from smc_stack.portfolio.risk.marginals import Marginals
from smc_stack.portfolio.risk.strata import places_of, strata_of, uniform_places
from smc_stack.predictive.curves import Curves

_LEAST_WEIGHT = 1e-3  # a copula with less weight in the mixture gets no scenarios
_MANY_ASSETS = 125  # a book of up to twice as many gets half the scenarios, and so on
_PLAIN_DRAWS = 8  # random draws that replace each stratum, for a copula that can only be sampled


class Scenarios(NamedTuple):
    """Joint outcomes of the gains, each with its probability."""

    gains: np.ndarray
    """Shape (n_scenarios, n_assets)."""
    chances: np.ndarray

    def moments(self, loadings: np.ndarray, marginals: Marginals) -> tuple[float, float]:
        """Return a weighted sum's mean and variance, made to agree with the assets' forecasts."""
        variance = np.inf
        if all_finite(marginals.stretch):
            variance = self.variance(marginals.bulk(self.gains) @ (loadings * marginals.stretch))
        return loadings @ marginals.mean, variance

    def variance(self, values: np.ndarray) -> float:
        """Return the variance of `values`, which has shape (n_scenarios,)."""
        return (values - values @ self.chances) ** 2 @ self.chances

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """Return the probability of a lower value than each scenario's, plus half of its own."""
        order = np.argsort(values, kind="stable")
        ranks = np.empty(len(values))
        ranks[order] = self.chances[order].cumsum()
        return ranks - self.chances / 2

    def tail_means(self, weights: np.ndarray, level: float) -> np.ndarray:
        """Return each asset's mean gain over the scenarios in the portfolio's tail at `level`.

        A level above a half means the upper tail.
        """
        if level > 0.5:
            return self.tail_means(-weights, 1 - level)
        order = np.argsort(self.gains @ weights)
        chances_in_tail = np.diff(self.chances[order].cumsum().clip(max=level), prepend=0)
        return chances_in_tail @ self.gains[order] / level


class Copulas(NamedTuple):
    """One day's weighted copulas, one from each dependence expert, and how to draw from them."""

    mixture: Sequence[tuple[float, Copula]]
    symbols: Sequence[str]
    """The assets of the copulas, in their order."""
    sources: np.ndarray
    """For each asset of the panel, the position of its shock in the copulas.

    A duplicate shares another's.
    """
    seed: int
    size: int
    """Roughly how many scenarios `draw` gives."""

    def each_alone(self) -> list["Copulas"]:
        """Return the copulas with all the weight on each expert in turn."""
        return [self._replace(mixture=[(1.0, copula)]) for _, copula in self.mixture]

    def curves(self, exposure: Exposure, marginals: Marginals, direct: Direct | None) -> Curves:
        """Return the distribution of a portfolio's gain, blended with any direct forecast."""
        # Among many assets the random directions average out, so fewer scenarios do as well.
        size = self.size // ceil(len(exposure.assets) / _MANY_ASSETS)
        scenarios = self._replace(size=size).draw(exposure.assets, marginals, exposure.loadings)
        returns = exposure.total(scenarios.gains)
        mean, variance = scenarios.moments(exposure.loadings, marginals)
        if direct:
            returns = direct.blended(returns, scenarios.ranks(returns))
            mean, variance = direct.moments(mean, variance)
        return Curves.of_draws(returns, scenarios.chances, mean, variance)

    def draw(self, assets: np.ndarray, marginals: Marginals, loadings: np.ndarray) -> Scenarios:
        """Return scenarios of these assets' gains, stratified along a portfolio's loadings."""
        sources = self.sources[assets]
        shocked = sorted(set(sources.tolist()), key=self.symbols.__getitem__)
        follows = sources[:, None] == shocked  # shape (n_assets, n_shocked)
        # `places` are PITs, written as fractional indices into the grid of quantiles.
        if len(shocked) == 1:  # all copulas agree
            places, chances = uniform_places(2**15)
            places = places[:, None]
        else:
            parts = self._parts(shocked, risks=(loadings * marginals.size) @ follows)
            places, chances = map(np.concatenate, zip(*parts, strict=True))
        gains = marginals.at(places.take(follows.argmax(axis=1), axis=1))
        return Scenarios(gains, chances / chances.sum())

    def plain_draws(
        self, assets: np.ndarray, marginals: Marginals, size: int, seed: int
    ) -> np.ndarray:
        """Return equally likely draws of these assets' gains, shape (size, n_assets)."""
        random = np.random.default_rng(seed)
        weights, copulas = zip(*self.mixture, strict=True)
        counts = random.multinomial(size, np.array(weights) / sum(weights)).tolist()
        places = [
            self._sampled(copula, random, count)
            for copula, count in zip(copulas, counts, strict=True)
            if count
        ]
        return marginals.at(random.permutation(np.vstack(places))[:, self.sources[assets]])

    def _parts(
        self, shocked: list[int], risks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the places and the probabilities of the scenarios from each part of the mixture.

        Those of a t copula are stratified along `risks`, the portfolio's risk from each shock.
        """
        normals = _normals(tuple(self.symbols[asset] for asset in shocked), self.seed, self.size)
        used = 0
        for position, (weight, copula) in enumerate(self.mixture):
            if weight < _LEAST_WEIGHT:
                continue
            if type(copula) is not StudentCopula:
                count = ceil(weight * self.size * _PLAIN_DRAWS)
                random = np.random.default_rng(derive_seed(self.seed, "copula", position))
                yield (
                    self._sampled(copula, random, count)[:, shocked],
                    np.full(count, weight / count),
                )
                continue
            root = cholesky_of(copula, shocked)
            for degrees, share in components_of(copula):
                count = 2 ** max(round(log2(weight * share * self.size)), 5)
                strata = strata_of(degrees, count)
                unused = normals.take(range(used, used + count // 2), axis=0, mode="wrap")
                used += len(unused)
                shocks = strata.shocks(root, risks, unused)
                yield places_of(shocks, degrees), weight * share * strata.chances

    def _sampled(self, copula: Copula, random: np.random.Generator, count: int) -> np.ndarray:
        """Return the places of `count` draws, or raise if a copula's shape or range is wrong."""
        pit = np.asarray(copula.sample(random, count), float)
        if pit.shape != (count, len(self.symbols)) or not are_probabilities(pit):
            raise InputError(
                f"{type(copula).__name__}.sample must give {count} rows of {len(self.symbols)} "
                f"numbers from 0 to 1; it gave shape {pit.shape}."
            )
        return places_of(ndtri(pit), NORMAL_DEGREES)


@lru_cache(maxsize=4)
def _normals(symbols: tuple[str, ...], seed: int, size: int) -> np.ndarray:
    """Return standard normal draws, shape (size / 2, n_symbols).

    Each asset's are derived from its symbol, and so are the same on every day and in every book.
    """
    return np.column_stack(
        [
            np.random.default_rng(derive_seed(seed, "shocks", symbol)).standard_normal(size // 2)
            for symbol in symbols
        ]
    )
