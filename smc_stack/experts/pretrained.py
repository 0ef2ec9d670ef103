"""`Pretrained`: a small network that was trained on many series, as an expert."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smc_stack.aliases import JSON, Arrays, FilePath
from smc_stack.arrays import Fields, copy_rows, has_nan, join_rows, take_rows
from smc_stack.compute import by_row
from smc_stack.containers import not_in
from smc_stack.errors import InputError, errors_about
from smc_stack.experts.runner import (
    Attachment,
    Forecasts,
    Info,
    Learner,
    Needs,
    Origins,
    Rows,
    Traits,
    changed,
)
from smc_stack.measures import BAR, REALISED, TILT, VOLUME
from smc_stack.named_arrays import prefixed, under
from smc_stack.notices import Notice, warn
from smc_stack.predictive.adjustment import LARGE_FACTOR
from smc_stack.predictive.moments import NODES
from smc_stack.predictive.outlook import SCORES, Outlook, curves_through, shaped
from smc_stack.pretrained import calendar, network, simulation, term_structure
from smc_stack.pretrained.features import Averages, MeasuredRows
from smc_stack.pretrained.network import Inputs, Mixture, NetworkState, Weights
from smc_stack.pretrained.term_structure import TermStructure
from smc_stack.pretrained.weights import WeightSets, shipped
from smc_stack.protocols import Densities, Draws, Outline
from smc_stack.series import Observations, date_of, days_of

_MEASURES = (BAR, TILT, VOLUME)
_NOTED_WIDENING = 0.2


class Pretrained:
    """A small network that was trained across many instruments, and learns no parameters here.

    It forecasts from running averages of the series' own past. It uses the bars and volume from
    `read_bars` if the stack is given them, or else a realised measure, or else the returns alone.

    Parameters
    ----------
    weights : str or path, optional
        A file from `smc-stack train`. The default is the weights that come with the package.

    Notes
    -----
    There are several sets of weights. Each row is forecast by the newest set that was trained
    wholly before it, or by an untrained moving average if there is none. Rows without dates get
    the newest set. Both cases draw a warning. A saved run keeps the weights that it began with.

    Unless the combiner has a prior for it, this expert starts with three quarters of the weight.

    Examples
    --------
    >>> stack = ss.Stack({"garch": ss.SMC(ss.models.garch()), "net": ss.experts.Pretrained()})
    >>> len(stack.update(ss.sp500()).forecasts_of("net"))
    1227
    """

    columns = ()
    known_ahead = False

    def __init__(
        self,
        weights: FilePath | None = None,
        *,
        _sets: WeightSets | None = None,
        _dated_only: bool = False,
    ) -> None:
        if not isinstance(weights, str | os.PathLike | None):
            raise InputError(f"weights must name a file from `smc-stack train`, not {weights!r}.")
        self._file = None if weights is None else str(Path(weights).absolute())
        self._sets = _sets or (shipped() if weights is None else _read(Path(weights)))
        self._dated_only = _dated_only  # the default bank's leaves if the data have no dates

    def __repr__(self) -> str:
        return f"Pretrained({self._file!r})" if self._file else "Pretrained()"


def _read(path: Path) -> WeightSets:
    """Return the weights in a file, or raise an error that names it."""
    with errors_about(str(path)):
        try:
            return WeightSets.read(path.read_bytes())
        except OSError as error:
            raise InputError(f"{error.strerror}.") from None


def with_saved_weights(recipe: JSON, weights: Attachment) -> Pretrained:
    """Return a saved run's expert, with the weights that the run began with."""
    sets = WeightSets.unpacked(weights)
    return Pretrained(recipe["file"], _sets=sets, _dated_only=recipe["dated_only"])


def warn_of_slow_walk(experts: Mapping[str, object]) -> None:
    """Warn of each expert whose weights lack the further outputs, and say how to get those."""
    for name, expert in experts.items():
        if isinstance(expert, Pretrained) and not expert._sets.has_term_structure:
            retrain = "train them again, and " if expert._file else ""
            text = (
                f"Expert {name!r} has the weights of an earlier version, so each origin is "
                f"simulated by itself, which is slow. To make it quick, {retrain}update any saved "
                "run with --revise and its --config, if it has one."
            )
            warn("weights_old", text, name)


