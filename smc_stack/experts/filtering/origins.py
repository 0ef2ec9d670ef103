"""A filter's simulated futures from many origins at once.

The forward pass is run again to find the particles at each origin. All origins' paths then stand
side by side, in batches whose places and random numbers do not depend on later origins.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from smc_stack.aliases import PyTree
from smc_stack.compute import derive_seed, spans
from smc_stack.experts.runner import Origins
from smc_stack.predictive.horizon import BATCH
from smc_stack.protocols import Draws
from smc_stack.smc import forward, simulation
from smc_stack.tracing.programs import Programs

LaterCovariates = Callable[[np.ndarray, int], Callable[[Draws], np.ndarray]]
"""Given each path's origin and a seed, it returns what makes the paths' later covariates."""


def futures_from(
    programs: Programs, origins: Origins, later: LaterCovariates | None
) -> Iterator[Draws]:
    """Yield each step of the paths from all the origins, in the data's units."""
    position, carry = jax.tree.map(lambda *parts: np.concatenate(parts), *_starts(origins))
    origin = np.arange(len(origins.paths)).repeat(origins.paths)
    scales = [np.full(part.length, part.scale) for part in origins.densities]
    covariates = [part.chunk.rows.x[: part.length] for part in origins.densities]
    scale = np.concatenate(scales)[origins.sources[origin]]
    first_x = np.concatenate(covariates)[origins.sources]
    batches = []
    for span in spans(len(origin), BATCH):
        seed = derive_seed(origins.seed, span.start)
        paths = np.arange(span.start, span.start + BATCH)
        used = paths.clip(max=span.stop - 1)
        # Without later covariates, x is only a place for outcomes that the model simulates.
        x = first_x[origin[used]] if later else first_x[origin[span.start]]
        batches.append(
            simulation.from_carry(
                programs,
                position[used],
                [leaf[used] for leaf in carry],
                x=np.broadcast_to(x, (origins.horizons[-1], *x.shape)),
                next_x=later and later(np.where(paths == used, origin[used], -1), seed),
                seed=seed,
            )
        )
    for draws in zip(*batches, strict=True):
        yield Draws(*np.hstack(draws)[:, : len(origin)]).restated(centre=0, factor=scale)


def _starts(origins: Origins) -> Iterator[PyTree]:
    """Yield the parameters and the carries of each origin's paths, by systematic resampling."""
    random = np.random.default_rng(origins.seed)
    first = 0
    for part in origins.densities:
        rows = origins.sources - first
        first += part.length
        n_inner = part.chunk.batch.inner
        carry, log_weights = jax.device_get(forward.particles_by_row(part.chunk))
        for origin in np.flatnonzero((rows >= 0) & (rows < part.length)):
            row = rows[origin]
            count = origins.paths[origin]
            cumulative = np.exp(log_weights[row]).cumsum()
            points = (np.arange(count) + random.random()) / count
            chosen = cumulative.searchsorted(points * cumulative[-1])
            inner = [random.integers(n_inner, size=count)] if n_inner else []
            yield part.position[chosen], [leaf[row, chosen, *inner] for leaf in carry]
