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
from smc_stack.runs.portfolios.saving import scenarios_of, stage_results
from smc_stack.runs.portfolios.series import lineup_of
from smc_stack.runs.portfolios.settings import NO_PORTFOLIO, holdings_of
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.folder import check_output_folder, holds_portfolio, opened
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
            check_kept(folder, str(out))
            if is_lost(folder, record.HOLDINGS):
                warn(
                    "published_holdings_missing",
                    f"{record.HOLDINGS} is missing from {out}, so the earlier records cannot be "
                    "backtested. Restore it from a copy.",
                    is_alert=True,
                )
        else:
            check_output_folder(out, request.overwrite)
        earlier = saved or NO_PORTFOLIO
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
        outputs, change = stage_results(portfolio, assets, request, scenarios, folder, saved, stage)
        return portfolio, outputs, change
