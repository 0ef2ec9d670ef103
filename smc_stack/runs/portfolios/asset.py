"""One asset of a portfolio: its run, and what the portfolio takes from that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smc_stack.arrays import any_finite, nans
from smc_stack.config import Config
from smc_stack.containers import present_entries
from smc_stack.errors import InputError
from smc_stack.notices import Notice
from smc_stack.portfolio.inputs.panel import SUMMARY_WIDTH, AssetFacts, AssetForecasts
from smc_stack.predictive.distribution import Forecast
from smc_stack.runs.single.run import Run
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.saved.contents import Contents, Overlay
from smc_stack.series import days_of
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.saving.restoring import in_memory, restore, stored_rows
from smc_stack.stack.summary.outputs import moments_and_quantiles


class Asset(NamedTuple):
    """An asset's run, which needs no folder, with its forecast of the next day."""

    run: SavedRun
    next_forecast: np.ndarray | float
    """Its mean, volatility and quantiles, or NaN if there is none."""

    @classmethod
    def of(cls, run: Run, forecast: Forecast | None) -> "Asset":
        """Return the asset of a run that has just advanced, given its next forecast.

        Its stack stays live.
        """
        # Rows that are not merged hold on to their filters' particles.
        stack = run.stack.merged()
        live = SavedRun(stack, stack.seen, run.spec, run.prices, run.traded)
        return cls(live, moments_and_quantiles(forecast) if forecast else np.nan)

    @classmethod
    def read(cls, folder: Contents, where: str) -> "Asset":
        """Read an asset, without its experts' own distributions, which are most of its size."""
        run = SavedRun.read(folder, where)
        snapshot = in_memory(replace(run.snapshot, table=None))
        run = run._replace(stack=snapshot, folder=Overlay({}))
        return cls(run, snapshot.arrays.get("next", np.nan))

    def without_history(self) -> "Asset":
        return self._replace(run=self.run._replace(stack=replace(self.run.snapshot, history=None)))

    def live_stack(self, config: Config) -> StackData:
        """Return its stack, rebuilt if need be with any user's code in the config."""
        stack = self.run.stack
        if isinstance(stack, StackData):
            return stack
        saved = stack.settings
        experts = present_entries(config.experts, saved.experts)
        combiner = config.combiner if config.is_given and not saved.combiner else None
        return restore(stack, self.run.where, experts, combiner)

    def forecasts(self, standing: Sequence[Notice]) -> AssetForecasts:
        """Return its returns and forecasts, with the `standing` notices of its run."""
        run = self.run
        stack = run.stack
        if isinstance(stack, StackData):
            parts = stack.parts
            market = stack.layer
            adjusted = stack.history.adjusted_values
        else:
            _, parts = stored_rows(stack)
            market = stack.market
            adjusted = stack.values
        columns = [part.columns() for part in parts]
        if not any(any_finite(numbers.get("quantiles", np.nan)) for numbers in columns):
            raise InputError(
                f"The run in {run.where} is no asset's. Remove it, or pass --overwrite."
            )
        y = run.seen.y
        pit = np.concatenate([numbers["pit"] for numbers in columns])
        warmup = nans(len(y) - len(pit))
        summaries = nans((len(y) + 1, SUMMARY_WIDTH), np.float32)
        summaries[len(warmup) : -1] = np.vstack(
            [np.column_stack([n["mean"], n["volatility"], n["quantiles"]]) for n in columns]
        )
        summaries[-1] = self.next_forecast
        factors = np.ones(len(summaries))
        bad_prices = []
        if market and adjusted is not None:
            # A saved layer has no coming announcements, and a live one must give the same factor.
            [coming] = market.with_dates(()).coming([None])
            factors[len(warmup) : -1] = adjusted[len(warmup) :, 1]
            factors[-1] = coming.adjustment.factor
            bad_prices = [(e.first, e.last) for e in market.events if e.kind == "suspect_price"]
        return AssetForecasts(
            time=run.times,
            y=y,
            log_score=np.concatenate([warmup, *(part.log_scores[:, -1] for part in parts)]),
            pit=np.append(warmup, pit),
            summaries=summaries,
            factors=factors,
            facts=AssetFacts(
                return_type=run.spec.stated_return_type,
                prices=run.prices,
                currency=run.spec.found.get("currency"),
                zero_since=run.spec.found.get("zero_since"),
                splits=_splits(run),
                bad_prices=bad_prices,
                failures=stack.failures,
                notices=standing,
                traded_prices=None
                if run.traded is None
                else run.traded.reindex(run.times).to_numpy(),
            ),
        )


def _splits(run: SavedRun) -> dict[int, float]:
    """Return the ratios of the splits that a run has applied or was told of, by day."""
    applied = dict(run.spec.found.get("applied_splits", ()))
    # A split that is listed for a Sunday has been applied under the Monday.
    days = np.append(days_of(run.times), np.inf)
    return applied | {
        day: ratio for day, ratio in run.spec.splits if days[days.searchsorted(day)] not in applied
    }
