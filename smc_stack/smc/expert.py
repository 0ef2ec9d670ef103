"""`SMC`: a NumPyro model and its particle filter, as an expert."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from smc_stack.compute import derive_seed, key_words, side_by_side
from smc_stack.errors import InputError, check_choice, check_count, check_number, warn
from smc_stack.expert import Arrays, Block, Densities, Draws, Joined, Records, typical, under
from smc_stack.smc import saving
from smc_stack.smc.adapter import Adapted, takes_covariates
from smc_stack.smc.filter import CollapseError, Filter, FilterState, Segment, resample
from smc_stack.smc.moves import Cloud
from smc_stack.smc.predictive import Pooled, SegmentDensities
from smc_stack.smc.records import advice_for, records_of
from smc_stack.smc.simulation import simulate_rows, simulate_series
from smc_stack.smc.tempering import normalise

_MOST_REPLICATED = 5000  # rows of a posterior predictive series
_MISFIT_NATS = 1.2  # a step, between the best prior draws and a plain normal fit


class SMCState(NamedTuple):
    chains: tuple[FilterState, ...]
    scale: float
    x_scale: np.ndarray
    typical: float
    """The warm-up's median, to find a distribution that states no mean."""


class SMC:
    """Learn a NumPyro model one observation at a time, with a particle filter.

    `model` is a function of `y`, or of `y` and `x`, that calls `scan` once.

    particles: parameter particles; 1,000, or 250 if the step samples latent states.
    moves: Metropolis moves in each rejuvenation.
    scale: a number that the model sees the data divided by, or "auto" for the warm-up's
        standard deviation. Built-in models default to "auto", and others to 1.
    columns: the covariates that make `x`. One name makes each row a number; a list, a vector.
    known_ahead: True, or the columns known before their row's `y`. The others are lagged a row.
    memory: at most this many observations are replayed; "unlimited" keeps the filter exact.
    chains: independent filters, which share the forecast equally and make R-hat meaningful.
    inner_particles: with latent states, the first size of each particle's own filter.
    precision: "float32" or "float64" for the model's arithmetic. Sums are always float64.

    >>> ss.SMC(ss.models.garch(), particles=500)
    SMC(garch(innovations='normal', mean='constant', p=1, q=1))
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        particles: int | None = None,
        moves: int = 5,
        scale: float | str | None = None,
        columns: str | Sequence[str] | None = None,
        known_ahead: bool | Sequence[str] = False,
        memory: int | str | None = 4000,
        chains: int = 1,
        inner_particles: int | None = None,
        precision: str = "float32",
    ) -> None:
        if not callable(model):
            raise InputError(f"model must be a NumPyro function of y, not {model!r}.")
        if getattr(model, "__module__", "") == "smc_stack.models.catalogue":
            raise InputError(f"Call the factory to get a model: {model.__name__}().")
        scale = getattr(model, "scale", 1.0) if scale is None else scale
        check_choice("precision", precision, ("float32", "float64"))
        self.model = model
        self._needs_x = takes_covariates(model)
        if columns and not self._needs_x:
            raise InputError(
                "columns were given, but the model takes no covariates. Write it as model(y, x), "
                "or use garch_x."
            )
        self.columns = (columns or getattr(model, "columns", None)) if self._needs_x else []
        self.known_ahead = known_ahead
        unlimited = memory is None or memory == "unlimited"
        self._settings: dict[str, Any] = {
            "particles": particles
            if particles is None
            else check_count("particles", particles, 10, 10**7),
            "moves": check_count("moves", moves, 1, 1000),
            "scale": scale
            if scale == "auto"
            else check_number('scale (or "auto")', scale, "(0, inf)"),
            "memory": "unlimited"
            if unlimited
            else check_count('memory (or "unlimited")', memory, 100),
            "chains": check_count("chains", chains, 1, 100),
            "inner_particles": inner_particles
            if inner_particles is None
            else check_count("inner_particles", inner_particles, 2, 10**7),
            "precision": precision,
        }
        self._engines: dict[tuple[int, ...], Filter] = {}

    def __repr__(self) -> str:
        is_plain = type(self.model).__name__ == "function"
        return f"SMC({self.model.__name__ if is_plain else self.model})"

    def _runner(self) -> "SMCRunner":
        return SMCRunner(self, self._settings)


class SMCRunner:
    """The `Runner` of an `SMC`. It converts units, and runs each chain's filter."""

    def __init__(self, expert: SMC, settings: dict[str, Any]) -> None:
        self.expert, self.model, self.settings = expert, expert.model, settings

    def engine(self, x_shape: tuple[int, ...]) -> Filter:
        engines, settings = self.expert._engines, self.settings
        if x_shape not in engines:
            if self.expert._needs_x and 0 in x_shape:
                raise InputError(
                    "The model takes covariates, but none were given. Pass x=, or name its columns."
                )
            model = Adapted(
                self.model, x_shape if self.expert._needs_x else None, settings["precision"]
            )
            if model.discrete and settings["scale"] != 1:
                raise InputError("A model of counts cannot see scaled data. Leave scale out.")
            particles = settings["particles"] or (250 if model.latent else 1000)
            inner = settings["inner_particles"] or 64
            if not model.dimension:  # nothing to learn: one bootstrap filter, or one recursion
                particles, inner = 1, settings["inner_particles"] or settings["particles"] or 10_000
            memory = None if settings["memory"] == "unlimited" else settings["memory"]
            engines[x_shape] = Filter(model, particles, inner, settings["moves"], memory)
        return engines[x_shape]

    def engine_of(self, state: SMCState) -> Filter:
        return self.engine(state.x_scale.shape)

    def prepare(self, x: np.ndarray) -> None:
        self.engine(x.shape[1:])

    def scales(self, y: np.ndarray, x: np.ndarray) -> SMCState:
        scale = self.settings["scale"]
        if scale == "auto" and len(y) < 2:
            raise InputError(
                "It takes its scale from the warm-up, which needs two rows or more. Raise "
                "warmup, or give scale a number."
            )
        x_scale = np.ones(x.shape[1:])
        if getattr(
            self.model, "needs_covariates", False
        ):  # its priors suit covariates of unit size
            size = np.sqrt(np.sum(x**2, axis=0) / max(len(x), 1))
            x_scale = np.where(size > 0, size, 1.0)
        return SMCState((), float(y.std()) if scale == "auto" else scale, x_scale, typical(y))

    def start(self, seed: int, y: np.ndarray, x: np.ndarray) -> SMCState:
        engine, state = self.engine(x.shape[1:]), self.scales(y, x)
        seeds = [derive_seed(seed, chain) for chain in range(self.settings["chains"])]
        try:
            state = state._replace(chains=tuple(engine.start(s, x.shape[1:]) for s in seeds))
        except CollapseError as error:
            raise InputError(
                f"The model cannot start: {error}. Check its priors' arguments."
            ) from None
        if len(y) >= 10 and _MISFIT_NATS < self.misfit(state, y, x) < np.inf:
            warn(
                f"The priors of {self.expert!r} are far from the data's scale: it sees a standard "
                f"deviation of {y.std() / state.scale:.2g} around {y.mean() / state.scale:.2g}. "
                "Set "
                'scale="auto" if they suit data of unit size, scale=0.01 if they suit percent '
                "returns, or change the priors. If the data are prices, read_returns makes returns."
            )
        return state

    def misfit(self, state: SMCState, y: np.ndarray, x: np.ndarray) -> float:
        """How far, in nats a step, the best 3% of prior draws trail a normal fitted to `y`."""
        engine, prior = self.engine_of(state), state.chains[0]
        seen = engine.evaluate(prior._replace(y=y / state.scale, x=x / state.x_scale), prior.cloud)
        usable = np.isfinite(prior.cloud.log_past)
        likelihood = (seen.log_past + seen.log_last)[usable] - prior.cloud.log_past[usable]
        fitted = -0.5 - np.log(np.sqrt(2 * np.pi) * y.std() / state.scale)
        return float(fitted - np.quantile(likelihood, 0.97, method="nearest") / len(y))

    def launch(self, state: SMCState, y: np.ndarray, x: np.ndarray) -> list[Any]:
        engine = self.engine_of(state)
        return [engine.launch(chain, y / state.scale, x / state.x_scale) for chain in state.chains]

    def run(
        self, state: SMCState, y: np.ndarray, x: np.ndarray, launched: Any = None
    ) -> tuple[SMCState, Block]:
        engine, log_scale = self.engine_of(state), math.log(state.scale)
        run_chain = partial(_run_chain, engine, y / state.scale, x / state.x_scale)
        starts = zip(state.chains, launched or itertools.repeat(None), strict=False)
        outcomes = side_by_side(lambda start: run_chain(*start), starts, threads=not launched)
        chains, segments, failures = zip(*outcomes, strict=True)
        scores = [np.concatenate([y[:0], *(s.trace[:, 0] for s in chain)]) for chain in segments]
        length = min(map(len, scores))
        pooled = reduce(np.logaddexp, (score[:length] for score in scores)) - math.log(len(scores))

        def records() -> Records:
            return records_of(engine, segments, log_scale, partial(self.in_data_units, state))

        moves = [s.rejuvenation for chain in segments for s in chain if s.rejuvenation]
        failure = next(filter(None, failures), None)
        block = Block(
            pooled - log_scale,
            self._densities(state, segments),
            records,
            failure,
            advice_for(engine, moves),
        )
        return state._replace(chains=chains), block

    def _densities(self, state: SMCState, chains: Sequence[Sequence[Segment]]) -> Densities:
        wrap = partial(
            SegmentDensities, self.engine_of(state), scale=state.scale, fallback=state.typical
        )
        joined = [Joined([wrap(segment) for segment in chain]) for chain in chains]
        return joined[0] if len(joined) == 1 else Pooled(joined)

    def next_densities(self, state: SMCState, x: np.ndarray) -> Densities:
        rows = partial(self.engine_of(state).next_rows, y=np.zeros(1), x=x / state.x_scale)
        segments = [
            [Segment(c.cloud, c.log_weights, rows(c), np.zeros((1, 3)))] for c in state.chains
        ]
        return self._densities(state, segments)

    def in_data_units(self, state: SMCState, values: Arrays) -> Arrays:
        convert = getattr(self.model, "to_data_units", None)
        return convert(values, state.scale, state.x_scale) if convert else values

    def _draws(self, state: SMCState) -> list[Cloud]:
        """Each chain's particles, equally weighted. Copies stay side by side, so that
        diagnostics see them as the repeats that they are."""
        clouds = []
        for chain in state.chains:
            random = np.random.default_rng([chain.seed, chain.steps, 3])
            chosen = _ancestors(chain, random, len(chain.cloud.position))
            clouds.append(
                jax.tree.map(
                    partial(np.take, indices=chosen, axis=0),
                    jax.device_get(chain.cloud._replace(constants=[])),
                )
            )
        return clouds

    def posterior(self, state: SMCState) -> Arrays:
        """Parameters by chain and draw."""
        by_site = zip(*(cloud.parameters for cloud in self._draws(state)), strict=True)
        named = zip(self.engine_of(state).model.parameters, by_site, strict=True)
        return self.in_data_units(state, {name: np.array(values, float) for name, values in named})

    def replicate(self, state: SMCState, x: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """For each draw of `posterior`: a fresh series like the data, and its log target."""
        engine, clouds = self.engine_of(state), self._draws(state)
        x = x[-_MOST_REPLICATED:] / state.x_scale
        series = [
            simulate_series(engine, cloud.position, x, derive_seed(seed, i))[0].T
            for i, cloud in enumerate(clouds)
        ]
        return np.array(series) * state.scale, np.array([cloud.log_past for cloud in clouds])

    def paths(self, state: SMCState, x: np.ndarray, count: int, seed: int) -> Iterator[Draws]:
        engine, random = self.engine_of(state), np.random.default_rng(seed)
        chain = state.chains[random.integers(len(state.chains))]
        chosen = random.permutation(_ancestors(chain, random, count))
        at = (chosen, random.integers(chain.inner, size=count)) if chain.inner else chosen
        position, carry = (
            chain.cloud.position[chosen],
            [np.asarray(c)[at] for c in chain.cloud.carry[:-1]],
        )
        for step in itertools.count():
            rows = engine.rows(np.zeros(1), x / state.x_scale, 1, step, key_words(seed))
            carry, outputs = simulate_rows(engine.model.simulator, position, carry, rows)
            value, mean, variance = (np.asarray(v, float)[0] for v in jax.tree.leaves(outputs[:2]))
            if step and not getattr(self.model, "has_later_variance", True):
                variance = np.full(count, np.inf)
            yield Draws(value * state.scale, mean * state.scale, variance * state.scale**2)

    def pack(self, state: SMCState) -> Arrays:
        arrays = {
            "scale": np.array(state.scale),
            "x_scale": state.x_scale,
            "typical": np.array(state.typical),
        }
        for index, chain in enumerate(state.chains):
            arrays |= {f"chain{index}/{name}": value for name, value in saving.pack(chain).items()}
        return arrays

    def unpack(self, arrays: Arrays, seed: int, y: np.ndarray, x: np.ndarray) -> SMCState:
        engine = self.engine(x.shape[1:])
        chains = tuple(
            saving.unpack(engine, under(f"chain{i}/", arrays))
            for i in range(self.settings["chains"])
        )
        return SMCState(chains, float(arrays["scale"]), arrays["x_scale"], float(arrays["typical"]))

    def fingerprint(self, state: SMCState, x: np.ndarray) -> np.ndarray:
        return saving.fingerprint(self.engine_of(state), state.chains[0], x / state.x_scale)

    def recipe(self) -> dict[str, Any]:
        model = getattr(self.model, "recipe", lambda: None)() or {"model": None}
        return {**model, **self.settings}


def _ancestors(chain: FilterState, random: np.random.Generator, count: int) -> np.ndarray:
    return resample(random, normalise(np.asarray(chain.log_weights))[0], count)


def _run_chain(
    engine: Filter, y: np.ndarray, x: np.ndarray, state: FilterState, launched: Any
) -> tuple[FilterState, list[Segment], str | None]:
    first, segments = state.steps, list[Segment]()
    while (done := state.steps - first) < len(y):
        try:
            after, segment = engine.advance(state, y[done:], x[done:], None if done else launched)
        except CollapseError as error:
            return state, segments, str(error)
        segments.append(segment)
        if not np.isfinite(after.log_evidence):
            return state, segments, "every particle gave the observation a density of zero or NaN"
        state = after
    return state, segments, None
