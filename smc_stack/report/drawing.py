"""The style that all plots share, and the way from a plot to an image."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from io import BytesIO
from math import ceil
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from smc_stack.series import as_timestamps, has_dates, wall_clock

BLUE = "#2563a8"
RED = "#c8372d"
GREY = "#444b54"

Plot = Callable[[Axes], object]
"""A function that draws on the axes that it is given."""
Size = tuple[float, float, int]
"""A figure's width and the height of a row of panels, in inches, and the number of columns."""


class Picture(NamedTuple):
    """One plot as a base64 PNG at two sizes, so that it stays legible on a phone."""

    wide: str
    narrow: str


def png(panels: Sequence[Plot], width: float = 9.5, height: float = 2.9, columns: int = 1) -> bytes:
    """Draw the panels in a grid and return the PNG's bytes, without touching pyplot's state."""
    rows = ceil(len(panels) / columns)
    figure = Figure(figsize=(width, height * rows), layout="tight")
    for position, draw in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, position)
        ax.tick_params(labelsize="x-small" if columns > 1 else "small")
        draw(ax)
    buffer = BytesIO()
    # Matplotlib warns of a glyph that the font lacks, and of a tight fit.
    with catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return buffer.getvalue()


def picture(*panels: Plot, wide: Size = (9.5, 2.9, 1), narrow: Size = (4.6, 2.9, 1)) -> Picture:
    """Draw the panels at both sizes, for embedding in a page."""
    return Picture(*(b64encode(png(panels, *size)).decode() for size in (wide, narrow)))


def styled(ax: Axes | None, ylabel: str) -> Axes:
    """Return the given axes, or those of a new figure, in the report's style and with a y label."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(8, 3), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylabel(literal(ylabel))
    ax.margins(x=0)
    return ax


def literal(label: object) -> str:
    """Escape a label, since Matplotlib reads $ as mathematics and hides one that starts with _."""
    text = str(label).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def x_values(ax: Axes, rows: pd.Series | pd.DataFrame) -> np.ndarray | pd.Index:
    """Return the x coordinates of the rows, and format the axis as dates if they have dates."""
    index = as_timestamps(rows.index)
    if has_dates(index) and not index.hasnans:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return wall_clock(index).to_numpy()
    is_ordered = index.dtype.kind in "if" and index.is_monotonic_increasing
    return index if is_ordered else np.arange(len(index))


def with_legend(ax: Axes) -> Axes:
    """Add a legend above the axes, and return the axes."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3 if ax.figure.bbox.width / ax.figure.dpi < 6 else 5,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handlelength=1.3,
    )
    return ax


def running_leads(leads: Iterable[tuple[str, pd.Series]], ylabel: str, ax: Axes | None) -> Axes:
    """Plot the running total of each named lead, in which a missing row counts for nothing."""
    ax = styled(ax, ylabel)
    ax.axhline(0, color=GREY, lw=0.6)
    for name, lead in leads:
        total = lead.fillna(0).cumsum()
        ax.plot(x_values(ax, lead), total, lw=1.2, label=literal(name))
    return with_legend(ax)
