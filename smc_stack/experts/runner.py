"""The one interface through which a stack runs, simulates, checks and saves any expert.

A runner is given every row. One that must not be learned, such as a stale price, is masked: its y
is NaN. It is still forecast, and leaves the expert as it was. A coming row is masked too.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, Arrays
from smc_stack.arrays import nans, not_nan
from smc_stack.errors import InputError
from smc_stack.named_arrays import Records, join_records
from smc_stack.notices import Notice
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.outlook import Outlook, Windows
from smc_stack.protocols import Densities, Draws
from smc_stack.series import Observations, label

State = TypeVar("State")
Attachment: TypeAlias = dict[str, Any]
"""Arrays that are part of an expert, such as trained weights. One called "time" is an index."""
FEW_ROWS = 16
"""The size below which an update is not worth threads, and its diagnostics wait to be read.

Whether its forecasts are tabulated at once depends on `MOST_ROWS` in `stack/batch.py`.
"""
LOST_STATE = "lost_state"
"""The code of a notice that an expert's numbers may be wrong from some row on."""


class Rows(NamedTuple):
    """Rows as the market layer passes them on. Each array has an entry for each row."""

    position: np.ndarray
    """The rows' places among all the observations."""
    time: pd.Index
    y: np.ndarray
    """The value to learn, which is (observation - centre) / factor. NaN if the row is masked."""
    x: np.ndarray
    """The covariates. A runner gets just its own, lagged so that each informs the row it is on."""
    centre: np.ndarray
    factor: np.ndarray
    is_scored: bool = False
    """False for the rows that the experts start on."""
    after: pd.Index | None = None
    """For coming rows whose `time` is unknown, the last observation's, as an index of one."""
    base_x: np.ndarray | None = None
    """For a model on top of another expert, that expert's covariates."""
    earnings: Sequence[float] = ()
    """The series' days of earnings, of which a forecast may read only those that have passed."""

    @classmethod
    def plain(cls, y: np.ndarray, x: np.ndarray, time: pd.Index | None = None) -> "Rows":
        """Return first rows that the market layer has not adjusted."""
        position = np.arange(len(y))
        time = pd.RangeIndex(len(y)) if time is None else time
        return cls(position, time, y, x, centre=np.zeros(len(y)), factor=np.ones(len(y)))

    @property
    def is_learned(self) -> np.ndarray:
        return not_nan(self.y)

    @property
    def x_shape(self) -> tuple[int, ...]:
        """The shape of one row's covariates."""
        return self.x.shape[1:]

    def take(self, rows: slice | np.ndarray) -> "Rows":
        return self._replace(
            position=self.position[rows],
            time=self.time[rows],
            y=self.y[rows],
            x=self.x[rows],
            centre=self.centre[rows],
            factor=self.factor[rows],
            base_x=None if self.base_x is None else self.base_x[rows],
        )

    def when(self, row: int) -> str:
        """Return the time of a row, as a phrase for a message."""
        return f"at {label(self.time[row])}" if self.is_scored else "during the warm-up"


class Forecasts(NamedTuple):
    """An expert's forecasts of some rows, in the units of their y."""

    log_scores: np.ndarray
    """The log density at each row's y. NaN if the row is masked or has no forecast."""
    densities: Densities
    sources: np.ndarray
    """Each row's place among the `densities`, or -1 if it has no forecast. Rows may share one."""

    @classmethod
    def of_first(cls, count: int, log_scores: np.ndarray, densities: Densities) -> "Forecasts":
        """Return forecasts of `count` rows, from those that an expert made before any failure."""
        sources = np.arange(count)
        sources[min(len(log_scores), densities.length) :] = -1
        unscored = nans(count - len(log_scores))
        return cls(np.concatenate([log_scores, unscored]), densities, sources)

    def among(self, is_present: np.ndarray) -> "Forecasts":
        """Return forecasts of more rows: these where the expert is present, and else none."""
        log_scores = nans(len(is_present))
        log_scores[is_present] = self.log_scores
        sources = np.full(len(is_present), -1)
        sources[is_present] = self.sources
        return Forecasts(log_scores, self.densities, sources)


class Origins(NamedTuple):
    """The moment before each of some rows that an expert has just taken, and what to forecast."""

    rows: Rows
    densities: Sequence[Any]
    """The `Densities` that its steps gave for those rows, in order."""
    sources: np.ndarray
    """Each origin's place among them."""
    next_factor: np.ndarray
    """The factor that the market layer expected of each row."""
    windows: Windows
    horizons: Sequence[int]
    paths: np.ndarray
    """How many paths to simulate from each origin, if it simulates."""
    seed: int


