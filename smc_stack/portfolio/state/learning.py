"""The stack of dependence experts: each day they predict a copula, are scored, and learn."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc_stack.aliases import PyTree
from smc_stack.arrays import nan_where
from smc_stack.combiners.core import Combiner, CombinerRunner
from smc_stack.combiners.table import check_can_forecast
from smc_stack.compute import on_one_thread, spans, thread_map
from smc_stack.errors import InputError, users_error
from smc_stack.portfolio.dependence.copulas import Copula, Dependence
from smc_stack.portfolio.dependence.correlations import MovingCorrelation, refocused, updated
from smc_stack.portfolio.dependence.duplicates import DuplicateDetector, without_duplicates
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.risk.scenarios import Copulas
from smc_stack.predictive.levels import table_columns
from smc_stack.series import label

_SCENARIOS = 4096  # drawn for each past day
_NEXT_SCENARIOS = 2**15
_MANY_TO_DRAW = 20  # from so many assets on, days are worth a thread each
_DAYS_AT_ONCE = 16  # whose copulas are held in memory together


class DependenceState(NamedTuple):
    """What the dependence experts and their combiner have learned from some days.

    The three tables have a row for each day, which is NaN if nothing was forecast. The fields are
    saved by position, so their order must not change.
    """

    experts: list[PyTree]
    combiner: np.ndarray
    unused: np.ndarray
    """A place that the saved format has."""
    duplicates: DuplicateDetector
    log_scores: np.ndarray
    """A column for each expert, and a last one for the stack."""
    weights: np.ndarray
    forecasts: np.ndarray
    """The portfolio's observed return, and then the risk numbers of its forecast."""


class DependenceStack:
    """Forecasters of the assets' copula (dependence experts), with a combiner that weighs them.

    It holds only settings. A `DependenceLearner` runs it.
    """

    def __init__(
        self,
        experts: Mapping[str, Dependence],
        combiner: Combiner,
        seed: int,
        levels: tuple[float, ...],
    ) -> None:
        if not isinstance(experts, Mapping) or not experts:
            raise InputError("dependence must map names to experts, as default_bank() does.")
        check_can_forecast(experts, combiner)
        for name, expert in experts.items():
            if isinstance(expert, type) or not isinstance(expert, Dependence):
                raise InputError(
                    f"The dependence expert {name!r} must be an object with init, predict and "
                    f"update, not {expert!r}."
                )
        self.experts = dict(experts)
        self.names = list(experts)
        self.has_users_expert = {*map(type, experts.values())} != {MovingCorrelation}
        self.runner = CombinerRunner(combiner, self.names)
        self.seed = seed
        self.levels = levels
        self.columns = ["observed", *table_columns(levels)]