def forecasts_of_returns(y: np.ndarray, days: np.ndarray) -> Mixture:
    """Return the shipped network's forecast of each return and of the next, without a stack."""
    _, forecasts = _without_stack(y, days)
    return forecasts.mixture


def variances_of_returns(y: np.ndarray, days: np.ndarray, horizon: int) -> np.ndarray:
    """Return the variance of each of the rows that follow each return, shape (n_rows, horizon)."""
    runner, forecasts = _without_stack(y, days)
    later = runner._later(forecasts)
    _, variances = _moments_by_row(forecasts.mixture, later, forecasts.inputs.unit, horizon)
    return variances[1:]


def _without_stack(
    y: np.ndarray, days: np.ndarray
) -> tuple["PretrainedRunner", "MixtureDensities"]:
    """Return the shipped network, and its forecasts of each return and of the next.

    `days` count from 1970. Rows without dates might lie in any period of training, so they get the
    untrained moving average. The first five returns set the first scale.
    """
    sets = shipped()
    if has_nan(days):
        sets = WeightSets.of([0.0], [sets.at(-1, np.float32)])
    runner = PretrainedRunner(Pretrained(_sets=sets))
    state, inputs = network.advanced(network.first_state(y[:5]), MeasuredRows(y, days))
    return runner, MixtureDensities(runner._mixture(inputs, factor=1.0), inputs, state.calendar)


