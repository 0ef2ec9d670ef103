"""The filter in whole-series mode for a model with latent paths.

A particle holds the parameters and the shocks of its paths (`shocks`), so the model is a
deterministic function of it. The filter has `inner_particles` copies of each particle that it
moves. They draw different shocks for the coming rows, and are only resampled while they still
descend from many moved particles. Once they do not, fewer are drawn from them and given
Hamiltonian moves (`hamiltonian`), until they have forgotten where they were.

Beyond `memory` rows, old rows leave the likelihood as they do for any filter. They leave the buffer
too, with their shocks, if folding those into later ones changes no recent density much.
"""

from dataclasses import replace
from math import hypot

import jax.numpy as jnp
import numpy as np
from jax import vmap
from jax.lax import dynamic_update_slice_in_dim
from jax.tree_util import tree_map

from smc_stack.aliases import Array
from smc_stack.compute import padded, quickly_compiled
from smc_stack.smc import moves
from smc_stack.smc.filter import FIRST_ROWS, FilterState, Purpose, Rejuvenation, Segment
from smc_stack.smc.hamiltonian import PathTarget, decorrelate
from smc_stack.smc.moves import Acceptance, resample
from smc_stack.smc.population import CONSTANT_AXES, Population, prepare
from smc_stack.smc.series import SeriesDraws, SeriesFilter
from smc_stack.smc.shocks import FOLDED_LINES, Shocks, folded, joined
from smc_stack.smc.summary import Gaussian
from smc_stack.smc.target import SeriesTarget
from smc_stack.smc.tempering import normalise
from smc_stack.tracing.programs import Constants, PaddedSeries

_FEWEST_ANCESTORS = 0.4  # particles are moved when their effective ancestors fall below this share,
_SURPRISE = 0.2  # or when one row brings the effective sample size below this share,
_RECENT_LINES = 128  # or when they hold about this many lines of shocks of their own
_SHORT_ROWS = 512  # until then, twice as many particles are moved, and further
_EASING = 0.1
_REFRESHING_ROUNDS = 3
_SMOOTHED_DRAWS = 500
_BURN_IN = 400  # rows that stay in the buffer before the first that is in the likelihood
_COMPARED_ROWS = 50
_MOST_STAGES = 20  # the state may be lost if one row needs more stages of tempering than this,
_FARTHEST = 2.5  # or moves the parameters by more standard deviations: a mode may have been missed
_STUCK = 0.9  # or leaves the particles this correlated with where they were


