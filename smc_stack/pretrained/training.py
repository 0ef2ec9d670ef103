"""Training of one set of the network's weights, on rows of many series."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from smc_stack.aliases import Arrays, Numeric, PyTree
from smc_stack.arrays import nan_where, take_rows
from smc_stack.compute import spans
from smc_stack.pretrained import network, term_structure
from smc_stack.pretrained.features import MeasuredRows
from smc_stack.pretrained.network import Inputs, Weights

WARMUP = 30
_BATCH = 1024
_BATCHES_IN_A_CALL = 100
_LEARNING_RATE = 5e-3
_PASSES = 6
_SHARE_WITHOUT_BARS = 0.15  # of the series, whose bars are hidden throughout
_SHARE_OF_SPANS = 0.2  # in which the other series' bars are hidden
_MEAN_SPAN = 250  # in rows
# As in the market layer, zeros that make up this share of so many rows are stale prices.
_THIN_SHARE = 0.15
_THIN_ROWS = 150
_HORIZONS = np.array([2, 5, 10, 21, 63, 250])
_HORIZON_WEIGHTS = np.array([0.5, 1, 1, 1, 1, 0.5])
_LARGEST_RATIO = 30.0  # of a window's squares to its forecast, beyond which the price may be bad


class Examples(NamedTuple):
    """Rows to learn from or to score: the network's inputs, and what came next."""

    inputs: Inputs
    target: np.ndarray
    """The observation, divided by the unit."""
    day: np.ndarray
    totals: np.ndarray
    squares: np.ndarray
    """The sums of such observations and of their squares, over each horizon from this row on."""
    ends: np.ndarray
    """The last day of each of those windows, or infinity if the series ends before it."""

    def take(self, rows: np.ndarray | slice) -> "Examples":
        return jax.tree.map(lambda column: column[rows], self)

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def examples_of(series: MeasuredRows) -> Examples:
    """Return an example for each row of a series after its warm-up, leaving out stale prices."""
    is_zero = series.y == 0
    is_thin = pd.Series(is_zero).rolling(_THIN_ROWS, min_periods=1).sum() > _THIN_SHARE * _THIN_ROWS
    is_stale = is_zero & (np.append(False, is_zero[:-1]) | is_thin)
    series = take_rows(series, ~is_stale)
    if len(series.y) <= WARMUP:
        series = MeasuredRows(*np.ones((len(series), WARMUP)))  # which gives no example
    y = series.y
    _, inputs = network.advanced(network.first_state(y[:WARMUP]), series)
    inputs = take_rows(inputs, slice(-1))
    last = np.minimum(np.arange(len(y))[:, None] + _HORIZONS - 1, len(y))

    def by_window(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        sums = np.append(values.cumsum(), 0)
        return ((sums[last] - (sums[:-1] - values)[:, None]) / unit).astype(np.float32)

    examples = Examples(
        # Half precision is ample for the inputs, and lets millions of rows fit in memory.
        inputs=Inputs(*(part.clip(-6e4, 6e4).astype(np.float16) for part in inputs)),
        target=(y / inputs.unit[:, 0]).clip(-1e4, 1e4).astype(np.float32),
        day=series.day,
        totals=by_window(y, inputs.unit),
        squares=by_window(y**2, inputs.unit**2),
        ends=np.append(series.day, np.inf)[last].astype(np.float32),
    )
    return examples.take(slice(WARMUP, None))


def with_gaps(series: MeasuredRows, random: np.random.Generator) -> MeasuredRows:
    """Return a series with its bars or volume hidden, throughout or for spans of rows.

    One network then serves closes alone, an outage of the feed, and simulated rows, which have
    no bars.
    """

    def hidden() -> np.ndarray:
        """Draw rows to hide, in such a way that later rows change no earlier one's draw."""
        [stream] = random.spawn(1)
        is_always = stream.random() < _SHARE_WITHOUT_BARS
        to_start, to_hide = stream.random((len(series.y), 2)).T
        span_starts = np.maximum.accumulate(np.arange(len(to_start)) * (to_start < 1 / _MEAN_SPAN))
        return (to_hide[span_starts] < _SHARE_OF_SPANS) | is_always

    no_bars = hidden()
    no_volume = no_bars | (hidden() & (random.random() < 0.3))
    return series._replace(
        bar=nan_where(no_bars, series.bar),
        tilt=nan_where(no_bars, series.tilt),
        volume=nan_where(no_volume, series.volume),
    )


def _next_row_scores(weights: Weights, batch: Examples, end: float, xp: ModuleType) -> np.ndarray:
    """Return the log density of each example's scaled observation, with NumPy or `jax.numpy`."""
    mixture = network.forecast(weights, batch.inputs.in_single_precision(), xp)
    return mixture.log_density(batch.target, xp)


def _window_scores(weights: Weights, batch: Examples, end: float, xp: ModuleType) -> np.ndarray:
    """Return how well each example's windows are forecast, of those that end before a day.

    The variances are scored by QLIKE against the sum of squares, which is far less noisy than the
    total. The drift and the shape are then scored by their likelihood.
    """
    forecast = term_structure.forecast(weights, batch.inputs.in_single_precision(), xp)
    is_known = batch.ends < end
    variance = forecast.variances(_HORIZONS[-1]).cumsum(axis=1)[:, _HORIZONS - 1]
    ratio = batch.squares * is_known / variance
    bounded = xp.minimum(ratio, _LARGEST_RATIO) * (
        1 + xp.log(xp.maximum(ratio / _LARGEST_RATIO, 1))
    )
    shocks = (batch.totals * is_known - forecast.drift * _HORIZONS) / lax.stop_gradient(
        variance
    ) ** 0.5
    scores = forecast.shapes(_HORIZONS).log_density(shocks, xp) - xp.log(variance) - bounded
    return (scores * is_known * _HORIZON_WEIGHTS).mean(axis=1)


class Outputs(NamedTuple):
    """Outputs of the network that share no weights with the others, and are trained apart."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    scores: Callable[[Weights, Examples, float, ModuleType], np.ndarray]
    weight_decay: float
    share_of_steps: float


NEXT_ROW = Outputs(tuple(network.SHAPES.items()), _next_row_scores, 0.08, share_of_steps=1)
# Windows overlap, and so hold far less than rows do.
LATER_ROWS = Outputs(tuple(term_structure.SHAPES.items()), _window_scores, 0.3, share_of_steps=0.15)


def log_scores(weights: Weights, examples: Examples) -> np.ndarray:
    """Return the log density of each example's scaled observation, a block of rows at a time."""
    blocks = map(examples.take, spans(len(examples.target), 16 * _BATCH))
    return np.concatenate([[], *(_next_row_scores(weights, block, np.inf, np) for block in blocks)])


@partial(jax.jit, static_argnums=0)
def _descend(
    outputs: Outputs,
    weights: Weights,
    moments: PyTree,
    batches: Examples,
    rates: np.ndarray,
    end: float,
) -> tuple[Weights, PyTree]:
    """Take one step of AdamW (Loshchilov and Hutter, 2019) on each of these batches."""
    import optax

    def step(carry: PyTree, scanned: tuple[Examples, np.ndarray]) -> tuple[PyTree, None]:
        weights, moments = carry
        batch, rate = scanned
        gradient = jax.grad(lambda trial: -outputs.scores(trial, batch, end, jnp).mean())(weights)
        changes, moments = _optimiser(outputs, rate).update(gradient, moments, weights)
        return (optax.apply_updates(weights, changes), moments), None

    return lax.scan(step, (weights, moments), (batches, rates))[0]


def _optimiser(outputs: Outputs, rate: Numeric) -> PyTree:
    """Return AdamW at this learning rate, with gradients clipped against bad prices."""
    import optax  # slow to import, and only training needs it

    return optax.chain(
        optax.clip_by_global_norm(1.0), optax.adamw(rate, weight_decay=outputs.weight_decay)
    )


def fit(
    outputs: Outputs,
    examples: Examples,
    chances: np.ndarray,
    end: float,
    seed: int,
    most_steps: int,
) -> Arrays:
    """Return the weights of these outputs, fitted to examples drawn in proportion to `chances`.

    No window that reaches the day `end` counts. A small sample gets fewer steps, so that it
    cannot be learned by heart.
    """
    random = np.random.default_rng(seed)
    weights = untrained_weights(outputs)
    for name, shape in outputs.shapes:
        if name.endswith("hidden"):
            weights[name] += random.standard_normal(shape) * 0.7 / np.sqrt(shape[0])
    steps = min(most_steps, max(_PASSES * int(np.count_nonzero(chances)) // _BATCH, 300))
    calls = math.ceil(outputs.share_of_steps * steps / _BATCHES_IN_A_CALL)
    # The learning rate rises over the first 2% of the steps, and then falls along a cosine.
    progress = np.linspace(0, 1, calls * _BATCHES_IN_A_CALL, dtype=np.float32)
    schedule = _LEARNING_RATE * np.minimum(progress / 0.02, np.cos(progress * np.pi / 2) ** 2)
    moments = _optimiser(outputs, 0.0).init(weights)
    cumulative = np.cumsum(chances)
    for rates in schedule.reshape(calls, -1):
        # Sorted draws are much quicker to look up, and shuffling them afterwards is cheap.
        uniforms = np.sort(random.random(len(rates) * _BATCH))
        drawn = cumulative.searchsorted(uniforms * cumulative[-1], side="right")
        batches = examples.take(random.permutation(drawn).reshape(-1, _BATCH))
        jax.block_until_ready(weights)  # the next batches were drawn while the last ones ran
        weights, moments = _descend(outputs, weights, moments, batches, rates, end)
    return jax.device_get(weights)


def untrained_weights(outputs: Outputs) -> dict[str, np.ndarray]:
    """Return weights of zero, whose forecast is a fixed distribution that is scaled by the unit."""
    return {name: np.zeros(shape, np.float32) for name, shape in outputs.shapes}