class Info(NamedTuple):
    """What an expert reports of a step, beside its forecasts."""

    notices: Sequence[Notice] = ()
    """Advice, each as a clause to follow the expert's name."""
    failure: str | None = None
    """Why it cannot go on."""
    records: Callable[[], Records] = dict
    """Its diagnostics, whose `step` is a row's position."""


class Traits(NamedTuple):
    """What a stack must know of an expert in order to treat it rightly."""

    first_weight: float = 0.0
    """A share of the combiner's first weight that it claims. With none, it shares the rest."""
    is_adjusted: bool = True
    """Whether the market layer widens its forecasts, and adds the chance of a zero to them."""
    minds_bad_prices: bool = False
    """Whether zeros and jumps harm it, so that they are warned of with the market layer off."""
    expects_returns: bool = False
    """Whether it is known to expect returns, at the scale of the rows that it starts on."""
    models_counts: bool = False
    """Whether it is known to model whole numbers, which shows once `prepare` has run."""
    can_simulate: bool = True
    has_posterior: bool = False
    """Whether it has draws of its parameters, and diagnostics of how they were sampled."""
    needs_dates: bool = False
    """Whether it leaves a stack whose data have no dates."""
    reads_by_default: str | None = None
    """The row that its manual says a covariate is read from, if any: "previous" or "current"."""
    may_lack_covariates: bool = False
    """Whether it does without covariates that are missing, and simulates later ones."""
    optional_columns: tuple[tuple[str, ...], ...] = ()
    """Lists of further covariates. It reads the first list that the data have a start of."""
    dated_inputs: pd.DataFrame | None = None
    """Inputs that it brings itself, by time. They tie it to one series."""
    builds_on: str | None = None
    """The expert whose forecasts it starts from. Beyond one row it then needs no covariates."""


class Needs(NamedTuple):
    """What a model requires of its data, which shows once the shape of its covariates is known."""

    observed_columns: Mapping[int, bool] = {}
    """For each covariate that the model observes beside y, whether it can be simulated."""
    informing_columns: tuple[int, ...] = ()
    """The observed covariates that the forecast of y reads on the same row."""
    given: int = 0
    """How many first rows the model conditions on without scoring them."""
    objections: tuple[str, ...] = ()
    reads_whole_series: bool = False


class ChangedError(InputError):
    """An expert, or else the combiner, is not the one that a run was saved with."""

    def __init__(self, message: str, expert: str | None = None) -> None:
        super().__init__(message)
        self.expert = expert


def changed(what: str, how: str, expert: str | None = None) -> ChangedError:
    """Return the error which says that `what` differs from the saved run's, and `how`."""
    return ChangedError(f"The {what} has changed since the run was saved: {how}.", expert)


class ObsoleteStateError(Exception):
    """A saved state is of a method that the expert has given up, so it must learn again.

    The message is a warning for users, with "{name!r}" in place of the expert's name.
    """