class PathFilter(SeriesFilter):
    """The particle filter for a whole-series model with latent paths.

    `particles` counts all the copies, of which there are `inner_particles` for each moved particle.
    A state's `stride` is the size of a leapfrog step.
    """

    @property
    def bytes_needed(self) -> float:
        return self.particles * 2**17 * (1 + self.programs.shock_width)

    def blank(self, seed: int, x_shape: tuple[int, ...], inner: int) -> FilterState:
        no_lines = np.zeros((self.particles, 0, self.programs.shock_width), self.programs.dtype)
        state = super().blank(seed, x_shape, inner=0)._replace(stride=0.3, easing=_EASING)
        return state.with_population(shocks=Shocks.of_moved(no_lines, copies=1, dropped=0))

    def advance(
        self, state: FilterState, y: np.ndarray, x: np.ndarray
    ) -> tuple[FilterState, Segment]:
        """Filter the next rows, and move the particles if they have gone long without a move."""
        before = state
        state, segment = super().advance(before, y, x)
        moved = segment.rejuvenation
        if moved and moved.stages > 1:
            # The weights before the moves describe such a row poorly.
            sites = self.history(state, self._one_of_each(state)).smoothed_states()
            segment.is_lost[-1] = self._is_lost(before, state, moved)
            segment = segment._replace(last_states=[values[-1] for values in sites])
        is_due = state.steps % self.programs.window_rows == 0 and np.isfinite(state.log_evidence)
        unmoved = state.steps - self._start(state) - state.population.shocks.moved.shape[1]
        if is_due and unmoved >= _RECENT_LINES:
            state = self._retarget(state, state.random(Purpose.EVALUATING))
        return state, segment

    def evaluate(self, state: FilterState, position: np.ndarray) -> Population:
        """Compute each position's log posterior, along one fixed and arbitrary path."""
        target = self._target(state, state.random(Purpose.EVALUATING))
        return _evaluated(target, position, self._mask(target)).on_host()

    def first_row_with_state(self, state: FilterState) -> int:
        return self._first_scored_row(state)

    def history(self, state: FilterState, chosen: np.ndarray) -> SeriesDraws:
        """Return the chosen particles with their shocks, and the rows that those belong to."""
        vectors = joined(state.position[chosen], self._shocks(state).take(chosen).whole())
        return SeriesDraws(
            self.programs, vectors, *self._without_oldest(state.y, state.x, self._start(state))
        )

    def recent(self, state: FilterState, chosen: np.ndarray) -> SeriesDraws:
        """Return the history that simulated paths continue from, as short as will do."""
        whole = self.history(state, chosen)
        for kept in (200, 450, 950):
            count = len(whole.y) - kept
            if self._may_drop(state, count, tolerance=0.01):
                return self._shortened(whole, count)
        return whole

    def refreshed(self, state: FilterState) -> FilterState:
        """Return a state whose particles are no copies, but the results of successive moves."""
        random = state.random(Purpose.DRAWING)
        population = state.population._replace(shocks=self._shocks(state))
        weights = state.weights
        rounds = []
        for _ in range(_REFRESHING_ROUNDS):
            population, accepted = self._rejuvenate(state, population, weights, 1.0, random)
            state = state._replace(stride=accepted.stride)
            weights = np.exp(self._uniform)
            distinct = moves.take(population, self._one_of_each(state))
            rounds.append(distinct._replace(shocks=population.shocks.moved))
        # A particle's successive positions stay adjacent, as in a Markov chain.
        pooled = tree_map(lambda *leaves: np.concatenate(np.stack(leaves, axis=1)), *rounds)
        shocks = Shocks.of_moved(pooled.shocks, copies=1, dropped=self._start(state))
        pooled = pooled._replace(log_past=pooled.log_posterior, shocks=shocks)
        return state._replace(population=pooled, log_weights=np.zeros_like(pooled.log_past))

    def prior_log_likelihood(self, prior: FilterState, y: np.ndarray, x: np.ndarray) -> float:
        """Return the log evidence of a filter whose parameters stay as the prior drew them."""
        unmoving = replace(self, moves=0)
        state = prior
        while state.steps < len(y) and np.isfinite(state.log_evidence):
            state, _ = unmoving.advance(state, y[state.steps :], x[state.steps :])
        return state.log_evidence - prior.log_evidence

    def _is_lost(self, before: FilterState, after: FilterState, moved: Rejuvenation) -> bool:
        """Return whether tempering took the particles so far that the result is in doubt."""
        if after.steps <= self._n_given + FIRST_ROWS:
            return False
        earlier = Gaussian.fit(before.position, before.weights)
        distance = hypot(*earlier.whiten(after.position.mean(axis=0)))
        is_stuck = moved.stages > 2 and moved.autocorrelation > _STUCK
        return distance > _FARTHEST or moved.stages > _MOST_STAGES or is_stuck

    def _copies(self, state: FilterState) -> int:
        """Return the number of copies of each moved particle. Short paths are cheap to move."""
        is_short = state.steps < _SHORT_ROWS and self.inner_particles % 2 == 0
        return self.inner_particles // 2 if is_short else self.inner_particles

    def _one_of_each(self, state: FilterState) -> np.ndarray:
        """Return the index of one copy of each particle that has just been moved."""
        return np.arange(0, self.particles, self._copies(state))

    def _shocks(self, state: FilterState, more: int = 0) -> Shocks:
        """Return the particles' shocks for all the rows taken, and for `more` rows after those."""
        lines = self.programs.shock_lead + state.steps + more
        return state.population.shocks.extended(lines, state.seed)

    def _mask(self, target: SeriesTarget) -> np.ndarray:
        """Return an array like one particle's shocks, with 1 on the lines of the rows taken."""
        like = target.graphs.by_row.input_shapes["shocks"]
        mask = np.zeros(like.shape, like.dtype)
        mask[: self.programs.shock_lead + target.rows.count] = 1
        return mask

    def _start(self, state: FilterState) -> int:
        return state.population.shocks.dropped

    def _buffer_range(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> tuple[int, int]:
        return self._start(state), min(len(y), state.steps + self._left_in_window(state))

    def _left_in_window(self, state: FilterState) -> int:
        """Return the rows to the window's end, which is fixed however the data are split."""
        return self.programs.window_rows - state.steps % self.programs.window_rows

    def _forecasts(self, state: FilterState, series: PaddedSeries, first: np.int32) -> Constants:
        moved, ancestors, recent, _ = self._shocks(state, more=self._left_in_window(state))
        if not moved.size:  # before the first move; with as many as later, one program serves
            moved = moved[:: self._copies(state)]
        lead = self.programs.shock_lead
        most_recent = lead + _RECENT_LINES + 2 * self.programs.window_rows
        return _windows(
            series,
            state.position,
            padded(moved.transpose(1, 2, 0), lead + len(series.y)),
            padded(recent.transpose(1, 2, 0), most_recent),
            ancestors,
            np.int32(moved.shape[1]),
            first,
        )

    def _temper(
        self, state: FilterState, population: Population, log_weights: np.ndarray
    ) -> tuple[FilterState, Rejuvenation | None]:
        """Only resample if enough moved particles still have descendants; else temper and move."""
        shocks = self._shocks(state)
        weights, gain, ess = normalise(log_weights + population.log_last)
        effective_ancestors = 1 / np.square(np.bincount(shocks.ancestors, weights)).sum()
        if self.moves and (
            ess < _SURPRISE * self.particles
            or effective_ancestors < _FEWEST_ANCESTORS * self.particles / self._copies(state)
        ):
            return super()._temper(state, population._replace(shocks=shocks), log_weights)
        chosen = resample(state.random(Purpose.TEMPERING), weights, self.particles)
        copies = moves.take(population._replace(parameters=state.population.parameters), chosen)
        state = state._replace(log_evidence=state.log_evidence + gain)
        return self._resampled(state, copies._replace(shocks=shocks.take(chosen))), None

    def _rejuvenate(
        self,
        state: FilterState,
        population: Population,
        weights: np.ndarray,
        temperature: float,
        random: np.random.Generator,
    ) -> tuple[Population, Acceptance]:
        """Draw the particles to move, move them until they are decorrelated, and copy each."""
        copies = self._copies(state)
        dropped = self._start(state)
        chosen = resample(random, weights, self.particles // copies)
        posterior = self._target(state, random)
        mask = self._mask(posterior)
        moved, accepted = decorrelate(
            moves.take(population, chosen)._replace(shocks=population.shocks.take(chosen).whole()),
            PathTarget(posterior, np.float64(temperature), mask.dtype.type(dropped), mask),
            stride=state.stride,
            fewest_moves=self.moves,
            max_autocorrelation=self.max_autocorrelation
            * (0.6 if state.steps < _SHORT_ROWS else 1),
            easing=state.easing,
            random=random,
        )
        shocks = Shocks.of_moved(moved.shocks, copies, dropped)
        population = moves.take(moved, shocks.ancestors)
        parameters = prepare(posterior.setup, population.position).parameters
        return population._replace(parameters=parameters, shocks=shocks), accepted

    def _distinct(self, population: Population) -> float:
        return len(np.unique(population.log_past)) / len(population.shocks.moved)

    def _retarget(self, state: FilterState, random: np.random.Generator) -> FilterState:
        """Move the particles, after shortening their paths if old rows have left the likelihood."""
        shocks = self._shocks(state)
        first_kept = self._first_scored_row(state) - _BURN_IN - self._n_given
        count = first_kept - shocks.dropped
        if self._may_drop(state, count, tolerance=0.05):
            shocks = shocks._replace(moved=folded(shocks.moved, count), dropped=first_kept)
        state = state.with_population(shocks=shocks)
        moved, accepted = self._rejuvenate(state, state.population, state.weights, 1.0, random)
        return self._resampled(state._replace(stride=accepted.stride), moved)

    def _shortened(self, draws: SeriesDraws, count: int) -> SeriesDraws:
        """Return the draws without their first `count` rows, whose shocks go into later ones."""
        position, shocks = np.hsplit(draws.vectors, [self.programs.dimension])
        shocks = shocks.reshape(len(shocks), -1, self.programs.shock_width)
        vectors = joined(position, folded(shocks, count))
        return SeriesDraws(self.programs, vectors, *self._without_oldest(draws.y, draws.x, count))

    def _may_drop(self, state: FilterState, count: int, tolerance: float) -> bool:
        """Return whether the latest log densities hardly change without the first `count` rows."""
        fewest_kept = FOLDED_LINES + _COMPARED_ROWS + self._n_given
        if not 0 < count <= len(state.y) - self._start(state) - fewest_kept:
            return False
        chosen = resample(state.random(Purpose.TRUNCATING), state.weights, 16)
        whole = self.history(state, chosen)
        changes = (
            whole.log_densities()[-_COMPARED_ROWS:]
            - self._shortened(whole, count).log_densities()[-_COMPARED_ROWS:]
        )
        return np.median(abs(changes).mean(axis=0)) < tolerance

    def _before_truncation(self, state: FilterState, segment: Segment) -> Segment:
        """Add to the segment the smoothed states of the rows that will leave the likelihood."""
        if not state.next_summary.active:
            return segment
        chosen = resample(state.random(Purpose.DRAWING), state.weights, _SMOOTHED_DRAWS)
        sites = self.history(state, chosen).smoothed_states()
        leaving = slice(-2 * self._interval, -self._interval)
        steps = np.arange(state.steps)[leaving]
        return segment._replace(smoothed=(steps, [values[leaving] for values in sites]))


@quickly_compiled
def _evaluated(target: SeriesTarget, position: Array, mask: Array) -> Population:
    """Return particles at these positions, with their log posterior along a fixed path."""
    shocks = jnp.sin(jnp.arange(mask.size, dtype=mask.dtype) % 64 * 2) * mask.ravel()
    return target.evaluate(position, jnp.broadcast_to(shocks, (len(position), mask.size)))


@quickly_compiled
def _windows(
    series: PaddedSeries,
    position: Array,
    moved: Array,
    recent: Array,
    ancestors: Array,
    first_recent: Array,
    first: Array,
) -> Constants:
    """Precompute each particle's forecast distributions for a window of rows from `first` on.

    `moved` and `recent` are padded, and indexed by line, column and particle. The second starts at
    the line `first_recent`.
    """
    shocks = jnp.pad(moved, ((0, len(recent)), (0, 0), (0, 0)))[:, :, ancestors]
    shocks = dynamic_update_slice_in_dim(shocks, recent, first_recent, 0)[: len(moved)]
    vectors = jnp.concatenate([position.T, shocks.reshape(-1, len(position))])
    return vmap(series.window, in_axes=(1, None), out_axes=CONSTANT_AXES)(vectors, first)
