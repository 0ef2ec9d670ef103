"""Plots that compare several combiners on one table of log scores."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from smc_stack.combiners.table import Combination
from smc_stack.report import plots
from smc_stack.report.drawing import literal, png, styled, with_legend


def _titled_weights(combination: Combination, ax: Axes) -> None:
    plots.weights(combination, ax).set_ylabel(literal(f"weights of {combination.name}"))


def _final_weights(combinations: Sequence[Combination], ax: Axes) -> None:
    """Plot each combiner's last weights as grouped bars, for the 15 experts with the largest."""
    final = pd.DataFrame({rule.name: rule.weights.iloc[-1] for rule in combinations})
    largest = final.loc[final.max(axis=1).nlargest(15).index]
    largest.rename(index=literal, columns=literal).plot.bar(ax=ax, width=0.8)
    ax.figure.autofmt_xdate()  # slants the names
    with_legend(styled(ax, "final weight"))


def pictures(combinations: Sequence[Combination], baseline: Combination) -> dict[str, bytes]:
    """Return PNG files, by name, that compare combiners with a `baseline`.

    They show the cumulative score, the final weights, and each rule's weights over time.
    """
    everything = [baseline, *combinations]
    scores = {rule.name: rule.log_score for rule in everything}
    return {
        "running_score.png": png([partial(plots.running_score, scores)], height=4),
        "weights.png": png(
            [partial(_titled_weights, rule) for rule in combinations],
            height=2.4,
        ),
        "final_weights.png": png([partial(_final_weights, everything)], height=3.6),
    }
