"""Start a run, add rows to it, or revise it. Every command does all three through `advance`."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.combiners.core import Combiner
from smc_stack.errors import InputError, TooLittleDataError
from smc_stack.market.announcements import Dates
from smc_stack.notices import issue_all
from smc_stack.predictive.gains import check_decimal
from smc_stack.runs.single import revision
from smc_stack.runs.single.calendar import with_announcements, with_lists
from smc_stack.runs.single.coming import coming_covariates
from smc_stack.runs.single.continuation import all_traded_prices
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.runs.single.revision import RowsToLearn, warn_of_lost_rows
from smc_stack.runs.single.rows import all_rows, check_can_continue, first_file_is_behind, new_rows
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.runs.single.settings import continued_stack, run_spec
from smc_stack.saved.source import RunSpec
from smc_stack.series import Observations
from smc_stack.stack.forecasting import check_horizon, predict
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.learning import step
from smc_stack.stack.learning.rebuilding import rebuilt, recombined
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.learning.timing import look_ahead
from smc_stack.stack.saving.restoring import has_later_forecasts

_Start: TypeAlias = tuple[StackData, RowsToLearn, list[str] | None]
"""A stack, the rows that it has yet to learn, and `Run.ran_again` for those that it has."""


@dataclass(frozen=True)
class Run:
    """A run after a request, before anything is written."""

    spec: RunSpec
    stack: StackData
    prices: pd.Series | None
    traded: pd.Series | None = None
    """The prices before any adjustment, if the data had both."""
    coming: Coming = Coming()  # noqa: RUF009
    saved: SavedRun | None = None
    """What it goes on from."""
    compare: Sequence[Combiner | JSON] = ()
    """Other combiners, whose results its summary shows."""
    ran_again: list[str] | None = None
    """After a revision, the experts whose stored forecasts could not be reused."""

    @property
    def added(self) -> int:
        """How many rows it has gained."""
        return self.stack.steps - (len(self.saved.times) if self.saved else 0)

    @cached_property
    def status(self) -> str:
        """One of "new", "updated", "revised" and "unchanged"."""
        saved = self.saved
        if not saved:
            return "new"
        if self.ran_again is not None:
            return "revised"
        keys = "coming", "last_time", "zero_since"
        has_news = (
            self.added
            or has_later_forecasts(saved.snapshot, self.stack.spec)
            or any(self.spec.found.get(key) != saved.spec.found.get(key) for key in keys)
            or self.stack.spec.announcements != saved.announcements
        )
        return "updated" if has_news or not saved.has_outputs_for(self.spec) else "unchanged"


def advance(request: Request, saved: SavedRun | None, monitor: Monitor = Monitor()) -> Run:  # noqa: B008
    """Start a run, or continue or revise a saved one, as a request asks, and return it."""
    spec = run_spec(request, saved)
    if saved and request.source is None and not first_file_is_behind(request, spec, saved, monitor):
        request = replace(request, source=spec.file)
    spec, dates = with_lists(request, spec, saved, monitor.say)
    # The reader adds to this copy, which nothing changes once it is part of a spec.
    notes = deepcopy(dict(spec.found))
    notes.pop("coming", None)
    if saved and not request.revise:
        stack, data, ran_again = _continued(request, spec, notes, saved, dates, monitor)
    else:
        stack, data, ran_again = _started(request, spec, notes, saved, dates, monitor)
    if not stack.steps:
        ran_again = stack.names
    spec = replace(spec, found=notes)
    stack = _learned(stack, spec, data, monitor)
    coming = coming_covariates(stack, spec, data.reading)
    if coming.x is not None:
        spec = replace(spec, found=notes | {"coming": coming.x.to_json(date_format="iso")})
    if saved and ran_again is not None:
        warn_of_lost_rows(saved.times, stack.times)
    return Run(
        spec=spec,
        stack=stack,
        prices=data.prices,
        traded=all_traded_prices(data.reading, saved and saved.traded, data.prices),
        coming=coming,
        saved=saved,
        compare=request.config.compare if request.config.is_given else spec.compare,
        ran_again=ran_again,
    )


def _continued(
    request: Request, spec: RunSpec, notes: JSON, saved: SavedRun, dates: Dates, monitor: Monitor
) -> _Start:
    """Return the saved stack, with this call's announcements and levels, and its new rows."""
    check_can_continue(request, spec, saved)
    stack = continued_stack(request, saved)
    issue_all(look_ahead(stack))
    data, is_whole = new_rows(request, spec, notes, saved, stack, monitor)
    stack = with_announcements(stack, dates)
    settings = replace(stack.spec, levels=request.levels_with(stack.spec.levels))
    if is_whole:
        stack = StackData.empty(settings)
    if settings.levels == stack.spec.levels:
        return stack, data, None
    return recombined(stack, settings), data, []


def _started(
    request: Request,
    spec: RunSpec,
    notes: JSON,
    saved: SavedRun | None,
    dates: Dates,
    monitor: Monitor,
) -> _Start:
    """Return a new or revised stack, and those of all its rows that it has yet to learn.

    If the rows begin as the saved ones, then unchanged experts need not take those again.
    """
    settings, data = all_rows(request, spec, notes, saved, dates, monitor)
    settings = settings.suited_to(data.y.dropna().index)
    reusable = saved and revision.reusable(saved, settings, data)
    if not reusable:
        return StackData.empty(settings), data, None
    # Outside forecasts keep the saved rows that their file no longer has.
    settings = replace(settings, experts={**settings.experts, **reusable.spec.experts})
    n_seen = reusable.steps
    stack, ran_again = rebuilt(reusable, settings, data.take(slice(n_seen)).x)
    is_same = (
        stack.combiner_state is reusable.combiner_state and settings.levels == reusable.spec.levels
    )
    return stack, data.take(slice(n_seen, None)), None if is_same else ran_again


def _learned(stack: StackData, spec: RunSpec, data: RowsToLearn, monitor: Monitor) -> StackData:
    """Return the stack after these rows, having first refused whatever could not be written."""
    y = data.y
    n_seen = stack.steps
    stack = step.connected(stack, data.x, len(y))
    if spec.position is not None:
        if spec.target is not None:
            raise InputError("--position is for prices or returns. Leave it out with --target.")
        if not spec.return_type:
            check_decimal((stack.seen.y if n_seen else y).std())
    if spec.horizon:
        check_horizon(stack, spec.horizon)
    if n_seen and y.empty:
        return stack
    _check_length(stack, n_seen + y.count())
    stack, _ = step.updated(stack, y, data.x, monitor.progress)
    if len(stack.failures) == len(stack.names):
        predict(stack)  # raises, with every cause
    return stack


def _check_length(stack: StackData, n_values: int) -> None:
    if n_values <= stack.warmup:
        raise TooLittleDataError(
            f"The series is shorter than the warm-up: it has {n_values} values, and the first "
            f"{stack.warmup} are not scored. Give more data, or lower --warmup."
        )


def unlearned(request: Request) -> tuple[StackData, Observations]:
    """Return a new run's stack before its first row, and the rows that it would learn."""
    monitor = Monitor()
    spec, dates = with_lists(request, run_spec(request, None), None, monitor.say)
    stack, data, _ = _started(request, spec, dict(spec.found), None, dates, monitor)
    stack, seen = step.checked_rows(stack, data.y, data.x)
    _check_length(stack, data.y.count())
    assert seen
    return stack, seen
