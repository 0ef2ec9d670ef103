"""The report: one HTML file that needs nothing else and runs no script."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from smc_stack.errors import InputError, check_choice
from smc_stack.predictive.horizon import HorizonForecast
from smc_stack.report import plots, wording
from smc_stack.report.rendering import filled, in_units, picture
from smc_stack.stack.core import Stack, engine_of
from smc_stack.stack.inspection import filter_names, units_of
from smc_stack.stack.outputs import summarise
from smc_stack.stack.result import Result

_MOST_PANELS = 12
_GRID = (9.5, 1.7, 3), (4.6, 1.5, 2)


def _titled_health(stack: Stack, name: str, ax: Any) -> Any:
    plots.health(stack, name, ax).set_title(plots._literal(name), fontsize="small", loc="left")
    ax.set_ylabel("")
    return ax


def _residual_sentences(result: Result) -> list[tuple[bool, str]]:
    try:
        return wording.residual_sentences(result.residual_checks()["p_value"].to_dict())
    except InputError:  # there are too few
        return []


def render(
    stack: Stack, title: str, summary: dict[str, Any], ahead: HorizonForecast | None = None
) -> str:
    engine, result = engine_of(stack), stack.history
    if not len(result):
        raise InputError("No row has been scored yet. Pass more data than the warm-up takes.")
    numeric = engine.classes is None and engine.history.tabulates
    shown = ["weights", "running_score", *["pit"] * numeric]
    pictures = {name: picture(partial(getattr(plots, name), result)) for name in shown}
    for name in ("returns", "volatility") if numeric else ():
        pictures[name] = picture(in_units(partial(getattr(plots, name), result), summary))
    if factors := summary["market"]["pattern"]:
        pictures["pattern"] = picture(partial(plots._pattern, factors))
    filters = [name for name in filter_names(engine) if name not in engine.progress.failures]
    filters.sort(key=lambda name: -summary["experts"][name]["weight"])
    if filters:
        pictures["health"] = picture(
            *(partial(_titled_health, stack, name) for name in filters[:_MOST_PANELS]), sizes=_GRID
        )
        paths = stack.parameters(filters[0])
        if names := list(paths.columns.unique(0)[:_MOST_PANELS]):
            pictures["parameters"] = picture(
                *(partial(plots._interval, paths, name) for name in names), sizes=_GRID
            )
    backtests = wording.short_sentences(summary, result.forecasts) if numeric else []
    backtests += wording.backtest_sentences(summary) + wording.first_bar_sentences(summary)
    return filled(
        "page.html",
        summary,
        ahead,
        title=title,
        is_numeric=engine.classes is None,
        backtests=backtests,
        residuals=_residual_sentences(result) if numeric else [],
        pictures=pictures,
        filters=filters,
        units=filters and units_of(engine, filters[0]),
    )


def write_report(
    stack: Stack,
    path: str | os.PathLike[str],
    *,
    title: str = "Forecast",
    return_type: str | None = None,
) -> None:
    """Write the page that the command line calls report.html.

    A `return_type` of "log" or "simple" means decimal returns, which are shown as percentages.

    >>> ss.write_report(stack, "report.html", title="S&P 500")
    """
    if return_type is not None:
        check_choice("return_type", return_type, ("log", "simple", "change"))
    summary = summarise(engine_of(stack)) | {"return_type": return_type}
    Path(path).write_text(render(stack, title, summary), encoding="utf-8")
