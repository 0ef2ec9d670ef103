"""The files of a portfolio's folder, whether a call has just continued it or a user saves it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.portfolio.core import PortfolioView, data_of
from smc_stack.portfolio.publishing.outputs import PortfolioOutputs, outputs_of
from smc_stack.portfolio.risk.attribution import Change
from smc_stack.portfolio.risk.stress import Scenario, read_scenarios
from smc_stack.portfolio.state import resuming
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.runs.many.universe import folder_name
from smc_stack.runs.portfolios import record
from smc_stack.runs.portfolios.asset import Asset
from smc_stack.runs.portfolios.assets import Assets
from smc_stack.runs.single.commit import Commit
from smc_stack.runs.single.request import Request
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.contents import Changes, Overlay
from smc_stack.saved.folder import (
    ASSETS,
    SUMMARY,
    Folder,
    check_output_folder,
    holds_portfolio,
    opened,
)
from smc_stack.saved.portfolio import DERIVED, SavedPortfolio
from smc_stack.saved.tables import to_json
from smc_stack.stack.inputs.announcements import sentences_of_saved
from smc_stack.stack.saving.snapshots import check_continues


def resumed(data: PortfolioData, saved: SavedPortfolio, out: Path) -> PortfolioData:
    """Return the data after all the days, going on from a portfolio that may lie in `out`."""
    average = None
    path = out / ASSETS / "_average"
    if saved.has_average and path.exists():
        with opened(path) as folder:
            average = Asset.read(folder, str(path)).forecasts(standing=())
    return resuming.resumed(data, saved, average)


def scenarios_of(request: Request, remembered: JSON) -> dict[str, Scenario]:
    """Read the stress scenarios of this call, or else from the file that an earlier one named."""
    source = request.over(remembered, "stress")["stress"]
    if request.stress is None and source and not Path(source).exists():
        warn(
            "stress_file_gone",
            f"{source} is gone, so there are no stress tests. Name another with --stress.",
        )
        return {}
    return {} if source is None else read_scenarios(source)


def save(portfolio: PortfolioView, assets: Assets, out: Path, overwrite: bool) -> None:
    """Write a portfolio that is in memory, and all its assets' runs, to a folder at once."""
    request = Request(config=assets.config, revise=overwrite)
    scenarios = scenarios_of(request, data_of(portfolio).remembered)
    if not holds_portfolio(out):
        check_output_folder(out, overwrite)
    with opened(out, create=True) as folder, folder.changing() as stage:
        saved = None
        if holds_portfolio(out) and not overwrite:
            saved = saved_portfolio.read(folder, str(out))
            for symbol in saved.symbols:  # only earlier states of these assets may be replaced
                if symbol not in assets.by_symbol:
                    raise InputError(
                        f"{out} holds another portfolio, with {symbol!r}. Save to another folder, "
                        "or pass overwrite=True."
                    )
                with opened(out / ASSETS / folder_name(symbol)) as run:
                    check_continues(assets.asset_stack(symbol), run, {})
        for symbol in assets.by_symbol:
            stage(assets.files_of(symbol), asset=folder_name(symbol))
        stage_results(portfolio, assets, request, scenarios, folder, saved, stage)


def stage_results(
    portfolio: PortfolioView,
    assets: Assets,
    request: Request,
    scenarios: Mapping[str, Scenario],
    folder: Folder,
    saved: SavedPortfolio | None,
    stage: Callable[..., None],
) -> tuple[PortfolioOutputs, Change | None]:
    """Stage the files atop a portfolio's folder. Return its results and the change in its risk."""
    data = data_of(portfolio)
    steps = data.remembered.get("horizon") or 1
    notes = [
        note.of_series(symbol)
        for symbol in portfolio.symbols
        for note in sentences_of_saved(assets.by_symbol[symbol].run.snapshot, steps)
    ]
    outputs = outputs_of(portfolio, notes, scenarios)
    summary = outputs.summary
    packed = resuming.packed(data)
    files: Changes = {**outputs.tables, **saved_portfolio.write(packed), SUMMARY: to_json(summary)}
    if day := outputs.day:
        files |= record.changes(data, day, summary, packed, folder)
    after = Overlay(files, folder)
    change = record.latest_change(after) if day else None
    if request.report:
        from smc_stack.report.portfolio import render  # Matplotlib is slow to import

        tested = record.with_outcomes(data, after)
        files["report.html"] = render(portfolio, outputs, change, tested).encode()
    changed = {}
    # Other holdings are meant to give other forecasts, and a desk may have those every day.
    if saved and (request.revise or _holds_alike(saved.holdings, packed.holdings)):
        changed = _changed_past(folder, outputs.tables)
    commit = Commit(files, summary, replaces_forecasts="forecasts.csv" in changed)
    if changed and not request.revise:
        forecasts = "The portfolio's past forecasts are the same."
        if commit.replaces_forecasts:
            forecasts = "The earlier forecasts are kept in a file forecasts_replaced_N.csv."
        warn(
            "past_rows_changed",
            f"Past rows of {' and '.join(changed)} have changed, from {min(changed.values())} on. "
            f"A late price, a new asset or another setting does that. {forecasts}",
        )
    stage(commit.changes_to(folder), DERIVED)
    return outputs, change


def _holds_alike(old: pd.DataFrame | None, new: pd.DataFrame | None) -> bool:
    """Return whether a call has the same holdings as the last, or only adds later dates to them."""
    if old is None or new is None:
        return old is new
    if old.index.dtype == new.index.dtype:
        new = new.loc[: old.index[-1]]
    return old.equals(new.loc[:, new.columns.isin(old.columns) | new.any()])


def _changed_past(folder: Folder, tables: Mapping[str, bytes]) -> dict[str, str]:
    """Return, by file, the time of the first row that has changed by more than rounding."""
    changed = {}
    for name in ("forecasts.csv", "log_scores.csv"):
        old = folder.read(name) or b""
        if tables[name].startswith(old):
            continue
        with suppress(ValueError, TypeError):  # the user has edited the file
            before, after = (pd.read_csv(BytesIO(csv), index_col=0) for csv in (old, tables[name]))
            shared = before.columns.intersection(after.columns)
            after = after.reindex(before.index)[shared]
            is_same = np.isclose(before[shared], after, rtol=1e-6, atol=1e-12, equal_nan=True)
            if not is_same.all():
                changed[name] = str(before.index[is_same.all(axis=1).argmin()])
    return changed
