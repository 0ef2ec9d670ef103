"""A particle filter over a model's parameters: Chopin's IBIS, or SMC² if it has latent states.

Particles start as draws from the prior, and each observation reweights them (`forward`). When the
effective sample size is low, they are resampled and given Metropolis moves that target the whole
posterior (`moves`). An observation that would leave too few effective particles is brought in by
stages (`tempering`). Every `memory / 2` rows, the oldest rows are replaced by a summary of the
posterior (`summary`).

All randomness is keyed by the seed and the step number, so the result does not depend on how the
data were split between calls.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from jax import vmap

from smc_stack.aliases import Array
from smc_stack.arrays import any_finite
from smc_stack.compute import compiled, derive_seed, key_data
from smc_stack.smc import forward, moves
from smc_stack.smc.forward import LOW_ESS, Chunk
from smc_stack.smc.moves import Acceptance, random_key_data, resample
from smc_stack.smc.population import BatchedStep, Population, keys_for
from smc_stack.smc.rows import RowBuffer
from smc_stack.smc.summary import Gaussian, PosteriorSummary
from smc_stack.smc.target import ReplayTarget, SeriesTarget
from smc_stack.smc.tempering import next_increment, normalise
from smc_stack.tracing.programs import FORWARD_ROWS, NORMALS, Constants, Prior, Programs

INNER_PARTICLES = 64
_REPLAY_ROWS = 4096
_MAX_STAGES = 300
_MAX_REPEATS = 20
_MAX_INNER_GROWTH = 8
_GROW_BELOW_ACCEPTANCE = 0.12
FIRST_ROWS = 20  # vague priors make it usual for few particles to explain one of the first rows
_LOST_BELOW_SHARE = 0.005  # SMC² may lose the state if fewer of its inner particles explain a row


class Purpose(IntEnum):
    """The uses of randomness within one step, each of which has an independent random stream."""

    TEMPERING = 0
    TRUNCATING = 1
    EVALUATING = 2
    DRAWING = 3


class FilterState(NamedTuple):
    """All that one particle filter carries between updates: particles, weights and recent data."""

    seed: int
    steps: int
    inner: int
    """The number of inner particles for each parameter particle, or 0 without latent states."""
    population: Population
    """The particles. Here `log_past` holds the whole log posterior, and `log_last` is zero."""
    log_weights: np.ndarray
    log_evidence: float
    stride: float
    """The step size of random-walk moves, in posterior standard deviations."""
    y: np.ndarray
    """The observations that `summary` does not cover, or all of them if it is inactive."""
    x: np.ndarray
    summary: PosteriorSummary
    next_summary: PosteriorSummary
    """A later fit, which replaces `summary` when the history is next truncated."""
    easing: float = 0.0
    """How soon slow Hamiltonian moves are cut short. Runs that were saved without it have none."""

    @property
    def position(self) -> np.ndarray:
        return self.population.position

    @property
    def weights(self) -> np.ndarray:
        return normalise(np.asarray(self.log_weights)).weights

    def random(self, purpose: Purpose) -> np.random.Generator:
        """Return the random generator for one purpose at the current step."""
        return np.random.default_rng([self.seed, self.steps, purpose])

    def with_population(self, **changes: Any) -> Self:
        """Return the state with these fields of its population replaced."""
        return self._replace(population=self.population._replace(**changes))

    def rows_with(self, y: np.ndarray, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored `y` and `x`, followed by the first `count` of the new rows."""
        return np.concatenate([self.y, y[:count]]), np.concatenate([self.x, x[:count]])


class Rejuvenation(NamedTuple):
    """Diagnostics of one resample-move step, which may have had several tempering stages."""

    stages: int
    ess: float
    """The lowest effective sample size that was resampled from."""
    acceptance: float
    distinct: float
    """The share of the particles that are distinct afterwards."""
    inner_particles: int
    autocorrelation: float
    """The correlation of the particles before and after their last moves."""


