"""A filter's final posterior, run again over the rows that it has learned."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smc_stack.aliases import Arrays
from smc_stack.compute import derive_seed
from smc_stack.errors import InputError
from smc_stack.experts.filtering.draws import chosen_particles, resampled
from smc_stack.experts.filtering.runner import FilterRunner, SMCState
from smc_stack.experts.runner import Rows
from smc_stack.smc.filter import INNER_PARTICLES, FilterState
from smc_stack.smc.series import SeriesDraws, SeriesFilter
from smc_stack.smc.states import StepwiseDraws
from smc_stack.tracing.programs import Programs

_MOST_ROWS = 5000  # for ArviZ, which gets two numbers for each row and draw


@dataclass(frozen=True)
class Posterior:
    """What a filter has learned. Any runner whose traits say `has_posterior` has one."""

    name: str
    runner: FilterRunner
    state: SMCState
    rows: Rows
    """The rows that it has learned since it last started."""
    seed: int
    """The stack's."""

    @property
    def programs(self) -> Programs:
        return self.state.particle_filter.programs

    @property
    def scale(self) -> float:
        """The unit of y in which its parameters and states are given."""
        return 1 if self.runner.hints.to_data_units else self.state.units.scale

    def parameters(self) -> Arrays:
        """Return equally weighted draws of each parameter, by chain and draw."""
        return self.runner.posterior(self.state)

    def with_chains(self, chains: int, seed: int, warmup: Rows) -> "Posterior":
        """Return the posterior from this many independent filters, which may need to run."""
        if chains == len(self.state.chains):
            return self
        runner = copy(self.runner)
        runner.settings = replace(runner.settings, chains=chains)
        state, _, info = runner.step(runner.init(seed, warmup)[0], self.rows)
        if info.failure:
            raise InputError(f"A further chain of {self.name!r} failed: {info.failure}.")
        return replace(self, runner=runner, state=state)

    def refreshed(self) -> "Posterior":
        """Return it with as many distinct particles as a look at its latent paths needs."""
        chains = tuple(map(self.state.particle_filter.refreshed, self.state.chains))
        return replace(self, state=self.state._replace(chains=chains))

    def smoothed_states(self) -> list[Arrays]:
        """Return each chain's draws of the last rows' states given all rows, by row and draw."""
        by_chain = []
        for index, chain in enumerate(self.state.chains):
            seed = derive_seed(self.seed, self.name, "smoothed", index)
            tracked = self._replay(chain, keeps_paths=True).smoothed_states(seed)
            latest = {
                site: values[len(values) - self._rows_with_state :]
                for site, values in zip(self.programs.sites.tracked, tracked, strict=True)
            }
            by_chain.append(self.runner.in_data_units(self.state.units, latest))
        return by_chain

    def volatility(self) -> np.ndarray:
        """Return the volatility of the last rows that it can replay, in the data's units."""
        if not self.programs.sites.observation.states_moments:
            raise InputError(f"The distribution that {self.name!r} observes states no variance.")
        chains = self.state.chains
        first = 0 if self.programs.stepwise else self._first_row_with_state
        count = len(self.rows.y) - first
        variance = np.mean([self._replay(chain).variances()[-count:] for chain in chains], axis=0)
        return np.sqrt(variance) * self.state.units.scale * self.rows.factor[first:]

    def for_arviz(self, log_factor: float) -> dict[str, Any]:
        """Return the arguments of `inference_data`, given the sum of its rows' log factors."""
        programs = self.programs
        rows = self.rows
        scale = self.state.units.scale
        scored = len(rows.y) - programs.sites.given
        count = min(self._rows_with_state, _MOST_ROWS)
        if not count:
            raise InputError(f"{self.name!r} has observed nothing yet. Pass more data.")
        log_evidence = np.array([chain.log_evidence for chain in self.state.chains])
        fresh = self.refreshed()
        replays = [fresh._replay(chain) for chain in fresh.state.chains]
        smoothed = fresh.smoothed_states() if programs.sites.latent and programs.dimension else [{}]
        log_densities = np.array([replay.log_densities()[-count:].T for replay in replays])
        seed = derive_seed(self.seed, self.name, "arviz")
        replicas = [
            replay.replicas(count, derive_seed(seed, index)).T
            for index, replay in enumerate(replays)
        ]
        return {
            "posterior": fresh.parameters(),
            "log_target": np.array([resampled(chain).log_past for chain in fresh.state.chains]),
            "log_evidence": log_evidence - scored * np.log(scale) - log_factor,
            "log_likelihood": log_densities - np.log(scale * rows.factor[-count:]),
            "time": rows.time[-count:],
            "observed": rows.y[-count:],
            "replicated": scale * np.array(replicas),
            "smoothed": {
                site: np.array([chain[site][-count:].swapaxes(0, 1) for chain in smoothed])
                for site in smoothed[0]
            },
            "is_given_paths": bool(replays[0].programs.shock_width),
            "site": programs.sites.observation.site,
        }

    @property
    def _first_row_with_state(self) -> int:
        return self.state.particle_filter.first_row_with_state(self.state.chains[0])

    @property
    def _rows_with_state(self) -> int:
        """The number of last rows that are forecast, and whose states the particles can give."""
        return len(self.rows.y) - max(self._first_row_with_state, self.programs.sites.given)

    def _replay(self, chain: FilterState, keeps_paths: bool = False) -> SeriesDraws | StepwiseDraws:
        """Pair a chain's particles with the rows, or with the last for which they hold a path.

        Unless `keeps_paths`, a model that can run stepwise does so, and filters its states anew.
        """
        particle_filter = self.state.particle_filter
        programs = self.programs
        chosen = chosen_particles(chain)
        inner = chain.inner
        if programs.stepwise and not keeps_paths:
            programs = programs.stepwise
            inner = INNER_PARTICLES
        elif isinstance(particle_filter, SeriesFilter):
            return particle_filter.history(chain, chosen)
        y, x = self.state.units.scaled(self.rows)
        return StepwiseDraws(programs, chain.position[chosen], y, x, inner)