def _moments_by_row(
    first: Mixture, later: TermStructure, unit: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the variances of the coming rows, shape (n_origins, steps)."""
    means = unit * later.drift * np.ones(steps)
    variances = unit**2 * later.variances(steps)
    means[:, 0], variances[:, 0] = first.moments()
    return means, variances


class MixtureDensities:
    """The `Densities` of the network's forecasts, which have a closed form."""

    discrete = False
    states_moments = True
    ends = (-np.inf, np.inf)

    def __init__(self, mixture: Mixture, inputs: Inputs, dates: calendar.Calendar) -> None:
        self.mixture = mixture
        self.inputs = inputs
        self.dates = dates
        self.length = len(mixture.scales)

    def take(self, rows: slice) -> "MixtureDensities":
        """Return a copy of some rows, which does not keep the others alive."""
        return MixtureDensities(
            copy_rows(self.mixture, rows), copy_rows(self.inputs, rows), self.dates
        )

    def standardised(self) -> np.ndarray:
        """Return each row's mean and volatility, and then the form of a `NetworkForecast`."""
        mean, variance = self.mixture.moments()
        volatility = np.sqrt(variance)
        centred = self.mixture._replace(locations=self.mixture.locations - mean[:, None])
        return np.column_stack([mean, volatility, *centred.times(1 / volatility[:, None])])

    def outline(self) -> Outline:
        mean, variance = self.mixture.moments()
        spread = (np.exp(self.mixture.log_weights) * self.mixture.scales).sum(axis=1)
        # Without a grid here, the filters' own grids beside it would be computed again.
        points = mean[:, None] + spread[:, None] * np.sinh(NODES)
        on_grid = self.log_prob(points, np.arange(self.length))
        return Outline(mean, variance, centre=mean, spread=spread, on_grid=on_grid, unit=spread)

    @np.errstate(all="ignore")
    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.fmax(take_rows(self.mixture, (rows, None)).log_density(points), -np.inf)


class PretrainedState(NamedTuple):
    """The network's state, with the next row's forecast if a step has made that already."""

    network: NetworkState
    forecast: MixtureDensities | None = None


class PretrainedRunner(Learner[PretrainedState]):
    """The runner of the network, whose covariates are each row's bar, tilt and volume, if any.

    A realised volatility stands in for a bar, except with weights from before format 2.
    """

    distribution = "NetworkForecast"
    width = 11  # of `MixtureDensities.standardised`

    def __init__(self, expert: Pretrained) -> None:
        self.expert = expert
        self.sets: WeightSets = expert._sets

    @property
    def traits(self) -> Traits:
        stand_ins = [(REALISED,)] if self.sets.has_term_structure else []
        return Traits(
            first_weight=0.75,
            expects_returns=True,
            needs_dates=self.expert._dated_only,
            may_lack_covariates=True,
            optional_columns=(_MEASURES, *stand_ins),
        )

    def prepare(self, x_shape: tuple[int, ...]) -> Needs:
        """Ask for each row's own measures, which reach the state only after its forecast."""
        return Needs(observed_columns=dict.fromkeys(range(x_shape[0]), True))

    def init(self, seed: int, warmup: Rows) -> tuple[PretrainedState, list[Notice]]:
        if not warmup.y.any():
            raise InputError("It takes its first scale from the warm-up. Raise warmup.")
        return PretrainedState(network.first_state(warmup.y)), []

    def learn(self, state: PretrainedState, rows: Rows) -> tuple[PretrainedState, Forecasts, Info]:
        count = len(rows.y)
        measured = MeasuredRows(rows.y, days_of(rows.time), *rows.x.T)
        after, inputs = network.advanced(state.network, measured, rows.earnings)
        mixture = self._mixture(inputs, np.append(rows.factor, 1.0))
        forecasts = MixtureDensities(mixture, inputs, after.calendar)
        state = PretrainedState(after, forecasts.take(slice(-1, None)))
        densities = forecasts.take(slice(-1))
        log_scores = densities.log_prob(rows.y[:, None], np.arange(count))[:, 0]
        info = Info(self._advice(inputs.day) if count else ())
        return state, Forecasts(log_scores, densities, sources=np.arange(count)), info

    def differs_from_next(self, rows: Rows) -> np.ndarray:
        is_widened = rows.factor >= LARGE_FACTOR
        return is_widened[:-1] | is_widened[1:]

    def pass_over(self, state: PretrainedState, row: Rows) -> tuple[PretrainedState, Densities]:
        forecast = self.predict(state, row)
        averages, dates = state.network
        if row.factor[0] >= LARGE_FACTOR:  # or it would expect this day's report on the next row
            dates = dates._replace(day=np.fmax(dates.day, days_of(row.time)))
        return PretrainedState(NetworkState(averages, dates)), forecast

    def predict(self, state: PretrainedState, coming: Rows) -> MixtureDensities:
        if state.forecast and coming.factor[0] < LARGE_FACTOR:
            return state.forecast
        after, inputs = network.advanced(state.network, None, coming.earnings)
        return MixtureDensities(self._mixture(inputs, coming.factor[0]), inputs, after.calendar)

    def explain(self, state: PretrainedState, coming: Rows) -> list[Notice]:
        forecast = self.predict(state, coming)
        unguessed = self._mixture(
            forecast.inputs._replace(has_earnings=np.array([True])), coming.factor
        )
        [widening] = forecast.mixture.volatility / unguessed.volatility - 1
        if widening < _NOTED_WIDENING:
            return []
        days = calendar.hinting_days(forecast.dates, forecast.inputs.day)
        text = (
            "The pretrained network guesses that earnings or other regular news are due, from the "
            f"large moves or volumes of {' and '.join(map(date_of, days))}. That makes its next "
            f"volatility {widening:.0%} higher. Past and coming dates of earnings "
            "(--announcements or --earnings) replace the guess."
        )
        return [Notice.note("report_guessed", text)]

    def outlook(self, state: PretrainedState, origins: Origins) -> Outlook:
        inputs = take_rows(join_rows([part.inputs for part in origins.densities]), origins.sources)
        first = self._mixture(inputs, origins.next_factor)
        outlook = {}
        if 1 in origins.horizons:
            outlook[1] = curves_through(first.quantiles(SCORES), *first.moments())
        horizons = not_in(origins.horizons, [1])
        if self.sets.has_term_structure and horizons:
            centre, factor, _ = origins.windows
            later = take_rows(join_rows([*map(self._later, origins.densities)]), origins.sources)
            means, variances = _moments_by_row(first, later, inputs.unit, steps=horizons[-1])
            means = (centre + factor * means).cumsum(axis=1)
            variances = (factor**2 * variances).cumsum(axis=1)
            for horizon in horizons:
                shape = later.shapes([horizon]).quantiles(SCORES)
                outlook[horizon] = shaped(shape, means[:, horizon - 1], variances[:, horizon - 1])
        return outlook

    def simulate(
        self, state: PretrainedState, coming: Rows, seed: int, paths: int
    ) -> Iterator[Draws]:
        first = self.predict(state, coming)
        inputs = first.inputs
        futures = simulation.fed_back(
            self.sets.at(self._set_for(inputs.day)[0], np.float32),
            state.network,
            inputs,
            first_volatility=first.mixture.volatility[0],
            factors=coming.factor,
            seed=seed,
            paths=paths,
        )
        if not self.sets.has_term_structure:
            return futures
        later = self._later(first)
        [means], [variances] = _moments_by_row(
            first.mixture, later, inputs.unit, steps=len(coming.y)
        )
        return simulation.with_stated_totals(futures, means, variances, later)

    def recipe(self) -> JSON:
        return {
            "model": "pretrained",
            "file": self.expert._file,
            "dated_only": self.expert._dated_only,
        }

    def attachment(self) -> Attachment:
        return self.sets.packed()

    def resumed(
        self,
        name: str,
        recipe: JSON,
        attachment: Attachment,
        seen: Observations | None,
        is_strict: bool,
    ) -> Pretrained | None:
        if self.sets.equals(attachment):
            return None
        if is_strict:
            raise changed(f"expert {name!r}", "it has other weights", name)
        if self.expert._file or recipe["file"]:  # and not just those of a later release
            warn(
                "expert_edit_ignored",
                f"Expert {name!r} has new weights. The run keeps its own, unless it is revised.",
                name,
            )
        return with_saved_weights(recipe, attachment)

    def dump(self, state: PretrainedState) -> Arrays:
        averages, dates = state.network
        dates = dates.trimmed()
        return prefixed("averages/", averages._asdict()) | prefixed("calendar/", dates._asdict())

    def load(self, arrays: Arrays, seed: int, warmup: Rows) -> PretrainedState:
        averages = Averages(**under("averages/", arrays))
        dates = calendar.Calendar(**under("calendar/", arrays))
        return PretrainedState(NetworkState(averages, dates))

    def _set_for(self, days: np.ndarray) -> np.ndarray:
        """Return the position of the newest set from before each day, or -1. Undated, the last."""
        days = np.where(days > calendar.NO_DATE + 7, days, np.inf)
        return self.sets.cutoffs.searchsorted(days, "right") - 1

    def _by_set(self, forecast: Callable[[Weights, Inputs], Fields], inputs: Inputs) -> Fields:
        """Return the `forecast` of each row by the set of weights that its date allows."""
        chosen: np.ndarray = self._set_for(inputs.day)
        cuts = [0, *np.flatnonzero(np.diff(chosen)) + 1, len(chosen)]
        parts = [
            forecast(self.sets.at(chosen[start], float), take_rows(inputs, slice(start, stop)))
            for start, stop in pairwise(cuts)
        ]
        return join_rows(parts)

    def _mixture(self, inputs: Inputs, factor: np.ndarray | float) -> Mixture:
        """Return each row's forecast, given the market layer's factor on it."""
        allowed = inputs._replace(
            calendar=calendar.allowed(inputs.calendar, inputs.has_earnings, factor)
        )
        return self._by_set(partial(network.forecast, product=by_row), allowed).times(inputs.unit)

    def _later(self, forecasts: MixtureDensities) -> TermStructure:
        return self._by_set(partial(term_structure.published, forecasts.dates), forecasts.inputs)

    def _advice(self, days: np.ndarray) -> list[Notice]:
        """Return a warning if rows on these days had no dates, or came before every cut-off."""
        if days[-1] <= calendar.NO_DATE + 7:
            text = (
                "the rows have no dates, so it uses weights that were trained on data up to "
                f"{date_of(self.sets.cutoffs[-1])}. On rows from before then, its scores may be "
                "too good"
            )
            return [Notice.warning("weights_undated", text)]
        if self._set_for(days).min() < 0:
            text = (
                f"no weights were trained before {date_of(self.sets.cutoffs[0])}, so an untrained "
                "moving average forecasts the rows before that date"
            )
            return [Notice.warning("weights_untrained", text)]
        return []
