"""A portfolio's page."""

from functools import partial

import pandas as pd

from smc_stack.containers import paired
from smc_stack.portfolio.core import PortfolioView, data_of
from smc_stack.portfolio.publishing.outputs import PortfolioOutputs
from smc_stack.portfolio.risk.attribution import Change
from smc_stack.report import plots
from smc_stack.report.drawing import picture
from smc_stack.report.holdings import holding_rows, largest_rows, stress_rows
from smc_stack.report.rendering import render_forecast

_MOST_HOLDINGS = 40
_MOST_CHANGES = 5
_MOST_IN_TABLE = 12  # correlations of more assets are a picture


def render(
    portfolio: PortfolioView,
    outputs: PortfolioOutputs,
    change: Change | None,
    records: pd.DataFrame,
) -> str:
    """Return the HTML of a portfolio's page, given its published `records` with their outcomes."""
    data = data_of(portfolio)
    _, forecast, summary, stress, currencies, ahead, _ = outputs
    past_gains = data.panel.gains[data.priced_days]
    pictures = {}
    correlation = forecast.correlation if forecast else pd.DataFrame()
    if len(correlation) > _MOST_IN_TABLE:
        draw = partial(plots.correlation, correlation)
        pictures["correlation"] = picture(draw, wide=(9.5, 6.5, 1), narrow=(4.6, 4.0, 1))
    return render_forecast(
        "portfolio.html",
        portfolio,
        summary,
        has_risks=True,
        returns=data.book.revalued(-1, past_gains),
        ahead=ahead,
        records=records,
        pictures=pictures,
        title="Portfolio",
        is_numeric=True,
        holdings=forecast and holding_rows(forecast.contributions, summary, _MOST_HOLDINGS),
        is_of_gross=data.holdings.are_values_or_quantities,
        currencies=currencies,
        correlation=correlation,
        stress=None if stress is None else stress_rows(stress, summary),
        since=change and change.since,
        changes=change and largest_rows(change.parts, "total", _MOST_CHANGES),
        last_moves=paired(data.panel.symbols, past_gains[-1]),
    )
