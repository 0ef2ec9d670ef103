"""One particle filter over a model's parameters: Chopin's IBIS, or SMC² with latent states.

Each observation reweights the particles inside a compiled loop. When the effective sample size
is low, the loop returns here: the cloud is resampled and moved by Metropolis steps
against the whole posterior, which replays the history. An observation that would collapse the
cloud is brought in by degrees. All randomness is keyed by the seed and the step number, so the
result does not depend on how the data were cut into calls.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from smc_stack.compute import derive_seed, key_words, padded
from smc_stack.smc import kernels, moves
from smc_stack.smc.adapter import Adapted
from smc_stack.smc.anchor import Anchor, Gaussian
from smc_stack.smc.forward import LOW_ESS, Forward, forward, no_questions
from smc_stack.smc.handler import NORMALS
from smc_stack.smc.kernels import FORWARD_ROWS, Rows, Step
from smc_stack.smc.moves import Cloud, Plan, Target
from smc_stack.smc.tempering import next_increment, normalise

_REPLAY_ROWS = 4096
_MOST_STAGES = 300
_MOST_INNER_GROWTH = 8
_GROW_BELOW_ACCEPTANCE = 0.12
_WALK_ACCEPTANCE = 0.25


class FilterState(NamedTuple):
    seed: int
    steps: int
    cloud: Cloud
    """Its `log_past` is the whole log target, and its `log_last` is zero."""
    log_weights: Any
    log_evidence: float
    stride: float
    y: np.ndarray
    """The observations since `anchor`, or all of them."""
    x: np.ndarray
    anchor: Anchor
    next_anchor: Anchor

    @property
    def inner(self) -> int:
        """Inner particles for each parameter particle; 0 without latent states."""
        placeholder = self.cloud.carry[-1]
        return placeholder.shape[1] if placeholder.ndim == 3 else 0


class Rejuvenation(NamedTuple):
    stages: int
    ess: float
    """The lowest effective sample size that was resampled from."""
    acceptance: float
    distinct: float
    inner_particles: int


class Segment(NamedTuple):
    """Rows that one cloud saw with no move between: enough to recompute their forecasts."""

    cloud: Cloud
    log_weights: Any
    rows: Rows
    trace: np.ndarray
    """By row: the log score, the log evidence so far and the effective sample size."""
    rejuvenation: Rejuvenation | None = None
    moved_parameters: list[Any] | None = None


class CollapseError(Exception):
    """No particle can go on."""


@dataclass(frozen=True)
class Filter:
    model: Adapted
    particles: int
    inner_particles: int
    moves: int
    memory: int | None

    @property
    def step(self) -> Step:
        return Step(self.model.step, bool(self.model.latent))

    def rows(self, y: np.ndarray, x: np.ndarray, length: int, first: int, key: Any) -> Rows:
        header = np.array([len(y), first, *key], np.uint32)
        return Rows(
            padded(y, length, self.model.dtype), padded(x, length, self.model.dtype), header
        )

    def next_rows(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> Rows:
        return self.rows(y, x, FORWARD_ROWS, state.steps, key_words(state.seed))

    def blank(self, seed: int, x_shape: tuple[int, ...], inner: int) -> FilterState:
        """A state of the right shapes, with nothing in it."""
        count, model = self.particles, self.model
        axes = (count, inner) if model.latent else (count,)

        def zeros(shapes: Any, *leading: int) -> list[np.ndarray]:
            return [np.zeros((*leading, *s.shape), s.dtype) for s in jax.tree.leaves(shapes)]

        cloud = Cloud(
            position=np.zeros((count, model.dimension), model.dtype),
            log_past=np.zeros(count),
            log_last=np.zeros(count),
            carry=[*zeros(model.carry, *axes), np.zeros((*axes, 0), np.uint8)],
            constants=[],
            parameters=[],
        )
        anchor = Anchor.unused(model.dimension, cloud.carry, bool(model.latent))
        stride = 2.38 / np.sqrt(max(model.dimension, 1))
        history = np.zeros(0), np.zeros((0, *x_shape))
        return FilterState(seed, 0, cloud, self._uniform, 0.0, stride, *history, anchor, anchor)

    def draw_prior(self, seed: int) -> np.ndarray:
        prior = self.model.prior
        normals = np.random.default_rng(seed).standard_normal(
            (self.particles, NORMALS), self.model.dtype
        )
        return np.array(kernels.draw_prior(prior.graph, prior.numbers, key_words(seed), normals))

    def start(self, seed: int, x_shape: tuple[int, ...]) -> FilterState:
        """Draws from the prior, weighted by any factors outside the step."""
        state = self.blank(seed, x_shape, self.inner_particles)
        position = self.draw_prior(derive_seed(seed, "prior"))
        usable = np.isfinite(position).all(axis=1)
        position[~usable] = 0
        cloud = self.evaluate(state, state.cloud._replace(position=position))
        log_weights = np.where(usable & np.isfinite(cloud.log_past), self._uniform, -np.inf)
        if not np.isfinite(log_weights + cloud.log_last).any():
            raise CollapseError("no draw from its prior has a finite density")
        _, log_total, ess = normalise(log_weights + cloud.log_last)
        if ess < LOW_ESS * self.particles:
            return self._temper(state, cloud, log_weights)[0]
        log_weights += cloud.log_last - log_total
        return self._settled(state, cloud)._replace(log_weights=log_weights, log_evidence=log_total)

    @property
    def _hop(self) -> int:
        return -(-self.memory // 2) if self.memory else 2**62

    def launch(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> tuple[Rows, Forward]:
        """Start on the rows, without waiting, until the cloud must move, the memory is full or
        a buffer is used up."""
        length = min(FORWARD_ROWS, self._hop - state.steps % self._hop)
        rows = self.next_rows(state, y[:length], x[:length])
        return rows, self.forward(
            state.cloud, state.log_weights, rows, no_questions(self.model.dtype)
        )

    def advance(
        self,
        state: FilterState,
        y: np.ndarray,
        x: np.ndarray,
        launched: tuple[Rows, Forward] | None = None,
    ) -> tuple[FilterState, Segment]:
        """Take one segment of the rows, and move the cloud if it needs that."""
        rows, reached = launched or self.launch(state, y, x)
        cloud, hop = state.cloud, self._hop
        trace = np.asarray(reached.trace)
        done = rows.header[0] = np.count_nonzero(trace[:, 2] != -1)
        trace = trace[:done].copy()
        evidence = np.append(state.log_evidence, trace[:, 1]).cumsum()
        trace[:, 1] = evidence[1:]
        segment = Segment(cloud, state.log_weights, rows, trace)
        state = state._replace(
            steps=state.steps + int(done),
            cloud=cloud._replace(carry=reached.carry, log_past=reached.log_target),
            log_weights=reached.log_weights,
            log_evidence=evidence[-1],
            y=np.concatenate([state.y, y[:done]]),
            x=np.concatenate([state.x, x[:done]]),
        )
        if not np.isfinite(state.log_evidence):
            return state, segment
        if trace[-1, 2] < LOW_ESS * self.particles:
            log_weights, log_past, log_last = np.asarray(reached.last)
            cloud = state.cloud._replace(log_past=log_past, log_last=log_last)
            state, outcome = self._temper(
                state._replace(log_evidence=evidence[-2]), cloud, log_weights
            )
            trace[-1, 1:] = state.log_evidence, outcome.ess
            segment = segment._replace(
                rejuvenation=outcome, moved_parameters=state.cloud.parameters
            )
        if state.steps % hop == 0:
            state = self._forget(state, hop)
        return state, segment

    def forward(self, cloud: Cloud, log_weights: Any, rows: Rows, asked: Any) -> Forward:
        return forward(
            self.step, cloud.constants, cloud.carry, log_weights, cloud.log_past, rows, asked
        )

    def evaluate(self, state: FilterState, cloud: Cloud) -> Cloud:
        """The cloud's positions, replayed over the state's history."""
        random = np.random.default_rng([state.seed, state.steps, 2])
        return self._move(state, cloud, random, Gaussian.standard(self.model.dimension), 0, 1.0)[0]

    @property
    def _uniform(self) -> np.ndarray:
        return np.full(self.particles, -np.log(self.particles))

    def _move(
        self,
        state: FilterState,
        cloud: Cloud,
        random: np.random.Generator,
        fitted: Gaussian,
        count: int,
        temperature: float,
    ) -> tuple[Cloud, np.ndarray]:
        capacity = _REPLAY_ROWS
        while capacity < max(len(state.y), (self.memory or 0) + 1):
            capacity *= 16
        rows = self.rows(state.y, state.x, capacity, 0, _words(random)[:2])
        target = Target(self.model.prepare.numbers, state.anchor, rows, np.float64(temperature))
        noise = random.standard_normal((self.moves, *cloud.position.shape), np.float32)
        plan = Plan(fitted, np.float64(state.stride), noise, np.uint32(count))
        keys = _words(random, self.moves, self.particles)
        bare = cloud._replace(constants=[], parameters=[])
        cloud, accepted = moves.move(self.step, self.model.prepare.graph, bare, target, plan, keys)
        return Cloud._make([*map(np.asarray, cloud[:3]), *cloud[3:]]), np.asarray(accepted)[
            :count
        ].mean(axis=1)

    def _rejuvenate(
        self,
        state: FilterState,
        cloud: Cloud,
        weights: np.ndarray,
        temperature: float,
        random: np.random.Generator,
    ) -> tuple[Cloud, np.ndarray]:
        fitted = Gaussian.fit(cloud.position, weights)
        chosen = resample(random, weights, self.particles)
        bare = cloud._replace(constants=[], parameters=[])
        cloud = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], bare)
        return self._move(state, cloud, random, fitted, self.moves, temperature)

    def _temper(
        self, state: FilterState, cloud: Cloud, log_weights: np.ndarray
    ) -> tuple[FilterState, Rejuvenation]:
        """Bring in `cloud.log_last`, in as many stages as keep the cloud alive."""
        random = np.random.default_rng([state.seed, state.steps, 0])
        temperature, sizes, acceptance = 0.0, list[float](), list[float]()
        while temperature < 1:
            increment = remaining = 1 - temperature
            if len(sizes) < _MOST_STAGES:
                increment = next_increment(log_weights, cloud.log_last, remaining)
            weights, gain, ess = normalise(log_weights + increment * cloud.log_last)
            temperature = 1.0 if increment == remaining else temperature + increment
            cloud, rates = self._rejuvenate(state, cloud, weights, temperature, random)
            # A noisy likelihood rejects moves of any stride, so latent models keep theirs.
            miss = 0.0 if state.inner else float(np.sum(rates[1::2] - _WALK_ACCEPTANCE))
            state = state._replace(
                log_evidence=state.log_evidence + gain, stride=state.stride * np.exp(miss)
            )
            log_weights = self._uniform
            sizes.append(ess)
            acceptance.append(float(rates.mean()))
        state = self._settled(state, cloud)
        room = 0 < state.inner < _MOST_INNER_GROWTH * self.inner_particles
        if room and acceptance[-1] < _GROW_BELOW_ACCEPTANCE:
            state = self._refreshed(_with_twice_the_inner_particles(state), random)
        distinct = len(np.unique(state.cloud.position.sum(axis=1, dtype=float))) / self.particles
        return state, Rejuvenation(
            len(sizes), min(sizes), float(np.mean(acceptance)), distinct, state.inner
        )

    def _refreshed(self, state: FilterState, random: np.random.Generator) -> FilterState:
        """The same parameters under a changed likelihood, moved until they fit it."""
        cloud = self.evaluate(state, state.cloud)
        log_weights = np.where(
            np.isfinite(cloud.log_past + cloud.log_last), state.log_weights, -np.inf
        )
        if not np.isfinite(log_weights).any():
            raise CollapseError("no particle has a finite likelihood on its recent history")
        cloud, _ = self._rejuvenate(state, cloud, normalise(log_weights)[0], 1.0, random)
        return self._settled(state, cloud)

    def _settled(self, state: FilterState, cloud: Cloud) -> FilterState:
        whole = cloud._replace(
            log_past=cloud.log_past + cloud.log_last, log_last=np.zeros(self.particles)
        )
        return state._replace(cloud=whole, log_weights=self._uniform)

    def _forget(self, state: FilterState, hop: int) -> FilterState:
        """Each half memory: summarise the posterior, and let the last summary replace old data."""
        if not self.model.dimension:  # nothing to learn, so nothing to replay
            return state._replace(y=state.y[:0], x=state.x[:0])
        random = np.random.default_rng([state.seed, state.steps, 1])
        weights = normalise(np.asarray(state.log_weights))[0]
        chosen = resample(random, weights, self.particles)
        latest = Anchor.fit(
            state.cloud.position, weights, chosen, state.cloud.carry, bool(state.inner)
        )
        anchor, state = state.next_anchor, state._replace(next_anchor=latest)
        if not anchor.active:
            return state
        return self._refreshed(
            state._replace(anchor=anchor, y=state.y[-hop:], x=state.x[-hop:]), random
        )


def resample(random: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(moves.ancestors(_words(random), weights, count))


def _words(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.integers(0, 2**32, (*shape, 4), np.uint32)


def _with_twice_the_inner_particles(state: FilterState) -> FilterState:
    def doubled(anchor: Anchor) -> Anchor:
        return anchor._replace(carry=[np.repeat(pool, 2, axis=0) for pool in anchor.carry])

    carry = [np.repeat(leaf, 2, axis=1) for leaf in state.cloud.carry]
    return state._replace(
        cloud=state.cloud._replace(carry=carry),
        anchor=doubled(state.anchor),
        next_anchor=doubled(state.next_anchor),
    )
