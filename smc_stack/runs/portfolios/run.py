"""`Portfolio`, and the one way in which it starts or goes on, with a folder or without."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from smc_stack.aliases import JSON, FilePath, TableSource
from smc_stack.combiners.catalogue import recipe_of
from smc_stack.containers import map_values, present_entries, without_keys
from smc_stack.errors import InputError
from smc_stack.notices import issue_all, warn
from smc_stack.portfolio.core import PortfolioView
from smc_stack.portfolio.diagnostics.notices import alerts_of
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.state.data import GivenWeights, PortfolioData
from smc_stack.portfolio.state.learning import DependenceStack
from smc_stack.portfolio.state.resuming import packed, saved_holdings
from smc_stack.progress import ignore
from smc_stack.reading.tables.options import Options
from smc_stack.report.wording import USUAL_LEVERAGE
from smc_stack.runs.many.universe import members
from smc_stack.runs.portfolios import saving
from smc_stack.runs.portfolios.asset import Asset
from smc_stack.runs.portfolios.assets import Assets
from smc_stack.runs.portfolios.series import Lineup, lineup_of
from smc_stack.runs.portfolios.settings import (
    assets_request,
    dependence_stack,
    remembered_flags,
)
from smc_stack.runs.portfolios.valuation_days import of_other_frequency
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.contents import Overlay
from smc_stack.saved.portfolio import SavedPortfolio
from smc_stack.stack.copies import by_value


class Portfolio(PortfolioView):
    """Joint forecasts of many assets, and forecasts of their weighted sum.

    `run_portfolio` and `load_portfolio` return one. In its tables, a row's time is that of the day
    which the row forecasts.

    Examples
    --------
    >>> list(portfolio.log_scores.columns)
    ['fast', 'medium', 'slow', 'unshrunk', 'stack']
    >>> bool(portfolio.predict({"A": 2.0}).std() > portfolio.predict().std())
    True
    """

    def __init__(self, data: PortfolioData, assets: Assets, request: Request) -> None:
        self._data = data
        self._assets = assets
        self._request = request

    def update(
        self,
        sources: TableSource | Sequence[TableSource],
        weights: GivenWeights = None,
        *,
        revise: bool = False,
        covariates: TableSource | None = None,
        announcements: TableSource | None = None,
        splits: TableSource | None = None,
    ) -> Portfolio:
        """Learn further days, in memory. The result equals one run over all the data.

        No folder is written, even if the portfolio came from one. After an error, the portfolio
        is as it was.

        Parameters
        ----------
        sources : pandas.DataFrame, str, path, or a list of them
            The new rows or the whole refreshed data, in the form that `run_portfolio` was given.
        weights : mapping, pandas.Series, pandas.DataFrame, str or path, optional
            Weights that replace the portfolio's own, over its whole history.
        revise : bool
            Whether to accept a corrected past.
        covariates : path, pandas.DataFrame or pandas.Series, optional
            Their new rows, or all of them. Without this, any file that they came from is read.
        announcements, splits : path or table, optional
            Newer lists of those, as for `run_portfolio`.

        Returns
        -------
        Portfolio
            This portfolio itself.
        """
        data = self._data
        reading = without_keys(self._request.reading, ("start", "end"))
        request = replace(
            self._request,
            reading=reading,
            revise=revise,
            covariates=covariates,
            announcements=announcements,
            splits=splits,
            dependence=data.stack.experts,
            dependence_combiner=data.stack.runner.combiner,
        )
        series = members(sources, (), Options(**reading), request.symbol_column)
        holdings = data.holdings
        if weights is not None:
            holdings = holdings.replaced_by(weights, data.panel)
        earlier = packed(data, digest=list)
        priced = [s for s, asset in self._assets.by_symbol.items() if asset.run.spec.return_type]
        lineup = lineup_of(series, reading, earlier.symbols, holdings, priced)
        # Become the new portfolio only once it is complete, so that an error changes nothing.
        vars(self).update(vars(updated_portfolio(self._assets.copy(), lineup, request, earlier)))
        return self

    def with_weights(self, weights: GivenWeights) -> Portfolio:
        """Return a portfolio of the same assets under other weights. No filter runs.

        Parameters
        ----------
        weights : mapping, pandas.Series, pandas.DataFrame, str or path
            The weights, which apply over the whole history.

        Returns
        -------
        Portfolio
            A new portfolio. This one is unchanged.
        """
        holdings, book = self._data.read_weights(weights)
        data = replace(self._data, holdings=holdings, book=book)
        data = data.after_all_days(None if book.focus is None else data.state)
        return Portfolio(data, self._assets, self._request)

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write the state and the tables to a folder, all at once, and record the next forecast.

        `load_portfolio` opens it, and `run_portfolio` or the command continues it.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        overwrite : bool
            Whether to replace another portfolio. Otherwise only an earlier state of this one is
            replaced, whatever its weights.
        """
        saving.save(self, self._assets, Path(folder), overwrite)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a folder would hold, with any user's code, so later versions can open it."""
        stack = self._data.stack
        request = self._request
        settings = {
            "config": request.config,
            "reading": request.reading,
            "symbol_column": request.symbol_column,
            "dependence": stack.experts,
            "dependence_combiner": recipe_of(stack.runner.combiner) or stack.runner.combiner,
        }
        return {
            "files": saved_portfolio.write(packed(self._data)),
            "assets": {symbol: self._assets.files_of(symbol) for symbol in self._assets.by_symbol},
            "settings": by_value(settings),
        }

    def __setstate__(self, parts: dict[str, Any]) -> None:
        request = Request(**pickle.loads(parts["settings"]))
        runs = map_values(lambda files: Asset.read(Overlay(files), "a copy"), parts["assets"])
        saved = saved_portfolio.read(Overlay(parts["files"]), "a copy")
        vars(self).update(vars(restored(saved, Assets(request.config, runs), request)))


