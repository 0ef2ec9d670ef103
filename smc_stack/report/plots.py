"""The report's plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.special import ndtri

from smc_stack.combiners.table import Combination, combine
from smc_stack.descriptions import sharing
from smc_stack.errors import InputError, check_choice, check_count
from smc_stack.portfolio.core import PortfolioView
from smc_stack.report.drawing import (
    BLUE,
    GREY,
    RED,
    literal,
    running_leads,
    styled,
    with_legend,
    x_values,
)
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

_MOST_AREAS = 10
_MOST_LABELS = 70
_documented = sharing(
    ax="""
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is a new figure.
    """,
    result="""
    result : Result or Portfolio
        The run whose forecasts are shown.
    """,
)


def _forecasts(result: Result | PortfolioView) -> pd.DataFrame:
    """Return a result's table of forecasts, or raise `InputError` if they are of classes."""
    table = result.forecasts
    if "pit" not in table:
        raise InputError("This plot is for forecasts of numbers, and these are of classes.")
    return table


@_documented
def returns(result: Result | PortfolioView, ax: Axes | None = None) -> Axes:
    """Plot the observations inside the forecasts' 90% and 98% bands, and mark breaches of `q01`.

    Parameters
    ----------
    $result
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.returns(result)
    """
    ax = styled(ax, "observed")
    table = _forecasts(result)
    times = x_values(ax, table)
    band = partial(ax.fill_between, times, color=BLUE, lw=0)
    band(table["q01"], table["q99"], alpha=0.18, label="98% band")
    band(table["q05"], table["q95"], alpha=0.25, label="90% band")
    observed = table["observed"]
    breaches = observed.where(observed < table["q01"])
    ax.plot(times, observed, ".", color=GREY, ms=1.8)
    ax.plot(times, breaches, "v", color=RED, ms=4, label="below the 1% quantile")
    return with_legend(ax)


@_documented
def volatility(result: Result | PortfolioView, ax: Axes | None = None) -> Axes:
    """Plot the standard deviation of each one-step forecast.

    Parameters
    ----------
    $result
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.volatility(result)
    """
    ax = styled(ax, "volatility for one step")
    volatilities = _forecasts(result)["volatility"]  # Matplotlib leaves out any that is infinite
    ax.plot(x_values(ax, volatilities), volatilities, color=BLUE, lw=1)
    ax.set_ylim(bottom=0)
    return ax


@_documented
def weights(result: Result | PortfolioView | Combination, ax: Axes | None = None) -> Axes:
    """Plot the experts' weights over time. With over ten experts, the smallest are pooled.

    Parameters
    ----------
    result : Result, Portfolio or Combination
        Any object with a `weights` table.
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.weights(ss.combine(result.log_scores, "bma"))
    """
    ax = styled(ax, "weight")
    table = result.weights
    if table.shape[1] > _MOST_AREAS:
        largest = table.mean().nlargest(_MOST_AREAS - 1).index
        others = table.drop(columns=largest).sum(axis=1)
        table = pd.concat([table[largest], others.rename("others")], axis=1)
    ax.stackplot(
        x_values(ax, table),
        table.T,
        labels=map(literal, table),
        colors=colormaps["tab10"](range(_MOST_AREAS)),
        alpha=0.85,
        lw=0,
    )
    ax.set_ylim(0, 1)
    return with_legend(ax)


@_documented
def running_score(result: Result | Mapping[str, pd.Series], ax: Axes | None = None) -> Axes:
    """Plot the stack's cumulative lead in log score over `bma` and the best expert in hindsight.

    Parameters
    ----------
    result : Result or mapping of str to pandas.Series
        A stack's result. Given named series of log scores instead, the plot shows the lead of each
        over the first.
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.running_score(result)
    """
    if not isinstance(result, Result):
        (first, baseline), *others = result.items()
        leads = [(name, scores - baseline) for name, scores in others]
        return running_leads(leads, f"total lead over {first}, nats", ax)
    scores = result.log_scores
    best = scores.drop(columns="stack").sum().idxmax()
    leads = [
        ("over bma", scores["stack"] - combine(scores, "bma").log_score),
        (f"over {best}, the best expert", scores["stack"] - scores[best]),
    ]
    return running_leads(leads, "stack's total lead, nats", ax)


@_documented
def pit(result: Result | PortfolioView, ax: Axes | None = None, bins: int = 20) -> Axes:
    """Plot a histogram of where the observations fell in their forecast distributions.

    It is flat if the forecasts are calibrated.

    Parameters
    ----------
    $result
    $ax
    bins : int
        The number of bins.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.pit(result)
    """
    ax = styled(ax, "rows")
    values = _forecasts(result)["pit"].dropna()
    expected = len(values) / check_count("bins", bins, 2)
    margin = ndtri(0.975) * np.sqrt(expected * (1 - 1 / bins))
    ax.axhspan(
        max(expected - margin, 0),
        expected + margin,
        color=GREY,
        alpha=0.15,
        lw=0,
        label="95% range if calibrated",
    )
    ax.hist(values, bins, range=(0, 1), color=BLUE, alpha=0.75, rwidth=0.9)
    ax.set_xlabel("forecast probability of a lower value (PIT)")
    return with_legend(ax)


@_documented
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
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.parameter(stack, "garch", "beta")
    """
    return posterior_path(stack.parameters(expert), name, ax)


def posterior_path(paths: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Plot one parameter's median and 90% interval, from a table of posterior quantiles by time."""
    check_choice("parameter", name, paths.columns.unique(0))
    ax = styled(ax, name)
    path = paths[name]
    times = x_values(ax, path)
    ax.fill_between(times, path["q05"], path["q95"], color=BLUE, alpha=0.25, lw=0)
    ax.plot(times, path["q50"], color=BLUE, lw=1.2, marker="o" if len(path) == 1 else "")
    return ax


@_documented
def health(stack: Stack, expert: str, ax: Axes | None = None) -> Axes:
    """Plot a particle filter's effective sample size, with a mark at each rejuvenation.

    Parameters
    ----------
    stack : Stack
        A stack that has been updated with data.
    expert : str
        The name of one of its particle-filter experts.
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.health(stack, "garch")
    """
    ax = styled(ax, "effective particles")
    table = stack.health(expert)
    times = x_values(ax, table)
    ax.plot(times, table["ess"], color=BLUE, lw=0.8)
    ax.plot(times, table["ess"].where(table["rejuvenations"] > 0), ".", color=RED, ms=4)
    ax.set_ylim(bottom=0)
    return ax


@_documented
def correlation(matrix: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot a correlation matrix as a heat map, ordered so that similar assets are adjacent.

    Parameters
    ----------
    matrix : pandas.DataFrame
        The correlations, labelled by symbol.
    $ax

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plots.correlation(portfolio.predict().correlation)
    """
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import
    from scipy.spatial.distance import squareform

    ax = styled(ax, "")
    count = len(matrix)
    if count > 1:
        distances = squareform(1 - matrix, checks=False).clip(0)
        order = leaves_list(linkage(distances, "average"))
        matrix = matrix.iloc[order, order]
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    names = [literal(name)[:16] for name in matrix.index] if count <= _MOST_LABELS else []
    size = min(9, 40 * min(ax.figure.bbox.size) / ax.figure.dpi / count)
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    ax.set_yticks(range(len(names)), names, fontsize=size)
    if count <= 10:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(
                column, row, f"{value:.2f}", ha="center", va="center", size=size / 1.3, color=colour
            )
    ax.figure.colorbar(image, ax=ax, shrink=0.6)
    return ax
