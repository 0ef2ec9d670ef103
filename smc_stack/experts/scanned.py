"""Run any `Expert` over many rows in one compiled loop."""

import itertools
import numbers
import types
import zlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from smc_stack.compute import as_key, compiled, in_float64, key_words, padded, spans
from smc_stack.errors import InputError, first_true, users_error
from smc_stack.experts.base import built_in
from smc_stack.predictive.laws import (
    GRID_POINTS,
    is_discrete,
    log_density,
    moments,
    spread_of,
    support_ends,
)
from smc_stack.protocols import Block, Densities, Draws, Expert, Joined, Needs, Outline, typical

_ROWS = 256


def _contents(value: Any, depth: int = 4) -> Hashable:
    """Something that differs whenever a setting inside `value` does."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return _contents(value.to_numpy())
    if isinstance(value, np.ndarray | jax.Array) and not _is_key(value):
        return value.shape, str(value.dtype), zlib.crc32(np.ascontiguousarray(value).tobytes())
    if isinstance(value, str | bytes | numbers.Number | None):
        return repr(value)
    if depth and isinstance(value, Mapping):
        return tuple((str(key), _contents(item, depth - 1)) for key, item in value.items())
    if depth and isinstance(value, list | tuple):
        return tuple(_contents(item, depth - 1) for item in value)
    if depth and not isinstance(value, type | types.ModuleType):
        return id(value), _contents(_attributes(value), depth)
    return id(value)


def _attributes(value: Any) -> dict[str, Any]:
    """Its own, in a dict or in slots, and those of its classes. No property is run."""
    found: dict[str, Any] = {}
    for kind in reversed(type(value).__mro__):
        if kind.__module__ != "builtins":
            found |= vars(kind)
    for name, part in found.items():
        if isinstance(part, types.MemberDescriptorType):
            found[name] = getattr(value, name, None)
    found |= getattr(value, "__dict__", {})
    return {name: part for name, part in found.items() if name[:2] != "__"}


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@dataclass(frozen=True)
class _Code:
    """An expert as a static argument. Random keys in its state travel as their raw words."""

    identity: Hashable
    """Compiled programs hold an expert's attributes as they were, so this changes with them."""
    keys: tuple[Any, ...]
    """For each leaf of the state, the kind of key that it is, or None."""
    expert: Expert = field(compare=False)

    def opened(self, state: Any) -> Any:
        leaves, structure = jax.tree.flatten(state)
        pairs = itertools.zip_longest(leaves, self.keys)
        wrapped = [
            jax.random.wrap_key_data(leaf, impl=kind) if kind else leaf for leaf, kind in pairs
        ]
        return jax.tree.unflatten(structure, wrapped)

    def predict(self, state: Any, x: Any) -> Any:
        return self.expert.predict(self.opened(state), x)

    def learn(self, state: Any, y: Any, x: Any) -> Any:
        whole = getattr(self.expert, "classes", None) is not None
        return _closed(self.expert.update(self.opened(state), y.astype(int) if whole else y, x))

    def update(self, state: Any, y: Any, x: Any) -> Any:
        after = self.learn(state, y, x)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)

    def leaves(self, state: Any, x: Any) -> list[Any]:
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(self.predict(state, x))]


