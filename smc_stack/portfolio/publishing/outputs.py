"""The tables and the summary that are written to a portfolio's folder."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.errors import InputError
from smc_stack.evaluation.annual import steps_per_year
from smc_stack.evaluation.next_time import next_time_of
from smc_stack.notices import Notice, warn
from smc_stack.portfolio.core import PortfolioView, data_of
from smc_stack.portfolio.diagnostics.notices import alerts_of, notes_of
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.risk.forecast import PortfolioForecast
from smc_stack.portfolio.risk.horizon import predict_horizon
from smc_stack.portfolio.risk.joint import NextDay
from smc_stack.portfolio.risk.stress import Scenario, stress_table
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.predictive.distribution import summary_of
from smc_stack.predictive.horizon import HorizonForecast
from smc_stack.saved.tables import to_csv
from smc_stack.series import label
from smc_stack.stack.summary.common import Outlook, summarise


class PortfolioOutputs(NamedTuple):
    """What a portfolio publishes."""

    day: NextDay | None
    forecast: PortfolioForecast | None
    summary: JSON
    stress: pd.DataFrame | None
    currencies: pd.DataFrame | None
    horizon: HorizonForecast | None
    tables: dict[str, bytes]
    """The contents of its CSV files, by file name."""


def outputs_of(
    portfolio: PortfolioView, notes: list[Notice], scenarios: Mapping[str, Scenario]
) -> PortfolioOutputs:
    """Return a portfolio's next forecast, summary and tables, given any further `notes`."""
    data = data_of(portfolio)
    flags = data.remembered
    notices = [*notes, *alerts_of(data)]
    position = _position(flags.get("position"), portfolio.position)
    outlook = Outlook(position, keeps_drift=flags.get("drift") is not False)
    tables = {
        f"{name}.csv": to_csv(getattr(portfolio, name))
        for name in ("log_scores", "weights", "forecasts")
    }
    day = forecast = stress = currencies = None
    try:
        day = data.next_day(data.book)
    except InputError as error:
        alert = Notice.alert("no_forecast", str(error))
        notices += [alert.as_note(), alert]
    else:
        notices += _about_next_day(day, data.holdings)
        forecast = PortfolioForecast(day, data.joint_beside)
        for name in ("covariance", "correlation", "contributions"):
            tables[f"{name}.csv"] = to_csv(getattr(forecast, name), "symbol")
        if data.holdings.base:
            currencies = _by_currency(day, data.holdings, position)
            tables["currencies.csv"] = to_csv(currencies, "currency")
        if position:
            outlook.losses = dict(forecast.losses(position))
            if data.panel.return_type != "change":  # whose weights count units, of unknown value
                outlook.losses["net_value"] = position * data.book.net_weight
        if horizon := flags.get("horizon"):
            outlook.simulated = predict_horizon(day, data.asset_stack, horizon)
        if scenarios:
            stress = stress_table(day, scenarios, position)
            tables["stress.csv"] = to_csv(stress, "scenario")
    summary = _summary(portfolio, day, stress, outlook, notices)
    return PortfolioOutputs(
        day, forecast, summary, stress, currencies, outlook.horizon, tables | outlook.files()
    )


def _by_currency(day: NextDay, holdings: Holdings, position: float | None) -> pd.DataFrame:
    """Return each currency's net exposure, and the parts of the risk that its rate's moves make."""
    powers = holdings.rate_powers(day.panel).loc[day.joint.assets]
    # From the loadings on the rates, so that a rate that is itself held counts as a hedge.
    exposures = np.linalg.pinv(powers) @ day.book.exposure(-1).loadings
    table = (powers * exposures).T @ day.marginal_risks.loc[day.joint.assets]
    table.loc[holdings.base] = 0.0
    exposures = np.append(exposures, day.book.net_weight - exposures.sum())
    table.insert(0, "exposure", exposures * (position or 1))
    return table + 0.0  # no negative zeros


def _position(stated: float | None, worth: float | None) -> float | None:
    """Return the money held: as a flag has stated it, or else what the holdings are worth."""
    if stated and worth and abs(stated / worth - 1) > 0.001:
        warn(
            "position_rescales",
            f"--position multiplies every holding and loss by {stated / worth:.3g}, since the "
            f"holdings' own position is {worth:,.0f}. Leave it out to forecast what is held.",
        )
    return stated or worth