def restored(saved: SavedPortfolio, assets: Assets, request: Request) -> Portfolio:
    """Return a saved portfolio, with any other dependence experts that the request names."""
    assets.left_out = saved.left_out
    data = _aligned(
        assets,
        symbols=[*saved.symbols, *saved.left_out],
        holdings=saved_holdings(saved),
        stack=dependence_stack(request, saved),
        remembered=saved.remembered,
        with_notices=False,
    )
    return Portfolio(saving.resumed(data, saved, assets.out), assets.copy(), request)


def updated_portfolio(
    assets: Assets,
    lineup: Lineup,
    request: Request,
    earlier: SavedPortfolio,
    monitor: Monitor = Monitor(),  # noqa: B008
    on_done: Callable[[], None] = ignore,
) -> Portfolio:
    """Return the portfolio once its assets' runs, and then their dependence, have the new days."""
    holdings = lineup.holdings
    flags = remembered_flags(request, earlier, holdings, lineup.series)
    table = holdings.table
    if table and table.kind == "weight" and flags["return_type"] != "change":
        gross = table.amounts.abs().sum(axis=1).max()
        if gross > USUAL_LEVERAGE:
            warn(
                "weights_are_no_shares",
                f"The weights' sizes add up to {gross:,.6g}, and the results are as many times as "
                "large, and no percentages. If they are money, numbers of shares or percentages, "
                "call their column value, quantity or weight (%).",
            )
    # A bad dependence expert is refused before any filter runs.
    stack = dependence_stack(replace(request, seed=flags["seed"]), earlier)
    request = assets_request(request, flags)
    assets.update_runs(lineup, request, earlier.symbols, monitor, on_done)
    data = _aligned(assets, lineup.symbols, holdings, stack, flags, with_notices=True)
    data = data.after_all_days() if request.revise else saving.resumed(data, earlier, assets.out)
    issue_all(alerts_of(data))
    return Portfolio(data, assets.copy(), request)


def _aligned(
    assets: Assets,
    symbols: Sequence[str],
    holdings: Holdings,
    stack: DependenceStack,
    remembered: JSON,
    with_notices: bool,
) -> PortfolioData:
    """Return the assets' forecasts and the holdings on one calendar, with no dependence learned."""
    left_out = present_entries(assets.left_out, symbols)
    if len(left_out) == len(symbols):
        raise InputError(f"No asset can be forecast. {symbols[0]}: {left_out[symbols[0]]}")
    forecasts = {s: assets.pop_forecasts(s, with_notices) for s in symbols if s not in left_out}
    held = holdings.held or forecasts
    for symbol, why in of_other_frequency(forecasts, held).items():
        if remembered.get("is_converted"):  # what version 1.1 accepted must still open
            warn(
                "holding_failed",
                f"The risk of {symbol!r} is wrong. {why}",
                symbol,
                is_alert=symbol in held,
            )
        elif symbol in held:
            raise InputError(f"{symbol!r} cannot be held. {why}")
        else:
            left_out[symbol] = why
            del forecasts[symbol]
    panel = AssetPanel.of(forecasts)
    return PortfolioData(
        panel=panel,
        holdings=holdings,
        book=holdings.book(panel),
        stack=stack,
        left_out=left_out,
        asset_stack=assets.copy().asset_stack,
        remembered=remembered,
    )
