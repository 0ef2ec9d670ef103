"""The runner of an `SMC` expert, which converts between its model's units and the data's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from math import log
from typing import NamedTuple

import numpy as np

from smc_stack.aliases import JSON, Arrays, PyTree
from smc_stack.arrays import as_divisor
from smc_stack.compute import derive_seed, thread_map
from smc_stack.errors import InputError
from smc_stack.experts.filtering import draws, saving
from smc_stack.experts.filtering.advice import (
    priors_are_far,
    sampling_notices,
    scale_advice,
)
from smc_stack.experts.filtering.chains import pooled_scores, run_chain
from smc_stack.experts.filtering.densities import ChunkDensities, Pooled
from smc_stack.experts.filtering.draws import resampled
from smc_stack.experts.filtering.origins import LaterCovariates, futures_from
from smc_stack.experts.filtering.records import records_of
from smc_stack.experts.filtering.saving import pack_chain, unpack_chain
from smc_stack.experts.filtering.settings import FilterSettings
from smc_stack.experts.filtering.units import Units
from smc_stack.experts.runner import (
    FEW_ROWS,
    Forecasts,
    Info,
    Learner,
    Needs,
    ObsoleteStateError,
    Origins,
    Rows,
    Traits,
    typical,
)
from smc_stack.named_arrays import numbered, prefixed, under, unnumbered
from smc_stack.notices import Notice
from smc_stack.predictive.joined import Joined
from smc_stack.predictive.outlook import Outlook, of_paths
from smc_stack.protocols import Densities, Draws, Hints
from smc_stack.smc.filter import CollapseError, Filter, FilterState
from smc_stack.smc.forward import Chunk
from smc_stack.tracing.arguments import Call, setting_advice
from smc_stack.tracing.cached import (
    cached_programs,
)
from smc_stack.tracing.programs import Programs, Statistics

Shape = tuple[int, ...]


class SMCState(NamedTuple):
    """The state of an `SMC` expert: its filter, each chain's particles, and the data's scales."""

    particle_filter: Filter
    chains: tuple[FilterState, ...]
    units: Units
    typical: float
    """The warm-up's median, which locates a forecast that states no mean."""
    statistics: Statistics
    base: PyTree = None
    """For a model on top of another expert, what it keeps of that."""


