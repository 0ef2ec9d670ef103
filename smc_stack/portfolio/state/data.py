"""All that a portfolio knows at one moment, and the forecast of the next day that follows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, TableSource
from smc_stack.arrays import nans, not_nan
from smc_stack.containers import paired
from smc_stack.errors import InputError
from smc_stack.portfolio.dependence.correlations import MovingCorrelation
from smc_stack.portfolio.inputs.book import Book
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.risk.days import past_forecaster
from smc_stack.portfolio.risk.joint import JointForecast, NextDay, widened
from smc_stack.portfolio.risk.scenarios import Copulas
from smc_stack.portfolio.state.learning import DependenceLearner, DependenceStack, DependenceState
from smc_stack.stack.learning.spec import StackData

GivenWeights: TypeAlias = "Mapping[str, float] | TableSource | None"
"""Holdings as a user gives them. None means equal weights."""
_CLEAR_LEAD = 0.8  # of the weight


@dataclass(frozen=True)
class PortfolioData:
    """A portfolio's assets' forecasts, its holdings, and what it has learned of dependence.

    A book's risk must not depend on assets that it does not hold. So unless it holds them all, the
    dependence experts run a second time, and see only its own. A *focus* is the mask of the assets
    that they see, with a row for each day and for the next.
    """

    panel: AssetPanel
    holdings: Holdings
    book: Book
    """The holdings as weights on each day."""
    stack: DependenceStack
    """The dependence experts and their combiner."""
    left_out: Mapping[str, str]
    """Why each symbol that has no forecasts has none."""
    asset_stack: Callable[[str], StackData]
    """An asset's stack, by its symbol."""
    remembered: JSON
    """The flags that a later call need not repeat, such as the calendar."""
    _joints: dict[tuple[bytes, bool], JointForecast] = field(default_factory=dict, init=False)
    """The latest joint forecast, since many weights are tried on the same assets."""
    state: DependenceState = cast(DependenceState, None)  # noqa: RUF009
    """The experts' state for all the assets, with the joint scores. `after_all_days` sets it."""
    held_state: DependenceState | None = None
    """Their state after the second run, if there is one."""

    @property
    def book_state(self) -> DependenceState:
        """The experts' state for the book, which has its forecasts."""
        return self.held_state or self.state

    def learner(self, focus: np.ndarray | None = None) -> DependenceLearner:
        """Return the dependence experts, set to the assets in a `focus` or else to all."""
        return DependenceLearner(self.stack, self.panel, focus)

    def after_all_days(
        self, state: DependenceState | None = None, held_state: DependenceState | None = None
    ) -> "PortfolioData":
        """Return the data after all the days, going on from any earlier states."""
        forecast_row = past_forecaster(self.panel, self.book, self.stack.levels)
        if self.book.focus is None:
            return replace(self, state=self.learner().learn(state, forecast_row), held_state=None)
        state = self.learner().learn(state)
        # Forecasts carried over are of other holdings. `learn` copied the table, so blanking it in
        # place leaves the earlier state as it was.
        state.forecasts[:] = np.nan
        held_state = self.learner(self.book.focus).learn(held_state, forecast_row)
        return replace(self, state=state, held_state=held_state)

    def read_weights(self, weights: GivenWeights) -> tuple[Holdings, Book]:
        """Return a user's weights as holdings and as a book, if each asset has a forecast."""
        holdings = self.holdings.replaced_by(weights, self.panel)
        holdings.check_symbols([*self.panel.symbols, *self.left_out])
        holdings.check_forecast(self.left_out)
        return holdings, holdings.book(self.panel)

    def forecasts_by_expert(self) -> dict[str, np.ndarray]:
        """Return the book's forecasts under each dependence expert alone. The days run again."""
        stack = self.stack
        forecast_row = past_forecaster(self.panel, self.book, stack.levels)
        tables = nans((len(stack.names), *self.state.forecasts.shape))

        def keep_rows(row: int, copulas: Copulas) -> np.ndarray:
            tables[:, row] = [forecast_row(row, alone) for alone in copulas.each_alone()]
            return tables[0, row]

        self.learner(self.book.focus).learn(forecast_row=keep_rows)
        return paired(stack.names, tables)

    @property
    def prior_days(self) -> np.ndarray:
        """The shrinkage of correlations on each day: that of any clear leader among the experts.

        It is slight where some assets track one another closely.
        """
        usual = MovingCorrelation.prior_days
        by_expert = [getattr(expert, "prior_days", usual) for expert in self.stack.experts.values()]
        leads = self.state.weights > _CLEAR_LEAD
        return np.where(leads.any(axis=1), leads @ by_expert, usual)

    @property
    def priced_days(self) -> np.ndarray:
        """Mask of the past days on which any of the next day's holdings has a price."""
        return np.any(self.panel.traded[:, self.book.next_assets], axis=1)

    def table(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        """Return daily values as a table indexed by time, less the days that were not forecast."""
        return pd.DataFrame(values, self.panel.time, columns)[not_nan(values[:, 0])]

    def next_day(self, book: Book) -> NextDay:
        """Return the next day's forecast of the portfolio's own book, or of another."""
        if not book.next_assets.size:
            raise InputError("There is no next forecast, because no listed asset is held.")
        kept = self._joints
        key = book.needed.tobytes(), book.is_equal
        if key not in kept:
            kept.clear()
            copulas = self._copulas if book.focus is None else self._copulas_within(book.focus)
            kept[key] = JointForecast(self.panel, book.next_assets, copulas)
        return NextDay(self.panel, book, kept[key], self.stack.levels)

    def joint_beside(self, joint: JointForecast, assets: np.ndarray) -> JointForecast:
        """Return a joint forecast of other assets, which agrees with `joint` where they overlap."""
        if np.array_equal(assets, joint.assets):
            return joint
        copulas = self._copulas
        if joint.copulas is not copulas:
            copulas = widened(joint.copulas, joint.assets, copulas)
        return JointForecast(self.panel, assets, copulas)

    @cached_property
    def _copulas(self) -> Copulas:
        """The next day's copulas of all the assets."""
        return self.learner().next_copulas(self.state)

    def _copulas_within(self, focus: np.ndarray) -> Copulas:
        """Return the next day's copulas from experts that see only a `focus`, running if needed."""
        learner = self.learner(focus)
        is_learned = self.held_state and np.array_equal(focus, self.book.needed)
        return learner.next_copulas(self.book_state if is_learned else learner.learn())
