"""Independent particle filters (chains) over the same rows, whose forecasts are mixed equally."""

from collections.abc import Sequence
from functools import reduce
from math import log

import numpy as np

from smc_stack.progress import on_rows
from smc_stack.smc.filter import CollapseError, Filter, FilterState, Segment


def run_chain(
    particle_filter: Filter, state: FilterState, y: np.ndarray, x: np.ndarray
) -> tuple[FilterState, list[Segment], str | None]:
    """Run one filter over all the new rows, or until it fails.

    Return its last sound state, its results, and any reason that it failed.
    """
    first = state.steps
    segments: list[Segment] = []
    while (done := state.steps - first) < len(y):
        try:
            after, segment = particle_filter.advance(state, y[done:], x[done:])
        except CollapseError as error:
            return state, [*segments, error.segment], str(error)
        segments.append(segment)
        if not np.isfinite(after.log_evidence):
            value = y[after.steps - first - 1]
            return state, segments, _explain_zero_density(value, particle_filter)
        on_rows.get()(after.steps - state.steps)
        state = after
    return state, segments, None


def pooled_scores(chains: Sequence[Sequence[Segment]]) -> np.ndarray:
    """Return the log scores of the chains' equal mixture, for the rows that every chain reached."""
    by_chain = [
        np.concatenate([[], *(segment.log_scores for segment in segments)]) for segments in chains
    ]
    length = min(map(len, by_chain))
    return reduce(np.logaddexp, (scores[:length] for scores in by_chain)) - log(len(chains))


def _explain_zero_density(value: float, particle_filter: Filter) -> str:
    """Return a clause that explains why no particle gave this observation a usable density."""
    observation = particle_filter.programs.sites.observation
    low, high = observation.ends
    if observation.is_discrete or low < value < high:
        return "every particle gave the observation a density of zero or NaN"
    return (
        f"the observation, which it sees as {value:g}, is at or beyond an end of its distribution "
        f"({low:g} to {high:g}), where it has no usable density. Make such a "
        "value NaN, which is a gap, or move it just inside"
    )
