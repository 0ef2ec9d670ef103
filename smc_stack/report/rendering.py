"""The filling of templates, and what the pages of a run and of a portfolio have in common."""

from functools import partial

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from smc_stack import __version__
from smc_stack.aliases import JSON
from smc_stack.notices import not_among, notices_in, of_severity
from smc_stack.portfolio.core import PortfolioView
from smc_stack.predictive.horizon import HorizonForecast
from smc_stack.report import plots
from smc_stack.report.drawing import BLUE, GREY, RED, Picture, Plot, picture, styled, with_legend
from smc_stack.report.holdings import signed
from smc_stack.report.verdicts import (
    Verdict,
    on_backtests,
    on_lead,
    on_market,
    on_published,
    on_short,
)
from smc_stack.report.wording import (
    amount,
    is_in_percent,
    money,
    number,
    outcome,
    position_of,
    risk_sentences,
    score,
    spoken_time,
)
from smc_stack.series import label
from smc_stack.stack.result import Result

_SHOWN_HORIZONS = [1, 2, 5, 10, 20, 60, 250]
_MOST_BREACHES = 5
_DAYS_A_YEAR = range(200, 367)


def render_template(template: str, **values: object) -> str:
    """Return a page's HTML, which is one file with no scripts."""
    environment = Environment(
        loader=PackageLoader("smc_stack.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number,
        amount=amount,
        outcome=outcome,
        score=score,
        money=money,
        expm1=np.expm1,
        signed=signed,
        verdict=on_lead,
    )
    return environment.get_template(template).render(version=__version__, **values)


def render_forecast(
    template: str,
    past: Result | PortfolioView,
    summary: JSON,
    *,
    has_risks: bool,
    returns: np.ndarray,
    ahead: HorizonForecast | None,
    records: pd.DataFrame | None,
    pictures: dict[str, Picture],
    **values: object,
) -> str:
    """Return the page of a run or a portfolio, given the `pictures` and `values` of its own parts.

    Parameters
    ----------
    has_risks : bool
        Whether `past` has a table of forecasts of numbers.
    returns : numpy.ndarray
        The past returns, whose realised volatility is set beside that of the horizon, `ahead`.
    records : pandas.DataFrame, optional
        The published forecasts, with their outcomes.
    """
    is_short = position_of(summary) < 0
    pictures["weights"] = picture(partial(plots.weights, past))
    backtests: list[Verdict] = []
    breaches = latest = None
    if has_risks:
        forecasts = past.forecasts
        # The rows beyond the 95% value at risk, which for a short is in the upper tail.
        breaches = forecasts.query("observed > q95" if is_short else "observed < q05")
        breaches = breaches.tail(_MOST_BREACHES).rename(index=label)
        latest = forecasts.iloc[-1]
        if forecasts["pit"].count():
            if is_short:
                backtests += on_short(forecasts)
            pictures["pit"] = picture(partial(plots.pit, past))
            pictures["returns"] = _in_units(partial(plots.returns, past), summary)
            pictures["volatility"] = _in_units(partial(plots.volatility, past), summary)
    backtests += on_backtests(summary)
    if "market" in summary:
        backtests += on_market(summary["market"])
    if ahead and len(ahead.sums) > 1:
        volatilities = ahead.sums["volatility"]
        draw = partial(_term_structure, volatilities, returns, summary.get("steps_per_year"))
        pictures["term_structure"] = _in_units(draw, summary)
    notices = notices_in(summary)
    alerts = of_severity("alert", notices)
    return render_template(
        template,
        run=summary,
        ahead=ahead and ahead.sums[ahead.sums.index.isin([*_SHOWN_HORIZONS, len(ahead.sums)])],
        alerts=alerts,
        notes=not_among(of_severity("note", notices), alerts),
        step=_step_of(summary),
        in_percent=is_in_percent(summary),
        latest=latest,
        next_time=spoken_time(summary["next_time"]),
        is_short=is_short,
        risks=risk_sentences(summary, with_losses=False),
        breaches=breaches,
        backtests=backtests,
        published_tests=[] if records is None else list(on_published(records)),
        pictures=pictures,
        **values,
    )


def _step_of(summary: JSON) -> str:
    """Return the word for one row."""
    return "day" if summary.get("steps_per_year") in _DAYS_A_YEAR else "step"


def _in_units(draw: Plot, summary: JSON) -> Picture:
    """Return a plot of returns, whose y axis shows percentages if the page's text does."""

    def panel(ax: Axes) -> None:
        if is_in_percent(summary):
            ax.yaxis.set_major_formatter(PercentFormatter(1))
        draw(ax)
        for axis_label in (ax.xaxis.label, ax.yaxis.label):
            axis_label.set_text(axis_label.get_text().replace("step", _step_of(summary)))

    return picture(panel)


def _term_structure(
    volatilities: pd.Series, returns: np.ndarray, steps_per_year: int | None, ax: Axes
) -> None:
    """Plot the forecast volatility of the next steps, and that realised over as many past ones.

    `volatilities` are those of the sums, by horizon. All are annualised if a year is known.
    """
    styled(ax, "annualised volatility" if steps_per_year else "volatility a step")
    year = steps_per_year or 1
    steps = volatilities.index
    ax.plot(steps, volatilities * np.sqrt(year / steps), color=BLUE, label="forecast")
    steps = steps[steps <= len(returns)]
    squares = pd.Series(returns**2)
    realised = np.sqrt(year * pd.DataFrame({step: squares.rolling(step).mean() for step in steps}))
    ax.plot(realised.iloc[-1], color=RED, lw=1, label="realised, latest")
    low, middle, high = np.nanquantile(realised, [0.1, 0.5, 0.9], axis=0)
    ax.plot(steps, middle, "--", color=GREY, lw=1, label="realised, median")
    ax.fill_between(steps, low, high, color=GREY, alpha=0.12, lw=0, label="80% of the past")
    ax.set(xlabel="steps", ylim=(0, None))
    ax.locator_params("x", integer=True)
    with_legend(ax)
