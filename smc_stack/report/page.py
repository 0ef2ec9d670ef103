"""A run's page."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import ceil
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from smc_stack.aliases import JSON, FilePath
from smc_stack.containers import not_in
from smc_stack.errors import InputError, check_choice
from smc_stack.measures import JOINED
from smc_stack.predictive.horizon import HorizonForecast
from smc_stack.report import plots
from smc_stack.report.drawing import BLUE, GREY, Picture, Plot, literal, picture, styled
from smc_stack.report.rendering import render_forecast
from smc_stack.report.verdicts import on_residuals
from smc_stack.report.wording import combiner_rows
from smc_stack.saved.published import in_force, with_outcomes
from smc_stack.stack.core import Stack, data_of
from smc_stack.stack.history import check_scored
from smc_stack.stack.inspection import Inspected, filter_names
from smc_stack.stack.summary.outputs import StackOutputs

_MOST_PANELS = 12


def render(
    stack: Stack,
    title: str,
    summary: JSON,
    ahead: HorizonForecast | None = None,
    records: pd.DataFrame | None = None,
) -> str:
    """Return the HTML of a stack's page, with any forecast of several steps `ahead`.

    `records` are the rows of `published.csv`, of which it tests those of the series `title`.
    """
    data = data_of(stack)
    result = stack.history
    check_scored(result)
    seen = data.seen
    is_numeric = data.classes is None
    has_risks = is_numeric and data.spec.forecasts
    filters = not_in(filter_names(data), data.failures)
    filters.sort(key=lambda name: -summary["experts"][name]["weight"])
    pictures = _filter_pictures(stack, filters) if filters else {}
    pictures["running_score"] = picture(partial(plots.running_score, result))
    if factors := summary["market"]["pattern"]:
        pictures["pattern"] = picture(partial(_pattern, factors))
    ablation = None
    if not any(part.needs_replay for part in data.parts):  # a page runs no filter again
        with suppress(InputError):  # a user's combiner may insist on its number of experts
            ablation = stack.ablation()
    residuals = []
    tested = None
    if has_risks:
        with suppress(InputError):  # too few residuals to test
            residuals = list(on_residuals(result.residual_checks()["p_value"]))
        if records is not None:
            tested = with_outcomes(in_force(records, title), observed=pd.Series(seen.y, seen.time))
    return render_forecast(
        "page.html",
        result,
        summary,
        has_risks=has_risks,
        returns=seen.y,
        ahead=ahead,
        records=tested,
        pictures=pictures,
        title=title,
        is_numeric=is_numeric,
        residuals=residuals,
        ablation=ablation,
        effects=list(_effects(stack, filters)),
        filters=filters,
        combiners=combiner_rows(summary["combiners"], summary),
        units=filters and Inspected(data, filters[0]).units(),
    )


def _filter_pictures(stack: Stack, filters: list[str]) -> dict[str, Picture]:
    """Return the health of the filters, and the paths of the first one's parameters."""
    pictures = {"health": _grid([partial(_health, stack, name) for name in filters])}
    paths = Inspected(data_of(stack), filters[0]).parameters(keeps_flat=False)
    if panels := [partial(plots.posterior_path, paths, name) for name in paths.columns.unique(0)]:
        pictures["parameters"] = _grid(panels)
    return pictures


def _effects(stack: Stack, filters: list[str]) -> Iterator[tuple[str, str, pd.Series]]:
    """Yield each effect of `covariate_effects`: its column, its kind and its summary as a ratio.

    A column with no values is left out, since its effects are only their prior.
    """
    data = data_of(stack)
    for member in data.members:
        if member.name in filters and member.runner.recipe()["model"] == "covariate_effects":
            latest = np.expm1(stack.parameters(member.name).iloc[-1])
            for position, name in enumerate(member.feed.names):
                for kind in ("level", "change") if data.covariates[name].count() else ():
                    site = kind if kind in latest else f"{kind}[{position}]"
                    yield name.removeprefix(JOINED), kind, latest[site]


def _grid(panels: Sequence[Plot]) -> Picture:
    return picture(*panels[:_MOST_PANELS], wide=(9.5, 1.7, 3), narrow=(4.6, 1.5, 2))


def _health(stack: Stack, name: str, ax: Axes) -> None:
    plots.health(stack, name, ax).set_title(literal(name), fontsize="small", loc="left")
    ax.set_ylabel("")


def _pattern(factors: Mapping[str, float], ax: Axes) -> None:
    """Plot the volatility factor of each time of day or weekday as a bar."""
    names = [name if ":" in name else name[:3] for name in factors]
    styled(ax, "volatility over a typical bar's")
    ax.bar(names, list(factors.values()), color=BLUE, alpha=0.75)
    ax.axhline(1, color=GREY, lw=0.6)
    ax.set_xticks(names[:: ceil(len(names) / 7)])


def write_report(
    stack: Stack,
    path: FilePath,
    *,
    title: str = "Forecast",
    return_type: str | None = None,
) -> None:
    """Write the page that the command line calls report.html.

    Parameters
    ----------
    stack : Stack
        A stack that has scored at least one row.
    path : str or path
        The file to write.
    title : str
        The page's heading.
    return_type : {"log", "simple", "change"}, optional
        "log" and "simple" mean decimal returns, which are shown as percentages.

    Examples
    --------
    >>> ss.write_report(stack, "report.html", title="S&P 500")
    """
    if return_type is not None:
        check_choice("return_type", return_type, ("log", "simple", "change"))
    summary = StackOutputs(data_of(stack)).summary(return_type=return_type)
    Path(path).write_text(render(stack, title, summary), encoding="utf-8")
