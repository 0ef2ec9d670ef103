"""The command `smc-stack backtest`, which tests a run's or a portfolio's horizon on its past."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from smc_stack.cli import flags
from smc_stack.cli.console import progress, say, telling_of_compiling
from smc_stack.cli.flags import flag
from smc_stack.cli.places import open_portfolio, output_writer
from smc_stack.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from smc_stack.runs.portfolios.run import Portfolio
    from smc_stack.stack.core import Stack


def backtest(
    dependence: flags.DependenceFlags,
    folder: flags.SavedFolder,
    horizon: Annotated[int, flag("--horizon", "H", "The steps in each window.")],
    config: flags.ConfigFile = None,
    out: Annotated[Path | None, flag("--out", "DIR", "Write each window's forecast here.")] = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    drift: flags.Drift = None,
    every_date: Annotated[
        bool, flag("--every-date", None, "Write the forecast from every date to walk_forward.csv.")
    ] = False,
) -> None:
    """Backtest the forecast of the sum of H steps. Or give it from every date."""
    from smc_stack.cli.printing import print_json
    from smc_stack.report.verdicts import on_backtests
    from smc_stack.saved.folder import WALK_FORWARD, holds_portfolio, opened
    from smc_stack.saved.tables import to_csv, to_json
    from smc_stack.stack.summary.common import backtest_entries

    write = output_writer(out, "backtest", overwrite) if out else None
    if every_date and holds_portfolio(folder):
        raise InputError(f"--every-date is for a run or a panel, and {folder} is a portfolio.")
    portfolio = open_portfolio(folder, dependence, config)
    if every_date:
        table = _from_every_date(folder, config, horizon, drift)
        files = {WALK_FORWARD: to_csv(table.reset_index(table.index.names[1:]), "origin")}
        if write:
            write(files)
        else:
            with opened(folder, create=True) as held:  # a panel's folder is no run
                held.commit(files, remove=())
            say(f"Wrote {folder / WALK_FORWARD}")
        if as_json:
            print_json({"steps": horizon, "forecasts": len(table)})
        return
    forecaster, name, return_type, had_drift = _forecaster(folder, portfolio, config)
    drift = had_drift if drift is None else drift
    with progress(f"Learning {folder} again, {horizon} steps at a time", 1):
        tested = forecaster.backtest_horizon(horizon, drift=drift)
    summary = {
        "series": name,
        "steps": horizon,
        "windows": len(tested.forecasts),
        "return_type": return_type,
        **backtest_entries(tested),
        "has_drift": drift,
    }
    if as_json:
        print_json(summary)
    else:
        print(f"{summary['windows']:,} windows of {horizon} steps, none of which overlap")
        print(*(verdict.text for verdict in on_backtests(summary)), sep="\n")
    if write:
        write({"horizon_backtest.csv": to_csv(tested.forecasts), "backtest.json": to_json(summary)})


def _from_every_date(
    folder: Path, config: Path | None, horizon: int, drift: bool | None
) -> "pd.DataFrame":
    """Return the walk forward of a run, or of each run in a panel."""
    from smc_stack.config import load
    from smc_stack.runs.many.walk import of_panel
    from smc_stack.runs.single.request import Request
    from smc_stack.runs.single.settings import opened_stack
    from smc_stack.saved.folder import PANEL
    from smc_stack.stack.walk import Walk, checked_horizons

    if (folder / PANEL).exists():
        request = Request(config=load(config), drift=drift)
        return of_panel(folder, request, Walk(checked_horizons(horizon)))
    stack, spec = opened_stack(folder, config)
    with telling_of_compiling():
        return stack.walk_forward(horizon, drift=spec.drift if drift is None else drift)


def _forecaster(
    folder: Path, portfolio: "Portfolio | None", config: Path | None
) -> "tuple[Stack | Portfolio, str, str | None, bool]":
    """Return a folder's stack or portfolio, its name and return type, and whether it has drift."""
    from smc_stack.portfolio.core import data_of
    from smc_stack.runs.single.settings import opened_stack

    if portfolio:
        data = data_of(portfolio)
        return_type = "change" if data.panel.return_type == "change" else "simple"
        return portfolio, "portfolio", return_type, data.remembered.get("drift") is not False
    stack, spec = opened_stack(folder, config)
    return stack, spec.name, spec.return_type, spec.drift
