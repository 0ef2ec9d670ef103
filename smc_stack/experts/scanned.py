"""The runner of any `Expert`, which takes many rows in one compiled loop."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from numbers import Number
from types import MemberDescriptorType, ModuleType
from typing import Any, NamedTuple
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import device_get, eval_shape, vmap
from jax.random import key_impl, wrap_key_data
from jax.tree_util import (
    PyTreeDef,
    tree_flatten,
    tree_leaves,
    tree_map,
    tree_structure,
    tree_unflatten,
)

from smc_stack.aliases import JSON, Array, Arrays, PyTree
from smc_stack.arrays import has_nan, not_nan
from smc_stack.cache.executables import is_key, raw_if_key
from smc_stack.compute import as_key, compiled, in_float64, key_data, padded, spans
from smc_stack.errors import InputError, first_true, users_error
from smc_stack.experts.base import Regressor, built_in
from smc_stack.experts.runner import Forecasts, Info, Learner, Rows, Traits, typical
from smc_stack.named_arrays import numbered, prefixed, shapes_of, under
from smc_stack.notices import Notice
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.moments import (
    GRID_POINTS,
    is_discrete,
    log_density,
    moments,
    spread_of,
    support_ends,
)
from smc_stack.protocols import Densities, Draws, Expert, Outline, Predictive
from smc_stack.smc.rows import scan_rows
from smc_stack.tracing.programs import FORWARD_ROWS

_MOST_SIMULATED = 5e7  # numbers in the states of all paths


def _summary_of(value: object, depth: int = 4) -> Hashable:
    """Return a hashable summary of an object, which changes whenever a setting inside it does."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | jax.Array) and not is_key(value):
        return value.shape, str(value.dtype), crc32(np.ascontiguousarray(value).tobytes())
    if isinstance(value, str | bytes | Number | None):
        return repr(value)
    if not depth or isinstance(value, type | ModuleType):
        return id(value)
    if isinstance(value, Mapping):
        return tuple((str(key), _summary_of(entry, depth - 1)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(_summary_of(entry, depth - 1) for entry in value)
    return id(value), _summary_of(_attributes(value), depth)


def _attributes(value: object) -> dict[str, object]:
    """Return an object's attributes and its classes', without running any property."""
    attributes: dict[str, object] = {}
    for kind in reversed(type(value).__mro__):
        if kind.__module__ != "builtins":
            attributes |= vars(kind)
    for name, attribute in attributes.items():
        if isinstance(attribute, MemberDescriptorType):
            attributes[name] = getattr(value, name, None)
    attributes |= getattr(value, "__dict__", {})
    return {name: attribute for name, attribute in attributes.items() if name[:2] != "__"}


@dataclass(frozen=True)
class _StaticExpert:
    """An expert as a static argument. Random keys in its state travel as their raw words."""

    identity: Hashable
    """A summary of its attributes, which compiled programs hold as they were."""
    key_kinds: tuple[Any, ...]
    """For each leaf of the state, the kind of random key that it is, or None."""
    expert: Expert = field(compare=False)

    def with_keys(self, state: PyTree) -> PyTree:
        """Return the state with its random keys restored from their raw words."""
        leaves, structure = tree_flatten(state)
        wrapped = [
            wrap_key_data(leaf, impl=kind) if kind else leaf
            for leaf, kind in zip_longest(leaves, self.key_kinds)
        ]
        return structure.unflatten(wrapped)  # type: ignore[attr-defined]

    def predict(self, state: PyTree, x: Array) -> Predictive:
        return self.expert.predict(self.with_keys(state), x)

    def learn(self, state: PyTree, y: Array, x: Array) -> PyTree:
        if getattr(self.expert, "classes", None) is not None:
            y = y.astype(int)
        return tree_map(raw_if_key, self.expert.update(self.with_keys(state), y, x))

    def update(self, state: PyTree, y: Array, x: Array) -> PyTree:
        """Learn one row, and keep the state's types as they were."""
        after = self.learn(state, y, x)
        return tree_map(lambda new, old: jnp.asarray(new, old.dtype), after, state)

    def leaves(self, state: PyTree, x: Array) -> list[Array]:
        """Return the parameters of the next forecast."""
        return [jnp.asarray(leaf) for leaf in tree_leaves(self.predict(state, x))]


@partial(compiled, static=1)
def _run(code: _StaticExpert, state: PyTree, y: Array, x: Array, count: Array) -> PyTree:
    """Learn the first `count` rows. Return the state, and each row's score and `leaves`."""

    def take_row(state: PyTree, row: Array) -> tuple[PyTree, PyTree]:
        score = log_density(code.predict(state, x[row]), y[row])
        leaves = code.leaves(state, x[row])
        return code.update(state, y[row], x[row]), (score, leaves)

    return scan_rows(take_row, state, count)


_next_leaves = compiled(_StaticExpert.leaves, static=1)


@partial(compiled, static=1)
def _outline(structure: PyTreeDef, stacked: list[Array], fallback: float) -> Array:
    """Return the mean, variance, centre and spread of each of the stacked distributions."""

    def of_row(leaves: list[Array]) -> Array:
        distribution = structure.unflatten(leaves)
        mean, variance, _ = moments(distribution)
        centre = jnp.where(jnp.isfinite(mean), mean, fallback)
        peak = jnp.exp(log_density(distribution, centre))
        return jnp.stack([mean, variance, centre, spread_of(variance, peak)])

    return vmap(of_row, axis_size=FORWARD_ROWS)(stacked)


@partial(compiled, static=1)
def _log_prob(structure: PyTreeDef, stacked: list[Array], points: Array) -> Array:
    """Return each row's log density at that row's points."""

    def of_row(leaves: list[Array], points: Array) -> Array:
        return vmap(partial(log_density, structure.unflatten(leaves)))(points)

    return vmap(of_row)(stacked, points)


@partial(compiled, static=2)
def _simulate(
    code: _StaticExpert, lags: int, states: PyTree, x: Array, keys: Array
) -> tuple[PyTree, Array, Array]:
    """Draw one step of every path, and update each path's state and lags with its draw."""

    def of_path(state: PyTree, x: Array, key: Array) -> tuple[PyTree, Array, Array]:
        distribution: Any = code.predict(state, x)
        y = jnp.asarray(distribution.sample(as_key(key)), float).reshape(())
        mean, variance, _ = moments(distribution)
        # The lags are the last columns, newest first.
        shifted = x.at[-lags:].set(jnp.append(y, x[-lags:])[:lags]) if lags else x
        return code.update(state, y, x), shifted, jnp.stack([y, mean, variance])

    return vmap(of_path)(states, x, keys)


class DistributionKind(NamedTuple):
    """What all of an expert's distributions have in common."""

    structure: PyTreeDef
    discrete: bool
    states_moments: bool
    ends: tuple[float, float]
    typical: float


class _StackedDistributions:
    """An expert's forecasts of up to 256 rows, as the stacked parameters of its distributions."""

    def __init__(self, kind: DistributionKind, leaves: list[np.ndarray], length: int) -> None:
        self.structure, self.discrete, self.states_moments, self.ends, self.fallback = kind
        self.leaves = leaves
        self.length = length

    def outline(self) -> Outline:
        stacked = [padded(leaf, FORWARD_ROWS) for leaf in self.leaves]
        table = np.asarray(_outline(self.structure, stacked, self.fallback))
        return Outline(*table[: self.length].T)

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        stacked = [padded(leaf[rows], FORWARD_ROWS) for leaf in self.leaves]
        log_densities = np.empty(points.shape)
        for span in spans(points.shape[1], GRID_POINTS):
            buffer = np.zeros((FORWARD_ROWS, GRID_POINTS))
            used = np.s_[: len(rows), : span.stop - span.start]
            buffer[used] = points[:, span]
            log_densities[:, span] = np.asarray(_log_prob(self.structure, stacked, buffer))[used]
        return np.fmax(log_densities, -np.inf)


class ScannedState(NamedTuple):
    """An expert's own state, with what its start showed of it."""

    value: PyTree
    key_kinds: tuple[Any, ...]
    kind: DistributionKind


class Scanned(Learner[ScannedState]):
    """The runner that calls an `Expert`'s `predict` and `update` in one compiled loop."""

    def __init__(self, expert: Expert) -> None:
        self.expert = expert

    @property
    def traits(self) -> Traits:
        return Traits(reads_by_default="current" if isinstance(self.expert, Regressor) else None)

    @in_float64
    def init(self, seed: int, warmup: Rows) -> tuple[ScannedState, list[Notice]]:
        try:
            value = self.expert.init(as_key(key_data(seed)), warmup.y, warmup.x)
            return self._checked(value, warmup), []
        except InputError:
            raise
        except Exception as error:
            raise users_error(type(self.expert).__name__, error) from error

    def learn(self, state: ScannedState, rows: Rows) -> tuple[ScannedState, Forecasts, Info]:
        code = self._code(state.key_kinds)
        log_scores = [np.zeros(0)]
        densities = []
        failure = None
        for span in spans(len(rows.y), FORWARD_ROWS):
            count = span.stop - span.start
            y = padded(rows.y[span], FORWARD_ROWS)
            x = padded(rows.x[span], FORWARD_ROWS)
            value, (scores, leaves) = _run(code, state.value, y, x, count)
            state = state._replace(value=value)
            scores = np.array(scores, float)[:count]
            leaves = [np.array(leaf) for leaf in leaves]
            if (row := first_true(~(scores < np.inf))) is not None:
                failure = "its density is NaN or infinite"
                scores[row] = -np.inf
                # A sound forecast has been made, and keeps its weight, whatever the outcome does.
                is_unsound = any(has_nan(leaf[row].astype(float)) for leaf in leaves)
                count = row if is_unsound else row + 1
            log_scores.append(scores[:count])
            used = [leaf[:count].copy() for leaf in leaves]
            densities.append(_StackedDistributions(state.kind, used, count))
            if failure:
                break
        forecasts = Forecasts.of_first(len(rows.y), np.concatenate(log_scores), Joined(densities))
        return state, forecasts, Info(failure=failure)

    def predict(self, state: ScannedState, coming: Rows) -> Densities:
        leaves = _next_leaves(self._code(state.key_kinds), state.value, coming.x[0])
        return _StackedDistributions(state.kind, [np.asarray(leaf)[None] for leaf in leaves], 1)

    def simulate(self, state: ScannedState, coming: Rows, seed: int, paths: int) -> Iterator[Draws]:
        if sum(np.size(leaf) for leaf in tree_leaves(state.value)) * paths > _MOST_SIMULATED:
            raise InputError(
                f"{type(self.expert).__name__} has too large a state to simulate several steps "
                "ahead. Make it smaller, or leave it out of this stack."
            )

        def for_each_path(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, (paths, *np.shape(leaf)))

        random = np.random.default_rng(seed)
        lags = getattr(self.expert, "lags", 0)
        states = tree_map(for_each_path, state.value)
        x = for_each_path(coming.x[0])
        for known in map(for_each_path, coming.x):
            # The lags are the last columns, which each path has of its own.
            x = np.hstack([known[:, :-lags], np.asarray(x)[:, -lags:]]) if lags else known
            keys = random.integers(0, 2**32, (paths, 2), np.uint32)
            try:
                states, x, draws = _simulate(self._code(state.key_kinds), lags, states, x, keys)
            except (AttributeError, NotImplementedError) as error:
                raise InputError(
                    f"Simulation needs a predictive with sample(key): {error}"
                ) from None
            yield Draws(*np.asarray(draws).T)

    def recipe(self) -> JSON:
        regressor = built_in(self.expert)
        return (regressor and regressor._recipe) or {"model": None}

    def dump(self, state: ScannedState) -> Arrays:
        value = state.value
        if isinstance(value, dict) and all(hasattr(leaf, "shape") for leaf in value.values()):
            return prefixed("named/", device_get(value))
        return numbered("leaf", tree_leaves(value))

    def load(self, arrays: Arrays, seed: int, warmup: Rows) -> ScannedState:
        if self.recipe()["model"]:  # its state is a flat dict, so its warm-up is not fitted again
            return self._checked(under("named/", arrays), warmup)
        state, _ = self.init(seed, warmup)
        expected = self.dump(state)
        if shapes_of(expected) != shapes_of(arrays):
            raise InputError("its state differs in shape from the one that was saved")
        leaves = [arrays[name] for name in expected]
        return state._replace(value=tree_unflatten(tree_structure(state.value), leaves))

    def fingerprint(self, state: ScannedState, recent: Rows, coming: Rows) -> np.ndarray:
        probes = state.kind.typical + np.array([0, 0.01, -0.1, 1, -2, 0])
        if (classes := getattr(self.expert, "classes", None)) is not None:
            probes = np.arange(6.0) % len(classes)
        made_up = Rows.plain(probes, np.repeat(coming.x, len(probes), axis=0))
        scores = np.concatenate(
            [self.learn(state, rows)[1].log_scores for rows in (made_up, recent)]
        )
        return scores[not_nan(scores)]

    def _code(self, key_kinds: tuple[Any, ...]) -> _StaticExpert:
        """Return the expert as a static argument. Built-in ones of one form share their code."""
        regressor = built_in(self.expert)
        identity = (regressor._program or id(regressor)) if regressor else _summary_of(self.expert)
        return _StaticExpert(identity, key_kinds, self.expert)

    @in_float64
    def _checked(self, value: PyTree, warmup: Rows) -> ScannedState:
        """Note the kind of distribution, and give the state the types that `update` returns."""
        key_kinds = tuple(key_impl(leaf) if is_key(leaf) else None for leaf in tree_leaves(value))
        code = self._code(key_kinds)
        value = tree_map(raw_if_key, value)
        kinds = []

        def probe(value: PyTree, y: Array, x: Array) -> PyTree:
            distribution = code.predict(value, x)
            discrete = is_discrete(distribution)
            if jnp.size(distribution.log_prob(y.astype(int) if discrete else y)) != 1:
                raise ValueError("predict must return the distribution of one number")
            kind = DistributionKind(
                structure=tree_structure(distribution),
                discrete=discrete,
                states_moments=moments(distribution)[2],
                ends=support_ends(distribution),
                typical=typical(warmup.y),
            )
            kinds.append(kind)
            return code.learn(value, y, x)

        after = eval_shape(probe, value, np.float64(0), np.zeros(warmup.x_shape))
        if tree_map(np.shape, value) != tree_map(np.shape, after):
            raise ValueError("update must return a state of the same structure and shapes as init")
        value = tree_map(
            lambda first, later: np.asarray(first, np.result_type(np.asarray(first), later.dtype)),
            value,
            after,
        )
        return ScannedState(value, key_kinds, kinds[0])
