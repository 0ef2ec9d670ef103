"""These are the report's plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from scipy.cluster import hierarchy
from scipy.special import ndtri

from smc_stack.combiners.table import combine
from smc_stack.errors import InputError, check_choice, check_count
from smc_stack.portfolio.core import Portfolio
from smc_stack.stack.core import Stack
from smc_stack.stack.result import Result

__all__ = [
    "correlation",
    "health",
    "parameter",
    "pit",
    "returns",
    "running_score",
    "volatility",
    "weights",
]

_BLUE, _RED, _GREY = "#2563a8", "#c8372d", "#444b54"
_MOST_AREAS, _MOST_LABELS = 10, 70


def _axes(ax: Axes | None, ylabel: str) -> Axes:
    """Return the given axes, or those of a new figure, in the report's style and with a y label."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(8, 3), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylabel(_literal(ylabel))
    ax.margins(x=0)
    return ax


def _literal(text: object) -> str:
    """Escape a label so that Matplotlib shows it as it is.

    Matplotlib reads $ as mathematics, and hides labels that start with an underscore.
    """
    return ("\u200b" if str(text).startswith("_") else "") + str(text).replace("$", r"\$")


def _x_values(ax: Axes, index: pd.Index) -> Any:
    """Return the x coordinates for an index, and format the axis as dates if it holds dates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return index.tz_localize(None).to_numpy()
    is_ordered = index.dtype.kind in "if" and index.is_monotonic_increasing
    return index.to_numpy() if is_ordered else np.arange(len(index))


def _legend(ax: Axes) -> Axes:
    """Add a legend above the axes, and return the axes."""
    columns = 3 if ax.figure.bbox.width / ax.figure.dpi < 6 else 5
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handlelength=1.3,
    )
    return ax


def _forecasts(result: Result | Portfolio) -> pd.DataFrame:
    """Return a result's table of forecasts, or raise `InputError` if they are of classes."""
    table = result.forecasts
    if "pit" not in table:
        raise InputError("This plot is for forecasts of numbers, and these are of classes.")
    return table


def returns(result: Result | Portfolio, ax: Axes | None = None) -> Axes:
    """Plot the observations inside the forecasts' 90% and 98% bands, and mark breaches of `q01`.

    Parameters
    ----------
    result : Result or Portfolio
        The run whose forecasts are shown.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.returns(result)
    """
    ax, table = _axes(ax, "observed"), _forecasts(result)
    times, breach = _x_values(ax, table.index), (table["observed"] < table["q01"]).to_numpy()
    ax.fill_between(
        times, table["q01"], table["q99"], color=_BLUE, alpha=0.18, lw=0, label="98% band"
    )
    ax.fill_between(
        times, table["q05"], table["q95"], color=_BLUE, alpha=0.25, lw=0, label="90% band"
    )
    ax.plot(times, table["observed"], ".", color=_GREY, ms=1.8)
    ax.plot(
        times[breach],
        table["observed"][breach],
        "v",
        color=_RED,
        ms=4,
        label="below the 1% quantile",
    )
    return _legend(ax)


def volatility(result: Result | Portfolio, ax: Axes | None = None) -> Axes:
    """Plot the standard deviation of each one-step forecast.

    Parameters
    ----------
    result : Result or Portfolio
        The run whose forecasts are shown.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.volatility(result)
    """
    ax, table = _axes(ax, "volatility for one step"), _forecasts(result)
    ax.plot(
        _x_values(ax, table.index), table["volatility"].replace(np.inf, np.nan), color=_BLUE, lw=1
    )
    ax.set_ylim(bottom=0)
    return ax