class Runner(Generic[State]):
    """An expert as a stack calls it. Each method leaves the state that it is given as it was."""

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def prepare(self, x_shape: tuple[int, ...]) -> Needs:
        """Refuse what cannot work with a row of x of this shape, before anything compiles."""
        return Needs()

    def init(self, seed: int, warmup: Rows) -> tuple[State, list[Notice]]:
        """Return the state before any row, scaled by the warm-up, and how its priors misfit."""
        raise NotImplementedError

    def step(self, state: State, rows: Rows) -> tuple[State, Forecasts, Info]:
        """Forecast and score each row, and learn it unless it is masked."""
        raise NotImplementedError

    def can_predict(self, coming: Rows) -> bool:
        """Return whether it has a forecast for the time of the next row."""
        return True

    def predict(self, state: State, coming: Rows) -> Densities:
        """Return the forecast of the next row."""
        raise NotImplementedError

    def simulate(self, state: State, coming: Rows, seed: int, paths: int) -> Iterator[Draws]:
        """Yield each coming row's draws, on paths that each learn from their own."""
        raise NotImplementedError

    def outlook(self, state: State, origins: Origins) -> Outlook:
        """Return forecasts of totals from many origins at once. `state` is that at the first.

        For a horizon that it leaves out, `simulate` is called at each origin, which is far slower.
        """
        return {}

    def explain(self, state: State, coming: Rows) -> list[Notice]:
        """Return notes on whatever may surprise a user in its forecast of the next row."""
        return []

    def review(self, recent: Observations) -> list[Notice]:
        """Return any signs that it is out of step with the data, whatever it has learned."""
        return []

    def recipe(self) -> JSON:
        """Return the config keys that rebuild the expert. "model" is None for users' code."""
        raise NotImplementedError

    def attachment(self) -> Attachment:
        """Return the data that rebuilding the expert takes, beside its recipe."""
        return {}

    def resumed(
        self,
        name: str,
        recipe: JSON,
        attachment: Attachment,
        seen: Observations | None,
        is_strict: bool,
    ) -> object | None:
        """Return the expert to go on from a saved run with, if the run's attachment overrides ours.

        The run has `seen` these rows, and saved this `recipe` and `attachment` under the `name`.
        An edit that this ignores draws a warning, or a `ChangedError` if `is_strict`.
        """
        return None

    def dump(self, state: State) -> Arrays:
        """Return the state as named arrays. The names are part of the saved format."""
        return {}

    def load(self, arrays: Arrays, seed: int, warmup: Rows) -> State:
        """Return the state that `dump` was given. The other arguments are those of `init`."""
        return self.init(seed, warmup)[0]

    def fingerprint(self, state: State, recent: Rows, coming: Rows) -> np.ndarray:
        """Return numbers that change if users' code does, since that code is never saved.

        They are its results on fixed probes and on recent rows, so a comment or a renamed variable
        leaves them alone. The probes are part of the saved format.
        """
        raise NotImplementedError


class Learner(Runner[State]):
    """A runner that never sees masked rows, since its lags or random streams count its steps.

    A masked row shares the forecast of the next row, unless their inputs differ.
    """

    def learn(self, state: State, rows: Rows) -> tuple[State, Forecasts, Info]:
        """Take a `step` over rows of which none is masked."""
        raise NotImplementedError

    def pass_over(self, state: State, row: Rows) -> tuple[State, Densities]:
        """Return the state after one masked row, and the forecast of that row."""
        return state, self.predict(state, row)

    def differs_from_next(self, rows: Rows) -> np.ndarray:
        """Return whether each row but the last has other inputs than the row after it."""
        is_same = np.isclose(rows.x[:-1], rows.x[1:], rtol=0, atol=0, equal_nan=True)
        return ~is_same.all(axis=tuple(range(1, rows.x.ndim)))

    def step(self, state: State, rows: Rows) -> tuple[State, Forecasts, Info]:
        is_learned = rows.is_learned
        if is_learned.all():
            return self.learn(state, rows)
        log_scores = nans(len(rows.y))
        sources = np.full(len(rows.y), -1)
        densities: list[Densities] = []
        infos = []
        cuts = np.flatnonzero(~is_learned[:-1] & self.differs_from_next(rows)) + 1
        for piece in np.split(np.arange(len(rows.y)), cuts):
            learned = piece[is_learned[piece]]
            state, forecasts, info = self.learn(state, rows.take(learned))
            log_scores[learned] = forecasts.log_scores
            # Masked rows at the end of a piece get the forecast that follows its learned rows.
            last_forecast: Densities = Joined([])
            if not (info.failure or is_learned[piece[-1]]):
                state, last_forecast = self.pass_over(state, rows.take(piece[-1:]))
            following = forecasts.densities.length if last_forecast.length else -1
            places = np.append(forecasts.sources, following)[learned.searchsorted(piece)]
            sources[piece] = shifted_sources(places, densities)
            densities += [forecasts.densities, last_forecast]
            infos.append(info)
            if info.failure:
                break
        whole = Info(
            notices=[notice for info in infos for notice in info.notices],
            failure=info.failure,
            records=lambda: join_records([info.records() for info in infos]),
        )
        return state, Forecasts(log_scores, Joined(densities), sources), whole


def shifted_sources(sources: np.ndarray, earlier: Sequence[Densities]) -> np.ndarray:
    """Return the places that rows' forecasts have once the `earlier` ones are joined in front."""
    return np.where(sources < 0, -1, sources + sum(part.length for part in earlier))


def typical(warmup: np.ndarray) -> float:
    """Return the warm-up's median, which is where to look for a forecast that states no mean."""
    return float(np.median(warmup)) if len(warmup) else 0.0
