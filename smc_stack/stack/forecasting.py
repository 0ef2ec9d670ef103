"""Forecasts of what comes after the data: the next row exactly, and later rows by simulation."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.arrays import nans
from smc_stack.compute import derive_seed
from smc_stack.errors import InputError, check_choice, check_count
from smc_stack.experts.runner import Rows
from smc_stack.market.layer import ComingRow
from smc_stack.market.schedule import wall_seconds
from smc_stack.notices import Notice, warn
from smc_stack.predictive.adjustment import LARGE_FACTOR
from smc_stack.predictive.curves import without_outliers
from smc_stack.predictive.distribution import Forecast, curves_of
from smc_stack.predictive.horizon import (
    LONGEST_HORIZON,
    HorizonForecast,
    SimulatedStep,
    simulate_steps,
    tabulate_steps,
)
from smc_stack.protocols import Densities, Draws
from smc_stack.series import covariates_from_polars
from smc_stack.stack.copies import NextDensities, packed_densities
from smc_stack.stack.inputs.covariates import read_covariates
from smc_stack.stack.inputs.observations import coming_times
from smc_stack.stack.learning.bound_expert import ComingView
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.table import Lazy

_SEED_ROWS = 64
_NEXT = pd.Index(["next (the step after the data)"])
ComingTimes = Iterable[object] | None
"""A user's times for the coming rows, if any."""


def coming_rows(data: StackData, times: ComingTimes, count: int) -> list[ComingRow]:
    """Return what the calendar says of the coming rows: at these times, or as scheduled."""
    seconds: Sequence[int | None] = [None] * count
    if times is not None:
        seconds = wall_seconds(coming_times(times, count, data.last))
    return data.layer.coming(seconds) if data.layer else [ComingRow()] * count


def _masked_rows(data: StackData, times: ComingTimes, count: int) -> Rows:
    """Return the coming rows with just their times, without covariates or adjustment.

    If their times are unknown, their field `after` holds the time of the last observation.
    """
    rows = Rows.plain(nans(count), np.zeros((count, 0)))
    rows = rows._replace(position=data.steps + rows.position)
    if times is not None:
        return rows._replace(time=coming_times(times, count, data.last))
    observed = data.history.observed
    return rows._replace(after=observed[-1].time[-1:] if observed else pd.Index([]))


def adjusted_rows(data: StackData, times: ComingTimes, calendar: list[ComingRow]) -> Rows:
    """Return the coming rows as the market layer passes them on, without covariates."""
    rows = _masked_rows(data, times, len(calendar))
    if not data.layer:
        return rows
    centre, factor, _, _ = np.transpose([row.adjustment for row in calendar])
    return rows._replace(centre=centre, factor=factor, earnings=data.layer.earnings)


def _views(
    data: StackData, positions: np.ndarray, x: object, times: ComingTimes, calendar: list[ComingRow]
) -> list[ComingView]:
    """Return the coming rows as each of the experts at these positions sees them."""
    data.check_started()
    experts = [(data.members[position], data.expert_states[position]) for position in positions]
    count = len(calendar)
    x = covariates_from_polars(x)
    labels = _NEXT
    if count > 1:
        labels = pd.Index([f"{step + 1} after the data" for step in range(count)])
        x = x[:count] if isinstance(x, pd.DataFrame | pd.Series | np.ndarray | list) else x
    ahead = [name for member, _ in experts for name in member.feed.ahead]
    x = read_covariates(x, data.layout, labels, only=ahead)
    rows = adjusted_rows(data, times, calendar)._replace(x=x)
    return [(member, state.model, member.following(state, rows)) for member, state in experts]


def _next_densities(views: Sequence[ComingView]) -> list[Densities]:
    """Return each of these experts' forecasts of the first of its coming rows."""
    return [member.runner.predict(model, rows.take(slice(1))) for member, model, rows in views]


def absent_next(data: StackData, times: ComingTimes = None) -> np.ndarray:
    """Return which experts have no forecast of the next row."""
    row = _masked_rows(data, times, 1)
    runners = data.spec.named_runners.items()
    return np.array(
        [name in data.failures or not runner.can_predict(row) for name, runner in runners]
    )


def _absent_from_paths(data: StackData) -> np.ndarray:
    runners = data.spec.named_runners.items()
    return np.array(
        [name in data.failures or not runner.traits.can_simulate for name, runner in runners]
    )


def next_weights(data: StackData, absent: np.ndarray | None = None) -> np.ndarray:
    """Return the combiner's weights for the next row, with none on an absent expert."""
    absent = absent_next(data) if absent is None else absent
    return np.where(absent, 0.0, data.spec.combiner_runner.weights(data.combiner_state, absent))


