"""A portfolio in a folder. Every file there changes, or none does."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from smc_stack.notices import warn
from smc_stack.portfolio.publishing.outputs import PortfolioOutputs
from smc_stack.portfolio.risk.attribution import Change
from smc_stack.progress import ignore
from smc_stack.runs.many.batch import check_config
from smc_stack.runs.many.universe import Member
from smc_stack.runs.portfolios import record
from smc_stack.runs.portfolios.assets import Assets
from smc_stack.runs.portfolios.run import Portfolio, updated_portfolio
from smc_stack.runs.portfolios.saving import commit_of, earlier_in, scenarios_of
from smc_stack.runs.portfolios.series import lineup_of
from smc_stack.runs.portfolios.settings import Earlier, holdings_of
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.folder import (
    Folder,
    check_output_folder,
    holds_portfolio,
    opened,
)
from smc_stack.saved.portfolio import DERIVED
from smc_stack.saved.published import check_kept, is_lost


def write_portfolio(
    series: Sequence[Member],
    out: Path,
    request: Request,
    monitor: Monitor = Monitor(),  # noqa: B008
    on_done: Callable[[], None] = ignore,
    keeps_history: bool = True,
) -> tuple[Portfolio, PortfolioOutputs, Change | None]:
    """Start or continue the portfolio in a folder, and tell `on_done` of each finished asset."""
    check_config(request.config)
    with ExitStack() as locks:
        saved = None
        if holds_portfolio(out) and not request.overwrite:
            folder = locks.enter_context(opened(out, create=True))
            saved = saved_portfolio.read(folder, str(out))
            _check_records(folder)
        else:
            check_output_folder(out, request.overwrite)
        earlier = earlier_in(out, saved) if saved else Earlier()
        scenarios = scenarios_of(request, earlier.remembered)
        holdings = holdings_of(request, earlier, series)
        lineup = lineup_of(series, request.reading, earlier.symbols, holdings)
        if not saved:  # bad input has made no folder
            folder = locks.enter_context(opened(out, create=True))
        elif saved.holdings is not None and request.weights is None:
            warn(
                "equal_weights_assumed",
                "No weights were given, so equal ones replace those that the portfolio had.",
                is_alert=True,
            )
        stage = locks.enter_context(folder.changing())
        assets = Assets(request.config, out=out, stage=stage, keeps_history=keeps_history)
        portfolio = updated_portfolio(assets, lineup, request, earlier, monitor, on_done)
        outputs, change, commit = commit_of(portfolio, assets, request, scenarios, folder, saved)
        stage(commit.changes_to(folder), DERIVED)
        return portfolio, outputs, change


def _check_records(folder: Folder) -> None:
    check_kept(folder, str(folder.path))
    if is_lost(folder, record.HOLDINGS):
        warn(
            "published_holdings_missing",
            f"{record.HOLDINGS} is missing from {folder.path}, so the earlier records cannot be "
            "backtested. Restore it from a copy.",
            is_alert=True,
        )
