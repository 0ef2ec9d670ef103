"""What an expert is, and what a model may say about itself.

Users implement `Expert`: three pure functions over a state. The stack itself speaks to a
`Runner`, which takes many rows in a call. `experts.scanned` makes a runner of any expert;
`SMC` brings its own, because it steers its loop.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

Arrays = dict[str, np.ndarray]
Records = dict[str, Arrays]
"""Tables that a runner keeps about itself, by name. Each has a `step` column."""


class Predictive(Protocol):
    """The distribution of the next observation. Every NumPyro distribution is one.

    It is a JAX pytree with `log_prob`. Its `mean`, `variance` and `sample(key)` are used if it
    has them. A classifier's `log_prob` takes the position of a label in its `classes`.

    >>> import numpyro.distributions as dist
    >>> predictive: ss.Predictive = dist.Normal(0.0, 1.0)
    >>> round(float(predictive.log_prob(0.0)), 3)
    -0.919
    """

    def log_prob(self, value: Any) -> Any: ...


@runtime_checkable
class Expert(Protocol):
    """Anything that predicts one observation and then learns from it.

    The state is a pytree of arrays. `predict` and `update` are compiled, so they use
    `jax.numpy`. `x` is the row of covariates that may inform `y`; it is empty if there are
    none. Optional attributes: `columns`, `known_ahead` and `lags` choose covariates, as for
    `experts.Linear`, and `classes` lists a classifier's labels.

    >>> import numpyro.distributions as dist
    >>> class Smoothed:
    ...     def init(self, key, y, x):
    ...         return y.var()
    ...     def predict(self, variance, x):
    ...         return dist.Normal(0.0, variance**0.5)
    ...     def update(self, variance, y, x):
    ...         return 0.94 * variance + 0.06 * y**2
    >>> len(ss.Stack({"mine": Smoothed()}).update(ss.sp500()).log_scores)
    1227
    """

    def init(self, key: Any, y: np.ndarray, x: np.ndarray) -> Any:
        """Set scales and hyperparameters from the warm-up, which `update` is given next."""

    def predict(self, state: Any, x: Any) -> Predictive:
        """The distribution of the next observation."""

    def update(self, state: Any, y: Any, x: Any) -> Any:
        """The state after one observation."""


@dataclass(frozen=True)
class Hints:
    """What a NumPyro model may tell `SMC`, as attributes with these names. All are optional."""

    scale: float | str = 1.0
    """The default for `SMC(scale=...)`."""
    columns: str | list[str] | None = None
    """The default for `SMC(columns=...)`."""
    needs_covariates: bool | None = None
    """If true it gets `x`, brought to unit size. If unstated, its arguments tell."""
    later_covariates: Callable[..., Callable[["Draws"], np.ndarray]] | None = None
    """If set, the model takes its covariates in any unit, or NaN. From y, x, the next x and a
    seed, this makes a function that gives each simulated path its next x."""
    has_later_variance: bool = True
    """False if observations two or more steps ahead have no variance."""
    to_data_units: Callable[[Arrays, float, np.ndarray], Arrays] | None = None
    """Restates parameters and states, given what y and x were divided by."""
    recipe: Callable[[], dict[str, Any] | None] | None = None
    """The config keys that rebuild it. Only built-in models have one."""

    @classmethod
    def of(cls, model: Any) -> "Hints":
        stated = [hint.name for hint in fields(cls) if hasattr(model, hint.name)]
        if not type(model).__module__.startswith("smc_stack."):  # a wrapper may forward them all
            stated = [name for name in stated if name != "recipe"]
        return cls(**{name: getattr(model, name) for name in stated})


class Needs(NamedTuple):
    """What a runner finds, once it knows the shape of its covariates."""

    observed_columns: Mapping[int, bool] = {}
    """The covariates that it observes beside y, and whether it can simulate each."""
    informing_columns: tuple[int, ...] = ()
    """Those of them that its forecast of y reads on the same row."""
    given: int = 0
    """How many first rows it takes as given."""
    objections: tuple[str, ...] = ()


class Outline(NamedTuple):
    """Where each of several distributions lies. NaN moments are unknown or undefined."""

    mean: np.ndarray
    variance: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    on_grid: np.ndarray | None = None
    """The log densities at the usual points, if they came with the rest."""


class Densities(Protocol):
    """One expert's predictive distributions for consecutive rows, evaluated on demand."""

    length: int
    discrete: bool
    states_moments: bool
    ends: tuple[float, float]
    """Of the support, where they are the same for every row; infinite otherwise."""

    def launch(self) -> None:
        """Begin `outline` without waiting for it, so that several waits overlap."""

    def outline(self) -> Outline: ...

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Log densities at `points[i]` under the distribution of row `rows[i]`; rows ascend."""


class Block(NamedTuple):
    """What a runner reports for consecutive rows."""

    log_scores: np.ndarray
    """One for each row; it stops short if the expert failed."""
    densities: Densities
    records: Callable[[], Records]
    failure: str | None = None
    advice: str | None = None
    curves: Any = None
    """The densities' distribution functions, if the stack has already computed them."""