class Segment(NamedTuple):
    """The filter's results for consecutive rows with no resampling between them.

    If the last row triggered a resample-move step, it also holds that step's diagnostics and the
    parameter draws that resulted.
    """

    chunk: Chunk
    position: np.ndarray
    """The parameters of the chunk's particles."""
    log_scores: np.ndarray
    log_evidence: np.ndarray
    """The log marginal likelihood of all the data up to each row."""
    ess: np.ndarray
    is_lost: np.ndarray
    """Whether the particles may have lost the latent state, for each row."""
    rejuvenation: Rejuvenation | None = None
    moved_parameters: list[Array] | None = None
    last_states: list[np.ndarray] | None = None
    """Draws of each tracked site at the last row, if moves gave better ones than the weights do."""
    smoothed: tuple[np.ndarray, list[np.ndarray]] | None = None
    """The steps that have now left the filter's memory, and draws of each tracked site at those."""

    @property
    def steps(self) -> np.ndarray:
        return self.chunk.rows.first_step + np.arange(len(self.log_scores))


class CollapseError(Exception):
    """The failure of a filter in which no particle has a finite likelihood."""

    segment: Segment
    """The rows that were forecast before the failure, if `Filter.advance` raised it."""


@dataclass(frozen=True)
class Filter:
    """A resample-move particle filter for one model, with its settings.

    It holds no state: its methods take a `FilterState` and return a new one. `memory` is the most
    rows that a Metropolis move evaluates, or None for no limit.
    """

    programs: Programs
    particles: int
    inner_particles: int
    moves: int
    memory: int | None
    max_autocorrelation: float = 1.0
    """Moves are repeated while the particles' correlation with their starting points exceeds it."""

    @property
    def bytes_needed(self) -> float:
        """An estimate of the RAM for densities on a grid and for 100 copies of the particles."""
        programs = self.programs
        carry = sum(like.size for like in programs.sites.carry.values())
        inner = self.inner_particles if programs.sites.latent else 1
        particle = 24 + programs.dtype.itemsize * (3 * programs.dimension + inner * carry)
        passes = 2**16 if programs.series else 0
        return self.particles * (100 * particle + 600 * inner + passes)

    def blank(self, seed: int, x_shape: tuple[int, ...], inner: int) -> FilterState:
        """Return a filter state of the right shapes, with all particles at zero and no data."""
        programs = self.programs
        batch = self._batched_step(inner if programs.sites.latent else 0)
        shapes = programs.sites.carry.values()
        carry = [np.zeros(batch.axes + like.shape, like.dtype) for like in shapes]
        position = np.zeros((self.particles, programs.dimension), programs.dtype)
        zeros = np.zeros(self.particles)
        summary = PosteriorSummary.inactive(programs.dimension, carry, is_pooled=batch.inner > 0)
        return FilterState(
            seed=seed,
            steps=0,
            inner=batch.inner,
            population=Population(position, log_past=zeros, log_last=zeros, carry=carry),
            log_weights=self._uniform,
            log_evidence=0.0,
            stride=2.38 / np.sqrt(max(programs.dimension, 1)),  # optimal for a Gaussian
            y=np.zeros(0),
            x=np.zeros((0, *x_shape)),
            summary=summary,
            next_summary=summary,
        )

    def given(self, y: np.ndarray, x: np.ndarray) -> Self:
        """Return the filter for data that start with these rows, which a prior may read."""
        return replace(self, programs=self.programs.given(y, x))

    def start(self, seed: int, x_shape: tuple[int, ...]) -> FilterState:
        """Return the initial state: draws from the prior, weighted by any factors on the prior."""
        state = self.blank(seed, x_shape, self.inner_particles)
        position = draw_prior(self.programs, self.particles, derive_seed(seed, "prior"))
        usable = np.isfinite(position).all(axis=1)
        position[~usable] = 0
        population = self.evaluate(state, position)._replace(shocks=state.population.shocks)
        log_weights = np.where(usable & np.isfinite(population.log_past), self._uniform, -np.inf)
        if not any_finite(log_weights + population.log_last):
            raise CollapseError("no draw from its prior has a finite density")
        _, log_total, ess = normalise(log_weights + population.log_last)
        if ess < LOW_ESS * self.particles:
            return self._temper(state, population, log_weights)[0]
        log_weights += population.log_last - log_total
        return self._resampled(state, population)._replace(
            log_weights=log_weights, log_evidence=log_total
        )

    def chunk(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> Chunk:
        """Pair the current particles with as many of the new rows as one compiled call can take.

        The rows must fit in one buffer, and end no later than the next truncation of the history.
        """
        length = min(FORWARD_ROWS, self._interval - state.steps % self._interval)
        rows = RowBuffer.of(
            y[:length], x[:length], self.programs.dtype, key_data(state.seed), state.steps
        )
        population = state.population
        batch = self._batched_step(state.inner, population.constants)
        return Chunk(batch, population.carry, state.log_weights, population.log_past, rows)

    def advance(
        self, state: FilterState, y: np.ndarray, x: np.ndarray
    ) -> tuple[FilterState, Segment]:
        """Filter the new rows until the particles need resampling, or one buffer is used up.

        Then resample and move the particles if they need it, and truncate the history if that is
        due. Return the new state and the results for the rows taken, which may be fewer than were
        given.
        """
        first_evidence = state.log_evidence
        state, segment, last_row = self._reweight(state, y, x)
        if not np.isfinite(state.log_evidence):
            return state, segment
        try:
            if segment.ess[-1] < LOW_ESS * self.particles:
                # The last row is taken back, and brought in again by stages.
                log_weights, log_past, log_last = np.asarray(last_row)
                population = Population(state.position, log_past, log_last, state.population.carry)
                evidence = np.append(first_evidence, segment.log_evidence)
                state = state._replace(log_evidence=evidence[-2])
                state, moved = self._temper(state, population, log_weights)
                segment.log_evidence[-1] = state.log_evidence
                if moved:
                    segment.ess[-1] = moved.ess
                    segment = segment._replace(
                        rejuvenation=moved, moved_parameters=state.population.parameters
                    )
            if state.steps % self._interval == 0:
                segment = self._before_truncation(state, segment)
                state = self._truncate_history(state)
        except CollapseError as error:
            error.segment = segment
            raise
        return state, segment

    def first_row_with_state(self, state: FilterState) -> int:
        """Return the first row for which the particles can give the latent states."""
        return 0

    def check(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> None:
        """Raise an error if the model looks ahead on these rows.

        In stepwise mode there is nothing to do, since tracing has proved that it cannot.
        """

    def evaluate(self, state: FilterState, position: np.ndarray) -> Population:
        """Compute each position's log posterior and carry on the stored data."""
        target = self._target(state, state.random(Purpose.EVALUATING))
        return moves.evaluate(state.population._replace(position=position), target, self.moves)

    def evaluate_on(
        self, y: np.ndarray, x: np.ndarray, position: np.ndarray, inner: int
    ) -> Population:
        """Compute each position's log posterior on these rows alone, with a fixed seed."""
        return self.evaluate(self.blank(0, x.shape[1:], inner)._replace(y=y, x=x), position)

    def with_constants(self, state: FilterState) -> FilterState:
        """Recompute the values that depend only on the parameters, if a loaded state lacks them."""
        if state.population.parameters is not None:
            return state
        given = self._n_given
        population = self.evaluate_on(state.y[:given], state.x[:given], state.position, state.inner)
        return state.with_population(
            constants=population.constants, parameters=population.parameters
        )

    def refreshed(self, state: FilterState) -> FilterState:
        """Return a state with as many distinct particles as a look at its latent paths needs."""
        return state

    def prior_log_likelihood(self, prior: FilterState, y: np.ndarray, x: np.ndarray) -> float:
        """Return the 97th percentile of the log likelihoods of the draws from the prior."""
        log_prior = prior.population.log_past
        log_posterior = self.evaluate(prior._replace(y=y, x=x), prior.position).log_posterior
        usable = np.isfinite(log_prior)
        return np.quantile(log_posterior[usable] - log_prior[usable], 0.97, method="nearest")

    @property
    def _interval(self) -> int:
        """The number of rows between truncations of the history: half of `memory`."""
        return (self.memory + 1) // 2 if self.memory else 2**62

    @property
    def _n_given(self) -> int:
        """The number of first rows that the model conditions on."""
        return self.programs.sites.given

    @property
    def _uniform(self) -> np.ndarray:
        """Equal log weights for all the particles."""
        return np.full(self.particles, -np.log(self.particles))

    def _reweight(
        self, state: FilterState, y: np.ndarray, x: np.ndarray
    ) -> tuple[FilterState, Segment, Array]:
        """Run the forward pass, and return the state after it, its results and its `last_row`."""
        chunk = self.chunk(state, y, x)
        end, figures = forward.run(chunk)
        taken = len(figures)
        y, x = state.rows_with(y, x, taken)
        self._check_new_rows(state, y, x)
        log_scores, gains, ess, *inner_ess = figures.T
        evidence = np.append(state.log_evidence, gains).cumsum()[1:]
        is_lost = np.zeros(taken, bool)
        if state.inner:
            is_early = state.steps + np.arange(taken) < FIRST_ROWS
            fewest = np.where(is_early, 1.5, _LOST_BELOW_SHARE * self.particles * state.inner)
            is_lost = ess * inner_ess[0] < fewest
        state = state.with_population(carry=end.carry, log_past=end.log_posterior)._replace(
            steps=state.steps + taken,
            log_weights=end.log_weights,
            log_evidence=evidence[-1],
            y=y,
            x=x,
        )
        segment = Segment(chunk.first(taken), state.position, log_scores, evidence, ess, is_lost)
        return state, segment, end.last_row

    def _check_new_rows(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> None:
        """Do as `check` does, on those of all the rows that the state has not taken yet."""

    def _batched_step(self, inner: int, constants: Constants | None = None) -> BatchedStep:
        return BatchedStep(self.programs.step, self.particles, inner, constants)

    def _target(
        self, state: FilterState, random: np.random.Generator
    ) -> ReplayTarget | SeriesTarget:
        """Return the posterior on the state's stored rows, as the target of Metropolis moves."""
        capacity = _REPLAY_ROWS
        while capacity < max(len(state.y), (self.memory or 0) + 1):
            capacity *= 16
        key = random_key_data(random)[:2]
        rows = RowBuffer.of(state.y, state.x, self.programs.dtype, key, length=capacity)
        return ReplayTarget(
            self._batched_step(state.inner), self.programs.setup, state.summary, rows
        )

    def _rejuvenate(
        self,
        state: FilterState,
        population: Population,
        weights: np.ndarray,
        temperature: float,
        random: np.random.Generator,
    ) -> tuple[Population, Acceptance]:
        """Resample the particles and apply Metropolis moves until they are decorrelated."""
        copies = moves.take(population, resample(random, weights, self.particles))
        move = partial(
            moves.move,
            target=self._target(state, random),
            temperature=temperature,
            fitted=Gaussian.fit(population.position, weights),
            stride=state.stride,
            moves=self.moves,
            random=random,
        )
        moved, accepted = move(copies)
        correlation = moves.autocorrelation(copies, moved)
        # With latent states a move costs far more, and larger inner filters help more.
        for _ in range(0 if state.inner else _MAX_REPEATS):
            if correlation <= self.max_autocorrelation:
                break
            moved, _ = move(moved)
            correlation = moves.autocorrelation(copies, moved)
        return moved, accepted._replace(autocorrelation=correlation)

    def _temper(
        self, state: FilterState, population: Population, log_weights: np.ndarray
    ) -> tuple[FilterState, Rejuvenation | None]:
        """Bring in the last row's likelihood by adaptive tempering, with moves after each stage.

        Return the new state and the diagnostics. The step size is tuned along the way, and the
        number of inner particles doubles if too few moves were accepted.
        """
        random = state.random(Purpose.TEMPERING)
        temperature = 0.0
        sample_sizes: list[float] = []
        rates = []
        while temperature < 1:
            increment = remaining = 1 - temperature
            if len(sample_sizes) < _MAX_STAGES:
                increment = next_increment(log_weights, population.log_last, remaining)
            weights, gain, ess = normalise(log_weights + increment * population.log_last)
            temperature = 1.0 if increment == remaining else temperature + increment
            population, accepted = self._rejuvenate(state, population, weights, temperature, random)
            state = state._replace(log_evidence=state.log_evidence + gain)
            if not state.inner:  # a noisy likelihood rejects steps of any size
                state = state._replace(stride=accepted.stride)
            log_weights = self._uniform
            sample_sizes.append(ess)
            rates.append(accepted.rate)
        state = self._resampled(state, population)
        may_grow = 0 < state.inner < _MAX_INNER_GROWTH * self.inner_particles
        if may_grow and accepted.rate < _GROW_BELOW_ACCEPTANCE:
            state = self._retarget(_double_inner_particles(state), random)
        return state, Rejuvenation(
            stages=len(rates),
            ess=min(sample_sizes),
            acceptance=float(np.mean(rates)),
            distinct=self._distinct(state.population),
            inner_particles=state.inner,
            autocorrelation=accepted.autocorrelation,
        )

    def _distinct(self, population: Population) -> float:
        """Return the share of the particles that are distinct."""
        return len(np.unique(population.position.sum(axis=1, dtype=float))) / self.particles

    def _retarget(self, state: FilterState, random: np.random.Generator) -> FilterState:
        """Re-evaluate, resample and move the particles after their target has changed.

        That happens when old rows are dropped, or when the number of inner particles grows.
        """
        population = self.evaluate(state, state.position)
        log_weights = np.where(np.isfinite(population.log_posterior), state.log_weights, -np.inf)
        if not any_finite(log_weights):
            raise CollapseError("no particle has a finite likelihood on its recent history")
        moved, _ = self._rejuvenate(state, population, normalise(log_weights).weights, 1.0, random)
        return self._resampled(state, moved)

    def _resampled(self, state: FilterState, population: Population) -> FilterState:
        """Store resampled particles at equal weights, with the last row in their posterior."""
        population = population._replace(
            log_past=population.log_posterior, log_last=np.zeros(self.particles)
        )
        return state._replace(population=population, log_weights=self._uniform)

    def _before_truncation(self, state: FilterState, segment: Segment) -> Segment:
        """Return the segment with whatever cannot be worked out once old rows are dropped."""
        return segment

    def _truncate_history(self, state: FilterState) -> FilterState:
        """Drop the oldest rows, so that the cost of a move stays bounded.

        The summary of the posterior that was fitted at the previous truncation takes their place,
        and a new summary is fitted for the next one.
        """
        if not (self.programs.dimension or self.programs.shock_width):  # nothing to replay for
            return self._keep_last(state, 0)
        random = state.random(Purpose.TRUNCATING)
        chosen = resample(random, state.weights, self.particles)
        latest = PosteriorSummary.fit(
            state.position, state.weights, chosen, state.population.carry, is_pooled=state.inner > 0
        )
        summary = state.next_summary
        state = state._replace(next_summary=latest)
        if not summary.active:
            return state
        state = self._keep_last(state._replace(summary=summary), self._interval)
        return self._retarget(state, random)

    def _keep_last(self, state: FilterState, count: int) -> FilterState:
        """Return the state with only its last `count` rows of data."""
        first = len(state.y) - count
        return state._replace(y=state.y[first:], x=state.x[first:])


def draw_prior(programs: Programs, count: int, seed: int) -> np.ndarray:
    """Draw `count` unconstrained parameter vectors from the model's prior."""
    normals = np.random.default_rng(seed).standard_normal((count, NORMALS), programs.dtype)
    return np.array(_draw_prior(programs.prior, key_data(seed), normals))


@compiled
def _draw_prior(prior: Prior, key: Array, normals: Array) -> Array:
    """Draw one parameter vector from the prior for each row of standard normal `normals`."""
    return vmap(prior.draw)(keys_for(key, len(normals)), normals)


def _double_inner_particles(state: FilterState) -> FilterState:
    """Return the state with every latent-state particle duplicated."""

    def doubled(summary: PosteriorSummary) -> PosteriorSummary:
        return summary._replace(carry=[pool.repeat(2, axis=0) for pool in summary.carry])

    carry = [np.repeat(leaf, 2, axis=1) for leaf in state.population.carry]
    return state.with_population(carry=carry)._replace(
        inner=2 * state.inner,
        summary=doubled(state.summary),
        next_summary=doubled(state.next_summary),
    )
