"""Latent paths as functions of a matrix of standard normal shocks, with a line for each row.

Each latent site takes its own columns of the matrix. A path with fewer values than there are rows
takes the last lines, and one with more takes lines from before the first row.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import tree_leaves
from numpyro.distributions import EulerMaruyama, GaussianRandomWalk, MaskedDistribution
from numpyro.primitives import Messenger

from smc_stack.aliases import Array, PyTree
from smc_stack.errors import InputError
from smc_stack.tracing.quantiles import Normals, from_normals
from smc_stack.tracing.sites import Site, unwrapped

MOST_COLUMNS = 128
STEP_FORM = """\
    def step(before, y_t):
        now = numpyro.sample({name!r}, ...)  # one value, given the carry `before`
        numpyro.sample("y", ..., obs=y_t)
        return now, None  # with any earlier values that the next row needs

    scan(step, first_carry, y)  # from numpyro.contrib.control_flow"""


class Paths(NamedTuple):
    """What must be known of a model's latent paths before they can be given their shocks."""

    extra: Mapping[str, int]
    """For each site that draws a path at once, how many more values it has than there are rows."""
    unused: Mapping[int, int]
    """For a path or a scan, by its order in the model, how many of its last values reach no row."""


@dataclass
class ShockColumns:
    """The columns of the matrix of shocks that one path, or all the sites of one scan, take."""

    extra: int
    """The number of lines that they have beyond one for each row."""
    start: int
    width: int = 0

    @property
    def stop(self) -> int:
        return self.start + self.width


@dataclass
class ShockSource:
    """The shocks of one run of a model, which are handed out to its latent sites in order."""

    matrix: Array
    rows: int
    paths: Paths
    taken: list[ShockColumns] = field(default_factory=list)

    def path(self, site: Site) -> tuple[Array, Array]:
        """Return the value of a site that draws a whole path, and the same with time first."""
        count = self.rows + self.paths.extra[site["name"]]
        lines = self._begin_columns(count)
        innermost = site["fn"]
        while hasattr(innermost, "base_dist"):
            innermost = innermost.base_dist
        is_markov = isinstance(innermost, GaussianRandomWalk | EulerMaruyama)
        if count in innermost.event_shape and not is_markov:
            raise InputError(
                f"{site['name']!r} gives all its rows one joint {type(innermost).__name__}, which "
                "does not say what each is, given those before. Draw one value in each step:\n"
                f"{STEP_FORM.format(name=site['name'])}"
            )

        def normals(shape: tuple[int, ...]) -> Array:
            others = [size for size in shape if size != count]
            return jnp.moveaxis(self._take_columns(lines, others), 0, shape.index(count))

        value = _value(site, normals)
        return value, self.used(jnp.moveaxis(value, value.shape.index(count), 0))

    def scan(self, arguments: tuple[Any, ...], given: Collection[str]) -> tuple[Any, ...]:
        """Return the arguments of NumPyro's `scan`, changed so that its step is handed shocks.

        The step also outputs its carry, beside its own output. `given` names the sites to which a
        handler outside the scan will give a value.
        """
        step, first, rows, length, reverse = arguments
        lines = self._begin_columns(len(tree_leaves(rows)[0]) if length is None else length)

        def with_shocks(carry: PyTree, row_and_line: tuple[PyTree, Array]) -> PyTree:
            row, line = row_and_line
            self.taken[-1].width = 0  # JAX may trace the step twice
            with _SupplyValues(lambda shape: self._take_columns(line, shape), given):
                carry, output = step(carry, row)
            return carry, (output, carry)

        return with_shocks, first, (rows, lines), length, reverse

    def used(self, values: Array) -> Array:
        """Return the values of the latest path or scan, less any last ones that reach no row."""
        unused = self.paths.unused.get(len(self.taken) - 1)
        return values[:-unused] if unused else values

    def _begin_columns(self, count: int) -> Array:
        """Begin the columns of another path or scan, and return its `count` lines of the matrix."""
        start = sum(columns.width for columns in self.taken)
        unused = self.paths.unused.get(len(self.taken), 0)
        used = count - unused
        self.taken.append(ShockColumns(extra=used - self.rows, start=start))
        lines = self.matrix[max(len(self.matrix) - used, 0) :]
        return jnp.pad(lines, ((used - len(lines), unused), (0, 0)))

    def _take_columns(self, lines: Array, shape: Collection[int]) -> Array:
        """Take the next columns of these lines, and give each line's numbers this shape."""
        columns = self.taken[-1]
        start = columns.stop
        columns.width += prod(shape)
        if columns.stop > MOST_COLUMNS:
            raise InputError(f"A model may draw at most {MOST_COLUMNS} latent values for each row.")
        return lines[..., start : columns.stop].reshape(*lines.shape[:-1], *shape)


@dataclass(eq=False)
class _SupplyValues(Messenger):
    """A NumPyro handler that computes the latent sites of one step from normal numbers."""

    normals: Normals
    given: Collection[str]

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["value"] is None and msg["name"] not in self.given:
            msg["value"] = _value(msg, self.normals)


def _value(site: Site, normals: Normals) -> Array:
    """Return a latent site's value from normal numbers, or say how to rewrite the site."""
    name = site["name"]
    fn = site["fn"]
    check_plain(site)
    try:
        return from_normals(fn, fn.shape(site["kwargs"]["sample_shape"]), normals)
    except NotImplementedError:
        fn = unwrapped(fn)
        why = "is discrete" if fn.support and fn.support.is_discrete else "has no quantile function"
        raise InputError(
            f"{name!r} is a latent state, and its {type(fn).__name__} {why}. Such a state must be "
            "drawn from a proper distribution in a scan over y itself. With any lags and counters "
            f"in the carry, this form is the same model:\n{STEP_FORM.format(name=name)}"
        ) from None


def check_plain(site: Site) -> None:
    """Raise `InputError` if a latent site is scaled or masked, since it cannot then be drawn."""
    if site["scale"] is not None or isinstance(site["fn"], MaskedDistribution):
        raise InputError(
            f"The latent site {site['name']!r} is scaled or masked. Sample it plainly."
        )