def _mixed_experts(
    data: StackData, expert: str | None, absent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the experts that make a forecast, and their weights."""
    names = data.names
    if expert is not None:
        check_choice("expert", expert, names)
        absent = absent | (np.array(names) != expert)
    if absent.all():
        causes = "; ".join(
            f"{name!r} {data.failures.get(name, 'has no outside forecast that can serve')}"
            for name in ([expert] if expert else names)
        )
        raise InputError(f"There is no forecast, because {causes}.")
    return np.flatnonzero(~absent), np.ones(1) if expert else next_weights(data, absent)[~absent]


def _seed_of_draws(data: StackData, purpose: str) -> int:
    """Return a seed that differs between rows and between series, whose draws may be combined.

    A series is known by the ranks of its latest values, which do not depend on its unit.
    """
    pieces = data.history.observed[-_SEED_ROWS:]
    latest = np.concatenate([piece.y[-_SEED_ROWS:] for piece in pieces])[-_SEED_ROWS:]
    order = latest.argsort(kind="stable").astype(np.uint8).tobytes().hex()
    return derive_seed(data.spec.seed, data.steps, purpose, order)


def predict(
    data: StackData,
    x: object = None,
    times: ComingTimes = None,
    expert: str | None = None,
    absent: np.ndarray | None = None,
) -> Forecast:
    """Return the next row's forecast, from one `expert` or from all that are not `absent`."""
    is_whole = expert is None and absent is None
    absent = absent_next(data, times) if absent is None else absent
    positions, weights = _mixed_experts(data, expert, absent)
    calendar = coming_rows(data, times, 1)
    views = _views(data, positions, x, times, calendar)
    if is_whole and (alert := not_widened(data, x, times)):
        alert.issue()
    return Forecast(
        NextDensities(_next_densities(views), Lazy(partial(packed_densities, data, views))),
        weights,
        _seed_of_draws(data, "next"),
        data.classes,
        calendar[0].adjustment,
        [data.schema.zeros[position] for position in positions],
        data.spec.levels,
    )


def not_widened(data: StackData, x: object, times: ComingTimes) -> Notice | None:
    """Return an alert if an expert with much of the weight ignores the next row's announcement."""
    is_unadjusted = np.logical_not(data.schema.zeros)
    if not is_unadjusted.any() or coming_rows(data, times, 1)[0].announced < LARGE_FACTOR:
        return None
    absent = absent_next(data, times)
    left_out = absent | is_unadjusted
    usual = (
        np.inf if left_out.all() else predict(data, x, times, absent=left_out).std() / LARGE_FACTOR
    )
    weights = next_weights(data, absent)
    for position in np.flatnonzero(is_unadjusted & (weights >= 0.05)):
        name = data.names[position]
        if predict(data, x, times, name).std() < usual:
            return Notice.alert(
                "outside_not_widened",
                f"Expert {name!r} has {weights[position]:.0%} of the weight, but outside forecasts "
                "are not widened for an announcement, so the next forecast is too narrow. Widen or "
                "remove that row of its table.",
                name,
            )
    return None


def check_horizon(
    data: StackData, horizon: int, expert: str | None = None, has_x: bool = True
) -> None:
    """Refuse a horizon that is out of range, or that needs covariates of later rows."""
    check_count("horizon", horizon, 1, LONGEST_HORIZON)
    for member in data.members:
        columns = member.feed.unknown_later or ([] if has_x else member.feed.ahead)
        if horizon > 1 and columns and expert in (None, member.name):
            cure = "Keep" if member.feed.unknown_later else "Pass a row of x for each step, keep"
            raise InputError(
                f"Expert {member.name!r} needs the covariate {columns[0]!r}, which is not known "
                f"for later steps. {cure} the horizon at 1, or use experts without covariates."
            )


def check_simulation(data: StackData, paths: int) -> None:
    """Refuse a number of paths that is out of range, or a stack of classifiers."""
    check_count("paths", paths, 1000, 10**7)
    if data.classes is not None:
        raise InputError("A horizon is for forecasts of numbers, and these are of classes.")


def warn_of_outside_forecasts(data: StackData) -> None:
    """Say that a horizon leaves out the experts that cannot be simulated."""
    runners = data.spec.named_runners
    if names := [repr(name) for name, runner in runners.items() if not runner.traits.can_simulate]:
        warn(
            "outside_not_simulated",
            f"The horizon leaves out {', '.join(names)}, since outside forecasts cannot "
            "be simulated. So its first step differs from the next forecast.",
        )


def predict_horizon(
    data: StackData,
    horizon: int,
    expert: str | None = None,
    paths: int = 40_000,
    times: ComingTimes = None,
    x: object = None,
) -> HorizonForecast:
    """Return the forecasts of the next rows and of their running total."""
    steps = simulated(data, horizon, expert, paths, times, x)
    first = predict(data, _first_row(x), times, expert, _absent_from_paths(data))
    if expert is None:
        warn_of_outside_forecasts(data)
    return tabulate_steps(steps, curves_of(first), data.spec.levels)


def _first_row(x: Any) -> object:
    """Return the first of the coming rows' covariates."""
    x = covariates_from_polars(x)
    if isinstance(x, Mapping):
        return {name: np.atleast_1d(column)[:1] for name, column in x.items()}
    return x[:1] if np.ndim(x) else x


def simulated(
    data: StackData,
    horizon: int,
    expert: str | None,
    paths: int,
    times: ComingTimes = None,
    x: object = None,
) -> Iterator[SimulatedStep]:
    """Yield each coming row's simulated values, and their totals so far, in the data's units."""
    check_horizon(data, horizon, expert, x is not None)
    check_simulation(data, paths)
    positions, weights = _mixed_experts(data, expert, _absent_from_paths(data))
    positions = positions[weights > 0]
    weights = weights[weights > 0]
    calendar = coming_rows(data, times, horizon)
    views = _views(data, positions, x if horizon > 1 else _first_row(x), times, calendar)
    layer = data.layer
    if layer:
        variances = [densities.outline().variance for densities in _next_densities(views)]
        [weights] = without_outliers(weights[None], np.column_stack(variances))

    def futures(view: ComingView, count: int, seed: int) -> Iterator[Draws]:
        member, model, rows = view
        draws = member.runner.simulate(model, rows, seed, count)
        return layer.futures(draws, calendar, seed) if layer else draws

    by_expert = [partial(futures, view) for view in views]
    return simulate_steps(by_expert, weights, horizon, paths, _seed_of_draws(data, "horizon"))