class Draws(NamedTuple):
    """One future step of many paths, with each path's conditional moments (NaN if unknown)."""

    value: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Runner(Protocol):
    def prepare(self, x: np.ndarray) -> Needs:
        """Refuse what cannot work with covariates of this shape, before anything compiles."""

    def start(self, seed: int, y: np.ndarray, x: np.ndarray) -> Any: ...

    def complaint(self, state: Any, y: np.ndarray, x: np.ndarray) -> str | None:
        """Why a state fresh from `start` is a poor one for these rows, if it is."""

    def launch(self, state: Any, y: np.ndarray, x: np.ndarray) -> Any:
        """Begin `run` without waiting for it, so that the waits of a live step overlap."""

    def run(
        self, state: Any, y: np.ndarray, x: np.ndarray, launched: Any = None
    ) -> tuple[Any, Block]: ...

    def next_densities(self, state: Any, x: np.ndarray) -> Densities: ...

    def paths(self, state: Any, x: np.ndarray, count: int, seed: int) -> Iterator[Draws]:
        """Simulate `count` futures, a step at a time and without end."""

    def recipe(self) -> dict[str, Any]:
        """The config keys that rebuild the expert; "model" is None if that is users' code."""


def typical(warmup: np.ndarray) -> float:
    """Where to look for a distribution that states no mean."""
    return float(np.median(warmup)) if len(warmup) else 0.0


def join_records(parts: Sequence[Records]) -> Records:
    tables: dict[str, list[Arrays]] = {}
    for part in parts:
        for name, table in part.items():
            tables.setdefault(name, []).append(table)
    return {name: _joined_table(pieces) for name, pieces in tables.items()}


def _joined_table(pieces: Sequence[Arrays]) -> Arrays:
    """A deterministic site that version 1.0 reported wrongly is not in later pieces, and goes."""
    columns = [column for column in pieces[0] if column in pieces[-1]]
    return {column: np.concatenate([piece[column] for piece in pieces]) for column in columns}


class Joined:
    """Densities of consecutive stretches, as one."""

    def __init__(self, parts: Sequence[Densities]) -> None:
        self.parts = parts
        self.starts = [0, *accumulate(part.length for part in parts)]
        self.length = self.starts[-1]
        self.discrete = any(part.discrete for part in parts)
        self.states_moments = all(part.states_moments for part in parts)
        self.ends = parts[0].ends if parts else (-np.inf, np.inf)

    def launch(self) -> None:
        for part in self.parts:
            if part.length:
                part.launch()

    def outline(self) -> Outline:
        self.launch()
        outlines = [part.outline() for part in self.parts if part.length]
        if not outlines:
            return Outline(*np.zeros((4, 0)))
        *columns, grids = zip(*outlines, strict=True)
        on_grid = None if any(grid is None for grid in grids) else np.concatenate(grids)
        return Outline(*map(np.concatenate, columns))._replace(on_grid=on_grid)

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.empty(points.shape)
        cuts = np.searchsorted(rows, self.starts)
        for part, start, low, high in zip(self.parts, self.starts, cuts, cuts[1:], strict=False):
            if high > low:
                result[low:high] = part.log_prob(points[low:high], rows[low:high] - start)
        return result