class FilterRunner(Learner[SMCState]):
    """The runner of a NumPyro model's particle filters."""

    def __init__(self, model: Call, settings: FilterSettings, title: str) -> None:
        self.model = model
        self.settings = settings
        self.title = title
        self.hints = Hints.of(model.model)
        self._programs: dict[tuple[Shape, Statistics], Programs] = {}
        self._filters: dict[tuple[Shape, Statistics, bool], Filter] = {}
        self.on_bases: dict[tuple[Shape, str], FilterRunner] = {}
        """For a model on top of another expert, its runner for each kind of input."""

    def __getstate__(self) -> dict[str, object]:
        """Leave out the traces, which cannot be copied and are made again."""
        return {**vars(self), "_programs": {}, "_filters": {}, "on_bases": {}}

    @property
    def traits(self) -> Traits:
        models_counts = any(
            programs.sites.observation.is_discrete for programs in self._programs.values()
        )
        return Traits(
            minds_bad_prices=not models_counts,
            expects_returns=self.hints.scale == self.settings.scale == "auto",
            models_counts=models_counts,
            has_posterior=True,
            reads_by_default="previous",
            may_lack_covariates=self.hints.may_lack_covariates or bool(self.hints.later_covariates),
        )

    def filter_for(self, x_shape: Shape, statistics: Statistics, is_nested: bool = False) -> Filter:
        """Return the filter for covariates of this shape.

        Continuous latent states get Hamiltonian moves, which are quicker and keep the state better,
        unless the settings or `is_nested` ask for the inner filters of SMC².
        """
        programs = self.programs_for(x_shape, statistics)
        is_hamiltonian = (
            programs.is_nested
            and programs.dimension > 0
            and all(site.dtype.kind == "f" for site in programs.sites.latent.values())
            and not (is_nested or self.settings.inner_particles)
        )
        key = (x_shape, statistics, is_hamiltonian)
        if key not in self._filters:
            if is_hamiltonian:
                from smc_stack.tracing.adapter import with_hamiltonian_moves  # it imports NumPyro

                model = self.model_for(x_shape, statistics)
                programs = with_hamiltonian_moves(programs, model, x_shape)
            self._filters[key] = self.settings.filter_for(programs, self.hints.recipe is not None)
            programs.sites.warn_of_unreported()
        return self._filters[key]

    def programs_for(self, x_shape: Shape, statistics: Statistics) -> Programs:
        """Trace the model, stepwise if possible, once for each shape and set of statistics."""
        key = (x_shape, statistics)
        if key not in self._programs:
            call = self.model_for(x_shape, statistics)
            precision = self.settings.precision
            if recipe := self.hints.recipe and self.hints.recipe():
                self._programs[key] = cached_programs(call, x_shape, precision, recipe)
            else:
                from smc_stack.tracing.adapter import programs_of  # it imports NumPyro

                self._programs[key] = programs_of(
                    call, x_shape, precision, is_built_in=self.hints.recipe is not None
                )
        return self._programs[key]

    def statistics_of(self, y: np.ndarray, x: np.ndarray) -> Statistics:
        """Return the values on a scaled warm-up of any statistics that the model takes."""
        x_shape = x.shape[1:]
        if self.hints.recipe or len(y) < 2 or list(self._programs) == [(x_shape, ())]:
            return ()
        from smc_stack.tracing.statistics import Tracer, statistics_of  # it imports NumPyro

        return statistics_of(
            Tracer(self.call_for(x_shape), x_shape, np.dtype(self.settings.precision)), y, x
        )

    def model_for(self, x_shape: Shape, statistics: Statistics) -> Callable[..., object]:
        """Return the result of `call_for`, with these values for the model's statistics."""
        call = self.call_for(x_shape)
        if statistics:
            from smc_stack.tracing.statistics import run_with  # it imports NumPyro

            return partial(run_with, call, statistics)
        return call

    def call_for(self, x_shape: Shape) -> Call:
        """Return the model as a function of y and x, for covariates of this shape."""
        model = self.model
        if model.with_data_first():
            from smc_stack.tracing.adapter import resolve_data_argument  # it imports NumPyro

            model = resolve_data_argument(
                model, () if 0 in x_shape else x_shape, self.settings.precision
            )
        if model.x_name and 0 in x_shape:
            otherwise = "" if model.x_name == "x" else f" {setting_advice(model.x_name)}"
            raise InputError(
                "The model takes covariates, but none were given. Pass x=, or name its "
                f"columns.{otherwise}"
            )
        return model

    def as_filter(self, warmup: Rows, rows: Rows) -> tuple["FilterRunner", Rows]:
        """Return the runner of the filter itself, and rows from the start as that is given them."""
        return self, rows

    def units_for(self, warmup: Rows) -> Units:
        """Choose the scales from the warm-up rows.

        With `scale="auto"`, y is divided by its standard deviation. If the model's hints ask for
        it, each covariate is divided by its root mean square.
        """
        scale = self.settings.scale
        if scale == "auto":
            if len(warmup.y) < 2:
                raise InputError(
                    "It takes its scale from the warm-up, which needs two rows or more. Raise "
                    "warmup, or give scale a number."
                )
            scale = warmup.y.std()
        x_scale = np.ones(warmup.x_shape)
        if self.hints.needs_covariates and not self.hints.later_covariates:
            x = warmup.x
            x_scale = as_divisor(np.sqrt(np.sum(x**2, axis=0) / max(len(x), 1)))
        return Units(float(scale), x_scale)

    def in_data_units(self, units: Units, values: Arrays) -> Arrays:
        """Convert parameters or states to the data's units, if the model says how."""
        restate = self.hints.to_data_units
        return restate(values, *units) if restate else values

    def posterior(self, state: SMCState) -> Arrays:
        """Return equally weighted draws of each parameter, by chain and draw."""
        particle_filter = state.particle_filter
        by_chain = [
            resampled(particle_filter.with_constants(chain)).parameters for chain in state.chains
        ]
        by_site = zip(particle_filter.programs.sites.parameters, *by_chain, strict=True)
        return self.in_data_units(
            state.units, {name: np.array(site, float) for name, *site in by_site}
        )

    def prepare(self, x_shape: Shape) -> Needs:
        # The warm-up is yet to come, and any values show what the model needs.
        rows = np.linspace(1, 2, 256)
        statistics = self.statistics_of(rows, np.resize(rows, (256, *x_shape)))
        programs = self.programs_for(x_shape, statistics)
        sites = programs.sites
        if not sites.latent:  # else the filter is made later, since a saved state decides its kind
            self.filter_for(x_shape, statistics)
        observed = sites.observed_columns
        return Needs(
            observed_columns={site.column: site.form is not None for site in observed},
            informing_columns=tuple(site.column for site in observed if site.informs_y),
            given=sites.given,
            objections=sites.objections,
            reads_whole_series=bool(programs.series),
        )

    def init(self, seed: int, warmup: Rows) -> tuple[SMCState, list[Notice]]:
        x_shape = warmup.x_shape
        units = self.units_for(warmup)
        y, x = units.scaled(warmup)
        statistics = self.statistics_of(y, x)
        if statistics:
            Notice.note(
                "warmup_statistic",
                f"{self.title} takes a statistic of the series, as y.var() and y[0] do. That is "
                f"taken over the warm-up alone ({len(y)} rows), so that no score sees its own row.",
            ).issue()
        particle_filter = self.filter_for(x_shape, statistics)
        starter = particle_filter.given(y, x)
        try:
            chains = tuple(
                starter.start(derive_seed(seed, chain), x_shape)
                for chain in range(self.settings.chains)
            )
        except CollapseError as error:
            raise InputError(
                f"The model cannot start: {error}. Check its priors' arguments."
            ) from None
        state = SMCState(particle_filter, chains, units, typical(warmup.y), statistics)
        if not priors_are_far(particle_filter, chains[0], y, x):
            return state, []
        text = (
            f"The priors of {self.title} are far from the data's scale: it sees a standard "
            f"deviation of {y.std():.2g} around {y.mean():.2g}. "
            + scale_advice(self.settings.scale)
        )
        return state, [Notice.warning("prior_misfit", text)]

    def learn(self, state: SMCState, rows: Rows) -> tuple[SMCState, Forecasts, Info]:
        particle_filter = state.particle_filter
        y, x = state.units.scaled(rows)
        run = partial(run_chain, particle_filter, y=y, x=x)
        runs = thread_map(run, state.chains, threads=len(y) >= FEW_ROWS)
        chains, segments, failures = zip(*runs, strict=True)
        log_scale = log(state.units.scale)
        chunks = [[(segment.chunk, segment.position) for segment in chain] for chain in segments]
        log_scores = pooled_scores(segments) - log_scale
        forecasts = Forecasts.of_first(len(y), log_scores, self._densities(state, chunks))
        failure = next(filter(None, failures), None)
        every_segment = [segment for chain in segments for segment in chain]
        info = Info(
            notices=[] if failure else sampling_notices(particle_filter, every_segment, rows),
            failure=failure,
            records=partial(
                records_of,
                particle_filter.programs.sites,
                segments,
                rows.position,
                log_scale,
                partial(self.in_data_units, state.units),
            ),
        )
        return state._replace(chains=chains), forecasts, info

    def predict(self, state: SMCState, coming: Rows) -> Densities:
        y, x = state.units.scaled(coming._replace(y=np.full(1, state.typical)))
        chunks = [
            [(state.particle_filter.chunk(chain, y, x), chain.position)] for chain in state.chains
        ]
        return self._densities(state, chunks)

    def simulate(self, state: SMCState, coming: Rows, seed: int, paths: int) -> Iterator[Draws]:
        scale, x_scale = state.units
        later = self._later_covariates(state, coming.take(slice(1)))
        next_x = later and later(np.zeros(paths, int), seed)
        futures = draws.futures(
            state.particle_filter, state.chains, coming.x / x_scale, next_x, paths, seed
        )
        for step, (value, mean, variance) in enumerate(futures):
            if step and not self.hints.has_later_variance:
                variance = np.full(paths, np.inf)
            yield Draws(value * scale, mean * scale, variance * scale**2)

    def outlook(self, state: SMCState, origins: Origins) -> Outlook:
        """Simulate from all origins at once, if single steps give each row's mean and variance."""
        programs = state.particle_filter.programs
        observation = programs.sites.observation
        has_moments = observation.states_moments and self.hints.has_later_variance
        is_plain = not (programs.series or observation.is_discrete or state.chains[1:])
        # A restart among the origins would change any statistics.
        if not (has_moments and is_plain) or state.statistics or origins.horizons[-1] == 1:
            return {}
        steps = futures_from(programs, origins, self._later_covariates(state, origins.rows))
        return of_paths(steps, origins.paths, origins.windows, origins.horizons)

    def _later_covariates(self, state: SMCState, rows: Rows) -> LaterCovariates | None:
        """Return what simulates the covariates after the origins before these rows, if any."""
        later = self.hints.later_covariates
        if later is None:
            return None
        chain = state.chains[0]
        y = np.append(chain.y, rows.y / state.units.scale)
        x = np.vstack([chain.x, rows.x])
        return lambda origin, seed: later(y, x, len(chain.y) + origin, seed)

    def recipe(self) -> JSON:
        model = self.hints.recipe and self.hints.recipe()
        return (model or {"model": None}) | asdict(self.settings)

    def dump(self, state: SMCState) -> Arrays:
        arrays = {
            "scale": np.array(state.units.scale),
            "x_scale": state.units.x_scale,
            "typical": np.array(state.typical),
        }
        name = state.particle_filter.programs.constants_name
        for index, chain in enumerate(state.chains):
            arrays |= prefixed(f"chain{index}/", pack_chain(chain))
            if name:
                scalars, others = chain.population.constants
                arrays |= numbered(f"constants{index}/{name}/", [scalars, *others])
        return arrays

    def load(self, arrays: Arrays, seed: int, warmup: Rows) -> SMCState:
        x_shape = warmup.x_shape
        units = Units(float(arrays["scale"]), arrays["x_scale"])
        statistics = self.statistics_of(*units.scaled(warmup))
        programs = self.programs_for(x_shape, statistics)
        is_nested = bool(arrays["chain0/inner"])
        is_same_model = arrays["chain0/position"].shape[1] == programs.dimension
        if is_nested and programs.shock_width and is_same_model:
            raise ObsoleteStateError(  # SMC² saved it, and a random walk has no step to go on with
                "The latent path of {name!r} now has Hamiltonian moves, so the model has been "
                "filtered again from the first row. Its saved scores and weights are kept."
            )
        particle_filter = self.filter_for(x_shape, statistics, is_nested)
        name = particle_filter.programs.constants_name
        chains = tuple(
            unpack_chain(
                particle_filter,
                arrays=under(f"chain{index}/", arrays),
                constants=unnumbered(f"constants{index}/{name}/", arrays),
            )
            for index in range(self.settings.chains)
        )
        return SMCState(particle_filter, chains, units, float(arrays["typical"]), statistics)

    def fingerprint(self, state: SMCState, recent: Rows, coming: Rows) -> np.ndarray:
        next_x = coming.x / state.units.x_scale
        return saving.fingerprint(state.particle_filter, state.chains[0], next_x)

    def _densities(
        self, state: SMCState, chains: Sequence[Sequence[tuple[Chunk, np.ndarray]]]
    ) -> Densities:
        """Return the predictive densities of consecutive rows, mixed equally over the chains."""
        observation = state.particle_filter.programs.sites.observation
        joined = [
            Joined(
                [
                    ChunkDensities(chunk, position, observation, state.units.scale, state.typical)
                    for chunk, position in chunks
                ]
            )
            for chunks in chains
        ]
        return joined[0] if len(joined) == 1 else Pooled(joined)
