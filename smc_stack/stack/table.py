"""The forecast table: each expert's predictive distribution and log score, for every scored row.

It does not depend on the combiner. Weights, the stack's risk numbers and each expert's own are all
functions of it, so another combiner or level needs no expert to run again.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.arrays import join_rows, nan_where, nans, take_rows
from smc_stack.compute import spans, thread_map
from smc_stack.containers import paired
from smc_stack.experts.runner import shifted_sources
from smc_stack.named_arrays import join_columns
from smc_stack.notices import warn
from smc_stack.predictive.curves import mix
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.levels import QUANTILE_GRID
from smc_stack.predictive.moments import GRID_POINTS
from smc_stack.predictive.statistics import MOST_MISSING, forecast_columns
from smc_stack.predictive.tabulated import Tabulated, tabulate
from smc_stack.protocols import Densities
from smc_stack.series import label
from smc_stack.stack.batch import Decisions

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that is computed when it is first called for, and then kept. It pickles as that."""

    def __init__(self, compute: Callable[[], T] | None = None, value: T | None = None) -> None:
        """Take what computes it, or else the `value` if that is known already."""
        self._compute = compute
        self._value: Any = value

    @property
    def is_ready(self) -> bool:
        return self._compute is None

    def __call__(self) -> T:
        if (compute := self._compute) is not None:
            self._value = compute()
            self._compute = None
        return self._value

    def __reduce__(self) -> tuple[type, tuple[None, T]]:
        return Lazy, (None, self())


class Schema(NamedTuple):
    """What a stack's tables hold."""

    names: list[str]
    classes: list[object] | None
    levels: tuple[float, ...]
    has_distributions: bool
    zeros: list[bool]
    """For each expert, whether the market layer's chance of a zero is added to its forecasts.

    That is its trait `is_adjusted`, so it also says whether the layer widens its forecasts.
    Pickles hold the field, so the name stays.
    """


class Distributions(Lazy[Tabulated]):
    """One expert's forecasts of consecutive rows, tabulated when they are first needed.

    Tabulating costs about as much as filtering, and a live loop may never read the result. Until
    then, row `i` has the forecast `sources[i]` of `densities`, or none if that is -1.
    """

    def __init__(self, densities: Densities, sources: np.ndarray, classes: int) -> None:
        """`classes` is their number, or 0 for forecasts of numbers."""
        super().__init__(self._tabulate)
        self.densities = densities
        self.sources = sources
        self.classes = classes

    def _tabulate(self) -> Tabulated:
        classes = self.classes
        blank = nans((1, classes or GRID_POINTS), float if classes else np.float32)
        parts = [Tabulated.of_grid(blank)]
        rows = np.arange(self.densities.length)
        if len(rows) and classes:
            labels = np.tile(np.arange(float(classes)), (len(rows), 1))
            parts.append(Tabulated.of_grid(self.densities.log_prob(labels, rows)))
        elif len(rows):
            parts.append(tabulate(self.densities))
        tabulated = join_rows(parts).take(self.sources + 1)
        del self.densities  # they may hold a filter's particles
        return tabulated


def joined_distributions(parts: Sequence[Lazy[Tabulated]]) -> Lazy[Tabulated]:
    """Return consecutive rows' distributions as one. Those still to do are then done together."""
    densities: list[Densities] = []
    sources = []
    for part in parts:
        if part.is_ready or not isinstance(part, Distributions):
            return Lazy(lambda: join_rows([part() for part in parts]))
        sources.append(shifted_sources(part.sources, densities))
        densities.append(part.densities)
        classes = part.classes
    return Distributions(Joined(densities), np.concatenate(sources), classes)


class ExpertForecasts(NamedTuple):
    """One expert's columns of the forecast table."""

    log_scores: np.ndarray
    """In the data's units. Minus infinity once the expert has failed, and NaN if it is absent."""
    update_scores: np.ndarray
    """What the combiner learns from: the log density of the value that the experts learned. It is
    minus infinity if the row is masked, and NaN if the expert made no forecast."""
    distributions: Lazy[Tabulated] | None
    """Of the adjusted data. None if the stack keeps none."""

    @classmethod
    def joined(cls, parts: Sequence["ExpertForecasts"]) -> "ExpertForecasts":
        if len(parts) == 1:
            return parts[0]
        log_scores, update_scores, distributions = zip(*parts, strict=True)
        return cls(
            np.concatenate(log_scores),
            np.concatenate(update_scores),
            distributions[0] and joined_distributions(distributions),
        )


class ForecastTable(NamedTuple):
    """Consecutive scored rows, with the market layer's decisions and every expert's forecasts."""

    time: pd.Index
    y: np.ndarray
    decisions: Decisions
    experts: Sequence[ExpertForecasts]

    @property
    def update_scores(self) -> np.ndarray:
        """What the combiner learns from, shape (rows, experts)."""
        return np.column_stack([expert.update_scores for expert in self.experts])

    def tabulated(self) -> list[Tabulated]:
        """Return every expert's distributions, or nothing if none are kept."""
        parts = [expert.distributions for expert in self.experts if expert.distributions]
        return thread_map(Lazy.__call__, parts, threads=len(self.y) > 8)

    def mixture_columns(self, weights: np.ndarray, schema: Schema) -> Arrays:
        """Return the risk numbers, or the class probabilities, of the mixture with these weights.

        A row with no weight, or whose density does not integrate to one, is NaN.
        """
        experts = self.tabulated()
        if schema.classes is not None:
            chances = np.nan_to_num(np.exp([expert.grid for expert in experts]))
            names = [f"p_{name}" for name in schema.classes]
            return paired(names, np.einsum("re,erc->cr", weights, chances))
        thin = not any(expert.discrete.any() for expert in experts)
        adjustment = self.decisions.adjustment

        @np.errstate(invalid="ignore")
        def columns_of(span: slice) -> Arrays:
            curves = [expert.take(span).curves() for expert in experts]
            shares = weights[span]
            if adjustment:
                mixed = take_rows(adjustment, span).mixture(curves, shares, thin, schema.zeros)
            else:
                mixed = mix(curves, shares, thin)
            risks = forecast_columns(mixed, self.y[span], schema.levels, QUANTILE_GRID)
            is_lost = (mixed.missing > MOST_MISSING) | ~shares.any(axis=1)
            return {name: nan_where(is_lost, column.T).T for name, column in risks.items()}

        columns = join_columns(thread_map(columns_of, spans(len(self.y), 128)))
        lost = np.flatnonzero(np.isnan(columns["q50"]) & weights.any(axis=1))
        if len(lost):
            warn(
                "nan_forecast",
                f"The forecasts are NaN on {len(lost)} row(s), first {label(self.time[lost[0]])}: "
                "a density there does not integrate to one.",
            )
        return columns