def _summary(
    portfolio: PortfolioView,
    day: NextDay | None,
    stress: pd.DataFrame | None,
    outlook: Outlook,
    notices: list[Notice],
) -> JSON:
    data = data_of(portfolio)
    scored = portfolio.log_scores.index
    assets = _asset_details(data)
    later_details = {
        "calendar": data.remembered["calendar"],
        "base_currency": data.holdings.base,
        "gross_weight": abs(data.book.weights[-1]).sum(),
    }
    if stress is not None:
        later_details["stress"] = stress[["return", "profit"]].to_dict("index")
    return summarise(
        {
            "series": "portfolio",
            "observations": data.panel.n_days,
            "scored": len(scored),
            "seed": data.stack.seed,
            "combiner": repr(data.stack.runner.combiner),
        },
        scored=scored,
        evaluation=portfolio.evaluate(),
        experts=_experts(data, day),
        details={
            "assets": assets,
            "average_stack_weight": day.direct.weight if day and day.direct else 0.0,
            "return_type": "change" if data.panel.return_type == "change" else "simple",
        },
        next_numbers=summary_of(day.curves, day.levels).to_dict() if day else None,
        next_time=day and (next_time_of(day.panel.time) if day.dates is None else day.dates[0]),
        steps_per_year=_steps_per_year(day) if day else None,
        volatility=day.volatility if day else None,
        later_details=later_details,
        outlook=outlook,
        notices=[*notes_of(data, assets), *notices],
    )


def _about_next_day(day: NextDay, holdings: Holdings) -> Iterator[Notice]:
    """Yield notes on how to read the next day's numbers."""
    if not np.isfinite(day.volatility):
        yield Notice.note(
            "heavy_tails", "A holding's tails are too heavy for the portfolio to have a volatility."
        )
    if len(day.closed):
        closed = ", ".join(day.panel.symbols[asset] for asset in day.closed)
        yield Notice.note(
            "closed_next_day", f"Closed on the next day, and so without risk on it: {closed}."
        )
    if day.book.position and holdings.has_negative_amounts:
        yield Notice.note(
            "of_gross_value",
            f"Weights and percentages are shares of the gross value, {day.book.position:,.0f}, in "
            "which shorts and borrowed cash count as positive. Losses in money need no adjustment.",
        )


def _experts(data: PortfolioData, day: NextDay | None) -> dict[str, JSON]:
    """Return each dependence expert's weight, and the next risk numbers under it alone."""
    next_numbers = []
    if day:
        for copulas in day.joint.copulas.each_alone():
            curves = copulas.curves(day.exposure, day.joint.marginals, day.direct)
            next_numbers.append(summary_of(curves, day.levels).to_dict())
    weights = data.stack.runner.weights(data.state.combiner)
    return {
        name: {"weight": weight, "next": numbers}
        for name, weight, numbers in zip_longest(data.stack.names, weights, next_numbers)
    }


def _asset_details(data: PortfolioData) -> dict[str, JSON]:
    """Return each asset's dates, listing status, missing and stale days, and what it duplicates."""
    panel = data.panel
    stale = panel.stale().sum(axis=0)
    details = {}
    for asset, original in enumerate(data.state.duplicates.originals()):
        traded = panel.traded_rows(asset)
        details[panel.symbols[asset]] = {
            "first": label(panel.time[panel.scored[:, asset].argmax()]),
            "last": label(panel.time[traded[-1]]),
            "listed": panel.listed[-1, asset],
            "missing": np.ptp(traded) + 1 - len(traded),
            "stale": stale[asset],
            "copy_of": None if original == asset else panel.symbols[original],
        }
    return details


def _steps_per_year(day: NextDay) -> int | None:
    """Return the trading days in a year by which to annualise a portfolio, or None if unknown.

    Holdings may trade on different calendars, so each counts by the square of its risk.
    """
    panel = day.panel
    risks = abs(day.exposure.loadings) * day.joint.marginals.size
    has_risk = risks > 0
    steps = [
        steps_per_year(panel.time[panel.traded_rows(asset)]) for asset in day.joint.assets[has_risk]
    ]
    if None in steps or not steps:
        return None
    return round(np.average(np.array(steps), weights=risks[has_risk] ** 2))