def _closed(state: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


@partial(compiled, static=1)
def _run(code: _Code, state: Any, y: Any, x: Any, count: Any) -> Any:
    def body(index: Any, carry: Any) -> Any:
        state, scores, laws = carry
        score = log_density(code.predict(state, x[index]), y[index])
        pairs = zip(laws, code.leaves(state, x[index]), strict=True)
        laws = [stacked.at[index].set(leaf) for stacked, leaf in pairs]
        return code.update(state, y[index], x[index]), scores.at[index].set(score), laws

    laws = [jnp.zeros((_ROWS, *s.shape), s.dtype) for s in jax.eval_shape(code.leaves, state, x[0])]
    return lax.fori_loop(0, count, body, (state, jnp.zeros(_ROWS), laws))


_next_law = compiled(lambda code, state, x: code.leaves(state, x), static=1)


@partial(compiled, static=1)
def _outline(structure: Any, laws: Any, fallback: Any) -> Any:
    def one(leaves: Any) -> Any:
        law = jax.tree.unflatten(structure, leaves)
        mean, variance, _ = moments(law)
        centre = jnp.where(jnp.isfinite(mean), mean, fallback)
        peak = jnp.exp(log_density(law, centre))
        return jnp.stack([mean, variance, centre, spread_of(variance, peak)])

    return jax.vmap(one, axis_size=_ROWS)(laws)


@partial(compiled, static=1)
def _log_prob(structure: Any, laws: Any, points: Any) -> Any:
    def one(leaves: Any, points: Any) -> Any:
        return jax.vmap(partial(log_density, jax.tree.unflatten(structure, leaves)))(points)

    return jax.vmap(one)(laws, points)


@partial(compiled, static=2)
def _simulate(code: _Code, lags: int, states: Any, x: Any, keys: Any) -> Any:
    def one(state: Any, x: Any, key: Any) -> Any:
        law = code.predict(state, x)
        y = jnp.asarray(law.sample(as_key(key)), float).reshape(())
        # The lags are the last columns, newest first.
        shifted = x.at[-lags:].set(jnp.append(y, x[-lags:])[:lags]) if lags else x
        return code.update(state, y, x), shifted, jnp.stack([y, *moments(law)[:2]])

    return jax.vmap(one)(states, x, keys)


class LawKind(NamedTuple):
    """What all of an expert's distributions have in common."""

    structure: Any
    discrete: bool
    states_moments: bool
    ends: tuple[float, float]
    typical: float


@dataclass
class _Laws:
    """Up to `_ROWS` distributions of one type, as their stacked leaves."""

    structure: Any
    discrete: bool
    states_moments: bool
    ends: tuple[float, float]
    fallback: float
    leaves: list[np.ndarray]
    length: int

    def launch(self) -> None:
        """Its outline is quick."""

    def outline(self) -> Outline:
        laws = [padded(leaf, _ROWS) for leaf in self.leaves]
        return Outline(*np.asarray(_outline(self.structure, laws, self.fallback))[: self.length].T)

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        laws, result = [padded(leaf[rows], _ROWS) for leaf in self.leaves], np.empty(points.shape)
        for span in spans(points.shape[1], GRID_POINTS):
            buffer = np.zeros((_ROWS, GRID_POINTS))
            used = np.s_[: len(rows), : span.stop - span.start]
            buffer[used] = points[:, span]
            result[:, span] = np.asarray(_log_prob(self.structure, laws, buffer))[used]
        return np.where(np.isnan(result), -np.inf, result)


class Scanned:
    """The `Runner` of an `Expert`."""

    def __init__(self, expert: Expert) -> None:
        self.expert, self.classes = expert, getattr(expert, "classes", None)
        self._keys: tuple[Any, ...] = ()

    @property
    def code(self) -> _Code:
        """Built-in experts with one `_program` share theirs."""
        ours = built_in(self.expert)
        identity = (ours._program or id(ours)) if ours else _contents(self.expert)
        return _Code(identity, self._keys, self.expert)

    def prepare(self, x: np.ndarray) -> Needs:
        """Nothing can be checked before the warm-up has made a state."""
        return Needs()

    @in_float64
    def start(self, seed: int, y: np.ndarray, x: np.ndarray) -> Any:
        try:
            return self.adopt(self.expert.init(as_key(key_words(seed)), y, x), y, x)
        except InputError:
            raise
        except Exception as error:
            raise users_error(type(self.expert).__name__, error) from error

    @in_float64
    def adopt(self, state: Any, warmup: np.ndarray, x: np.ndarray) -> Any:
        """Note the kind of distribution, and give the state the types that `update` returns."""
        kinds = [jax.random.key_impl(v) if _is_key(v) else None for v in jax.tree.leaves(state)]
        self._keys, state = tuple(kinds), _closed(state)
        code = self.code

        def probe(state: Any, y: Any, x: Any) -> Any:
            law = code.predict(state, x)
            if jnp.size(law.log_prob(y.astype(int) if is_discrete(law) else y)) != 1:
                raise ValueError("predict must return the distribution of one number")
            structure, states_moments = jax.tree.structure(law), moments(law)[2]
            self.kind = LawKind(
                structure, is_discrete(law), states_moments, support_ends(law), typical(warmup)
            )
            return code.learn(state, y, x)

        after = jax.eval_shape(probe, state, np.float64(0), np.zeros(x.shape[1:]))
        if jax.tree.map(np.shape, state) != jax.tree.map(lambda leaf: leaf.shape, after):
            raise ValueError("update must return a state of the same structure and shapes as init")
        return jax.tree.map(
            lambda a, b: np.asarray(a, np.result_type(np.asarray(a), b.dtype)), state, after
        )

    def complaint(self, state: Any, y: np.ndarray, x: np.ndarray) -> str | None:
        return None

    def launch(self, state: Any, y: np.ndarray, x: np.ndarray) -> Any:
        y, x = y[:_ROWS], x[:_ROWS]
        return _run(self.code, state, padded(y, _ROWS), padded(x, _ROWS), len(y))

    def run(
        self, state: Any, y: np.ndarray, x: np.ndarray, launched: Any = None
    ) -> tuple[Any, Block]:
        scores, parts, failure = [np.zeros(0)], [], None
        for span in spans(len(y), _ROWS):
            count = span.stop - span.start
            state, score, leaves = launched or self.launch(state, y[span], x[span])
            launched = None
            score = np.array(score)[:count]
            if (row := first_true(~(score < np.inf))) is not None:
                # A sound forecast has been made, and keeps its weight, whatever the outcome does.
                was_sound = not any(np.isnan(np.asarray(leaf[row], float)).any() for leaf in leaves)
                count, failure = row + was_sound, "its density is NaN or infinite"
                score[row] = -np.inf
            scores.append(score[:count])
            used = [np.array(np.asarray(leaf)[:count]) for leaf in leaves]
            parts.append(_Laws(*self.kind, used, count))
            if failure:
                break
        return state, Block(np.concatenate(scores), Joined(parts), dict, failure)

    def next_densities(self, state: Any, x: np.ndarray) -> Densities:
        leaves = [np.asarray(leaf)[None] for leaf in _next_law(self.code, state, x[0])]
        return _Laws(*self.kind, leaves, 1)

    def paths(self, state: Any, x: np.ndarray, count: int, seed: int) -> Iterator[Draws]:
        """Each path learns from its own draws, so each holds a copy of the state."""
        if sum(np.size(leaf) for leaf in jax.tree.leaves(state)) * count > 5e7:
            raise InputError(
                f"{type(self.expert).__name__} has too large a state to simulate several steps "
                "ahead. Make it smaller, or leave it out of this stack."
            )
        random = np.random.default_rng(seed)
        states, rows = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), (state, x[0])
        )
        for _ in itertools.count():
            keys = random.integers(0, 2**32, (count, 2), np.uint32)
            try:
                states, rows, draws = _simulate(
                    self.code, getattr(self.expert, "lags", 0), states, rows, keys
                )
            except (AttributeError, NotImplementedError) as error:
                raise InputError(
                    f"Simulation needs a predictive with sample(key): {error}"
                ) from None
            yield Draws(*np.asarray(draws).T)

    def recipe(self) -> dict[str, Any]:
        ours = built_in(self.expert)
        return (ours and ours._recipe) or {"model": None}