class DependenceLearner:
    """A stack of dependence experts, set to learn from some of a panel's assets.

    Its methods take and return a `DependenceState`.

    Parameters
    ----------
    focus : numpy.ndarray, optional
        Mask of the assets that count on each day and on the next, shape (n_days + 1, n_assets). By
        default they all do.
    """

    def __init__(
        self, stack: DependenceStack, panel: AssetPanel, focus: np.ndarray | None = None
    ) -> None:
        if focus is None:
            focus = np.ones(panel.listed.shape, bool)
        # A user's expert always gets all the assets, since it may be written for just those.
        assets = np.flatnonzero(focus.any(axis=0) | stack.has_users_expert)
        self.stack = stack
        self.panel = panel
        self.assets = assets
        """Positions in the panel of the assets that the copulas are of."""
        self.symbols = [panel.symbols[asset] for asset in assets]
        self.focus = focus[:, assets]
        self.is_stale = panel.stale(assets, self.focus[:-1])

    def start(self) -> DependenceState:
        """Return the state before the first day."""
        states = []
        for name, expert in self.stack.experts.items():
            with _expert_errors(name, "at the start"):
                states.append(expert.init(self.symbols.copy()))
        n_assets = len(self.assets)
        no_days = np.zeros((n_assets, n_assets))
        return DependenceState(
            experts=states,
            combiner=self.stack.runner.first,
            unused=np.zeros(0),
            duplicates=DuplicateDetector(days=no_days, alike=no_days, size=np.zeros(n_assets)),
            log_scores=np.zeros((0, len(states) + 1)),
            weights=np.zeros((0, len(states))),
            forecasts=np.zeros((0, len(self.stack.columns))),
        )

    @on_one_thread
    def learn(
        self,
        earlier: DependenceState | None = None,
        forecast_row: Callable[[int, Copulas], ArrayLike] | None = None,
        end: int | None = None,
    ) -> DependenceState:
        """Return the state after the days that an `earlier` one lacks, up to any row `end`.

        If given, `forecast_row` turns each day's copulas into a row of the portfolio's forecasts.
        """
        state = earlier or self.start()
        new_rows = range(len(state.weights), end or self.panel.n_days)
        log_scores, weights, forecasts = (
            np.pad(table, [(0, len(new_rows)), (0, 0)], constant_values=np.nan)
            for table in (state.log_scores, state.weights, state.forecasts)
        )
        state = state._replace(log_scores=log_scores, weights=weights, forecasts=forecasts)

        def days(rows: range) -> Iterator[tuple[int, Copulas]]:
            nonlocal state
            for row in rows:
                state, copulas = self._after_day(state, row)
                if copulas and forecast_row:
                    yield row, copulas

        def fill(day: tuple[int, Copulas]) -> None:
            forecasts[day[0]] = forecast_row(*day)  # type: ignore[misc]

        for span in spans(len(new_rows), _DAYS_AT_ONCE):
            thread_map(fill, days(new_rows[span]), threads=len(self.panel.symbols) >= _MANY_TO_DRAW)
        return state

    def next_copulas(self, state: DependenceState) -> Copulas:
        """Return each expert's weight and copula for the day after those that a state has seen."""
        return self._copulas(
            self._refocused(state, len(state.weights)), "for the next day", _NEXT_SCENARIOS
        )

    def _after_day(
        self, state: DependenceState, row: int
    ) -> tuple[DependenceState, Copulas | None]:
        """Return the state after one day, and the copulas that forecast it if it is scored.

        The day's row of the log scores and of the weights is filled in place.
        """
        panel = self.panel
        cells = row, self.assets
        when = f"on {label(panel.time[row])}"
        # 1. Forecast from earlier days alone. `originals` maps each asset to any that it
        # duplicates, or else to itself.
        state = self._refocused(state, row)
        originals = state.duplicates.originals()
        duplicates = state.duplicates.plus(panel.y[cells])
        copulas = None
        if (panel.scored[cells] | panel.wiped_out[cells])[self.focus[row]].any():
            copulas = self._copulas(state, when, _SCENARIOS)
        # 2. Choose the day's PITs to score and to learn. NaN leaves an asset out.
        focus = self._focus_with_originals(state, row)
        scored_pit = nan_where(self.is_stale[row] | ~self.focus[row], panel.pit[cells])
        scored_pit = without_duplicates(scored_pit, originals)
        # The experts learn from assets in their warm-up and outside the focus too.
        learned_pit = nan_where(self.is_stale[row], panel.all_pits[cells])
        learned_pit = without_duplicates(learned_pit, duplicates.originals())

        # 3. Score each expert, and then let it learn.
        scores = []
        experts = []
        for position, (name, expert) in enumerate(self.stack.experts.items()):
            with _expert_errors(name, when):
                if copulas:
                    scores.append(_score(copulas.mixture[position][1], scored_pit))
                experts.append(updated(expert, state.experts[position], learned_pit, focus))
        # 4. If the day was forecast, update the combiner and record the weights and scores.
        combiner = state.combiner
        if copulas:
            combiner, log_weights, stacked = self.stack.runner.run(combiner, np.array([scores]))
            state.weights[row] = np.exp(log_weights)
            state.log_scores[row] = np.append(scores, stacked) + self._marginal_score(
                row, originals
            )
        return state._replace(experts=experts, combiner=combiner, duplicates=duplicates), copulas

    def _focus_with_originals(self, state: DependenceState, row: int) -> np.ndarray:
        """Return a mask of the assets in a day's focus, and of those that they duplicate."""
        focus = self.focus[row].copy()
        focus[state.duplicates.originals()[focus]] = True
        return focus

    def _refocused(self, state: DependenceState, row: int) -> DependenceState:
        """Return the state for a day, whose focus may differ from that of the day before."""
        if row == 0 or (self.focus[row] == self.focus[row - 1]).all():
            return state
        refocus = partial(refocused, focus=self._focus_with_originals(state, row))
        return state._replace(
            experts=list(map(refocus, self.stack.experts.values(), state.experts))
        )

    def _copulas(self, state: DependenceState, when: str, size: int) -> Copulas:
        """Return the experts' weighted copulas, from which about `size` scenarios are drawn."""
        stack = self.stack
        mixture = []
        weights = stack.runner.weights(state.combiner)
        for name, learned, weight in zip(stack.names, state.experts, weights, strict=True):
            with _expert_errors(name, when):
                copula = stack.experts[name].predict(learned)
                _check_copula(copula, len(self.assets))
            mixture.append((weight, copula))
        sources = np.full(len(self.panel.symbols), -1)
        sources[self.assets] = state.duplicates.originals()
        return Copulas(mixture, self.symbols, sources, stack.seed, size)

    def _marginal_score(self, row: int, originals: np.ndarray) -> float:
        """Return the sum of the assets' own log scores on one day, as a density of log returns.

        Added to a copula's score, it gives the joint log score. A duplicate is not counted twice.
        """
        panel = self.panel
        scores = panel.log_score[row]
        if panel.return_type == "simple":
            scores = scores + np.log1p(np.maximum(panel.y[row], -1 + 1e-12))
        return np.nansum(without_duplicates(scores[self.assets], originals))


def _check_copula(copula: object, n_assets: int) -> None:
    """Raise `InputError` unless an expert's prediction is a copula of all the assets."""
    if not (hasattr(copula, "log_density") and hasattr(copula, "sample")):
        raise InputError(f"predict must give a copula, with log_density and sample: {copula!r}.")
    if len(getattr(copula, "correlation", range(n_assets))) != n_assets:
        raise InputError(f"Its copula must have all of the {n_assets} assets.")


def _score(copula: Copula, pit: np.ndarray) -> float:
    """Return the copula's log density at one day's PITs, or zero if fewer than two are known."""
    if np.isfinite(pit).sum() < 2:
        return 0.0
    score = float(copula.log_density(pit.copy()))
    if not score < np.inf:
        raise InputError(f"Its log density is {score}. Leave out the assets whose PIT is NaN.")
    return score


@contextmanager
def _expert_errors(name: str, when: str) -> Iterator[None]:
    """Re-raise any error in the block with the dependence expert's name and the day."""
    culprit = f"Dependence expert {name!r}, {when}"
    try:
        yield
    except InputError as error:
        raise InputError(f"{culprit}: {error}") from None
    except Exception as error:
        raise users_error(f"{culprit},", error) from error