def _pattern(factors: Mapping[str, float], ax: Axes | None) -> Axes:
    """Plot the seasonal volatility factor of each time of day or weekday as a bar chart."""
    ax, places = _axes(ax, "volatility over a typical bar's"), np.arange(len(factors))
    ax.bar(places, list(factors.values()), color=_BLUE, alpha=0.75)
    ax.axhline(1, color=_GREY, lw=0.6)
    shown = slice(None, None, -(-len(factors) // 7))
    ax.set_xticks(places[shown], [name if ":" in name else name[:3] for name in factors][shown])
    return ax


def weights(result: Any, ax: Axes | None = None) -> Axes:
    """Plot the experts' weights over time. With over ten experts, the smallest are pooled.

    Parameters
    ----------
    result : Result, Portfolio or Combination
        Any object with a `weights` table.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.weights(ss.combine(result.log_scores, "bma"))
    """
    ax, table = _axes(ax, "weight"), result.weights
    if table.shape[1] > _MOST_AREAS:
        largest = table.mean().nlargest(_MOST_AREAS - 1).index
        table = pd.concat(
            [table[largest], table.drop(columns=largest).sum(axis=1).rename("others")], axis=1
        )
    colours = colormaps["tab10"](np.arange(table.shape[1]))
    ax.stackplot(
        _x_values(ax, table.index),
        table.T,
        labels=map(_literal, table),
        colors=colours,
        alpha=0.85,
        lw=0,
    )
    ax.set_ylim(0, 1)
    return _legend(ax)


def running_score(result: Result | Mapping[str, pd.Series], ax: Axes | None = None) -> Axes:
    """Plot the stack's cumulative lead in log score over `bma` and the best expert in hindsight.

    Parameters
    ----------
    result : Result or mapping of str to pandas.Series
        A stack's result. Given named series of log scores instead, the plot shows the lead of each
        over the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.running_score(result)
    """
    if isinstance(result, Result):
        scores, ylabel = result.log_scores, "stack's total lead, nats"
        best = scores.drop(columns="stack").sum().idxmax()
        rivals = {
            "over bma": combine(scores, "bma").log_score,
            f"over {best}, the best expert": scores[best],
        }
        leads = {name: scores["stack"] - rival for name, rival in rivals.items()}
    else:
        (first, baseline), *others = result.items()
        leads = {name: own - baseline for name, own in others}
        ylabel = f"total lead over {first}, nats"
    ax = _axes(ax, ylabel)
    ax.axhline(0, color=_GREY, lw=0.6)
    for name, lead in leads.items():
        ax.plot(
            _x_values(ax, lead.index),
            lead.fillna(0).cumsum().replace([np.inf, -np.inf], np.nan),
            lw=1.2,
            label=_literal(name),
        )
    return _legend(ax)


def pit(result: Result | Portfolio, ax: Axes | None = None, bins: int = 20) -> Axes:
    """Plot a histogram of where the observations fell in their forecast distributions.

    It is flat if the forecasts are calibrated.

    Parameters
    ----------
    result : Result or Portfolio
        The run whose forecasts are shown.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.
    bins : int
        The number of bins.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.pit(result)
    """
    ax, values = _axes(ax, "rows"), _forecasts(result)["pit"].dropna()
    expected = len(values) / check_count("bins", bins, 2)
    margin = ndtri(0.975) * np.sqrt(expected * (1 - 1 / bins))
    ax.axhspan(
        max(expected - margin, 0),
        expected + margin,
        color=_GREY,
        alpha=0.15,
        lw=0,
        label="95% range if calibrated",
    )
    ax.hist(values, np.linspace(0, 1, bins + 1).tolist(), color=_BLUE, alpha=0.75, rwidth=0.9)
    ax.set_xlabel("forecast probability of a lower value (PIT)")
    return _legend(ax)


def parameter(stack: Stack, expert: str, name: str, ax: Axes | None = None) -> Axes:
    """Plot a parameter's posterior median and 90% interval over time.

    Parameters
    ----------
    stack : Stack
        A stack that has been updated with data.
    expert : str
        The name of one of its particle-filter experts.
    name : str
        The name of the parameter.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.parameter(stack, "garch", "beta")
    """
    return _interval(stack.parameters(expert), name, ax)


def _interval(paths: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Plot one parameter's median and 90% interval, from a table of posterior quantiles by time."""
    check_choice("parameter", name, paths.columns.unique(0))
    ax, path = _axes(ax, name), paths[name]
    times, marker = _x_values(ax, path.index), "o" if len(path) == 1 else ""
    ax.fill_between(times, path["q05"], path["q95"], color=_BLUE, alpha=0.25, lw=0)
    ax.plot(times, path["q50"], color=_BLUE, lw=1.2, marker=marker)
    return ax


def health(stack: Stack, expert: str, ax: Axes | None = None) -> Axes:
    """Plot a particle filter's effective sample size, with a mark at each rejuvenation.

    Parameters
    ----------
    stack : Stack
        A stack that has been updated with data.
    expert : str
        The name of one of its particle-filter experts.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.health(stack, "garch")
    """
    ax, table = _axes(ax, "effective particles"), stack.health(expert)
    times, moved = _x_values(ax, table.index), (table["rejuvenations"] > 0).to_numpy()
    ax.plot(times, table["ess"], color=_BLUE, lw=0.8)
    ax.plot(times[moved], table["ess"][moved], ".", color=_RED, ms=4)
    ax.set_ylim(bottom=0)
    return ax


def correlation(matrix: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot a correlation matrix as a heat map, ordered so that similar assets are adjacent.

    Parameters
    ----------
    matrix : pandas.DataFrame
        The correlations, labelled by symbol.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.correlation(portfolio.predict().correlation)
    """
    ax, count = _axes(ax, ""), len(matrix)
    distances = (1 - matrix.to_numpy()[np.triu_indices(count, 1)]).clip(0)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average")) if count > 1 else [0]
    ordered = matrix.iloc[order, order].to_numpy()
    image = ax.imshow(ordered, cmap="RdBu_r", vmin=-1, vmax=1)
    names = [_literal(name)[:16] for name in matrix.index[order]] * (count <= _MOST_LABELS)
    size = min(9, 40 * min(ax.figure.bbox.size) / ax.figure.dpi / count)
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    ax.set_yticks(range(len(names)), names, fontsize=size)
    for (row, column), value in np.ndenumerate(ordered) if count <= 10 else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(
            column, row, f"{value:.2f}", ha="center", va="center", size=size / 1.3, color=colour
        )
    ax.figure.colorbar(image, ax=ax, shrink=0.6)
    return ax


def _running_leads(leads: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the stack's running lead over each rival, given in a column for each."""
    ax = _axes(ax, "the stack's total lead")
    for name, lead in leads.items():
        ax.plot(_x_values(ax, leads.index), lead, lw=1.2, label=_literal(name))
    ax.axhline(0, color=_GREY, lw=0.6)
    return _legend(ax)


def _term_structure(
    volatilities: pd.Series, returns: np.ndarray, a_year: int | None, ax: Axes | None = None
) -> Axes:
    """Plot the forecast volatility of the next steps, and that realised over as many past ones.

    `volatilities` are those of the sums, by horizon. All are annualised if `a_year` is known.
    """
    ax = _axes(ax, "annualised volatility" if a_year else "volatility a step")
    steps, squares = volatilities.index.to_numpy(), np.append(0, returns**2).cumsum()
    ax.plot(steps, volatilities * np.sqrt((a_year or 1) / steps), color=_BLUE, label="forecast")
    steps = steps[steps <= len(returns)]
    realised = [np.sqrt((squares[n:] - squares[:-n]) * (a_year or 1) / n) for n in steps]
    ax.plot(steps, [own[-1] for own in realised], color=_RED, lw=1, label="realised, latest")
    low, middle, high = np.transpose([np.quantile(own, [0.1, 0.5, 0.9]) for own in realised])
    ax.plot(steps, middle, "--", color=_GREY, lw=1, label="realised, median")
    ax.fill_between(steps, low, high, color=_GREY, alpha=0.12, lw=0, label="80% of the past")
    ax.set(xlabel="steps", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _legend(ax)
