"""A first look at a whole-series model: two traces of a prior draw, at different lengths of data.

They show what grows with the data, and so which sites are latent paths.
"""

import re
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from smc_stack.aliases import Array, PyTree
from smc_stack.errors import InputError
from smc_stack.predictive.moments import is_discrete
from smc_stack.tracing import probes
from smc_stack.tracing.graph import Fact, Graph
from smc_stack.tracing.handler import SeriesHandler
from smc_stack.tracing.latent import MOST_COLUMNS, STEP_FORM, Paths, ShockSource
from smc_stack.tracing.probes import evaluator, graphs_differ
from smc_stack.tracing.programs import NORMALS
from smc_stack.tracing.sites import is_factor, log_probs
from smc_stack.tracing.tracer import ModelCodeError, Tracer

CAPACITIES = (256, 1024, 2048, 4096, 8192)  # the first of these that the model's lags fit in


class Survey(NamedTuple):
    """Two traces of a model, with the outputs of `_prior_outputs`."""

    tracer: Tracer
    length: int
    paths: Paths
    graph: Graph
    """The trace on `length` rows."""
    longer: Graph

    @property
    def shapes(self) -> dict[str, PyTree]:
        return self.graph.output_shapes

    @property
    def observed(self) -> list[str]:
        """The names of the observed sites, factors included."""
        return self.graph.fact("observed")

    def reading_y(self, kind: str) -> list[str]:
        """Return the observed sites whose "value", or whose "density", is computed from y."""
        return [name for name in self.observed if "all_y" in self.graph.sources(f"{kind}:{name}")]

    def grows(self, output: str) -> bool:
        """Return whether an output's shape changes with the length of the data."""
        return self.shapes[output].shape != self.longer.output_shapes[output].shape

    def changes_with_length(self, output: str) -> bool:
        """Return whether the value of an output of fixed shape, which reads no data, does so."""
        return graphs_differ(self.graph, self.longer, output)


def survey_of(tracer: Tracer) -> Survey:
    """Trace a model at two lengths of data, starting from the shortest that holds its lags."""
    for length in CAPACITIES:
        try:
            paths = _find_paths(tracer, length)
            survey = _trace_twice(tracer, length, paths)
        except ModelCodeError as error:
            crash = error  # the longest is the least like any number of the user's own
            continue
        holds_lags = all(survey.shapes[f"value:{name}"].size for name in survey.observed)
        if holds_lags or length == CAPACITIES[-1]:
            unused = _unused_values(survey.graph)
            return _trace_twice(tracer, length, paths._replace(unused=unused)) if unused else survey
    raise crash


def _lengths(length: int) -> tuple[int, int]:
    """Return the two lengths of data at which a model is traced."""
    return length, 2 * length + 3


def _trace_twice(tracer: Tracer, length: int, paths: Paths) -> Survey:
    """Trace a prior draw at two lengths, with more shocks than any model can take."""
    outputs = partial(_prior_outputs, tracer, paths)
    graphs = (
        tracer.trace(
            outputs,
            rows,
            normals=tracer.shaped(NORMALS),
            shocks=tracer.shaped(2 * rows, MOST_COLUMNS),
        )
        for rows in _lengths(length)
    )
    return Survey(tracer, length, paths, *graphs)


def _prior_outputs(
    tracer: Tracer,
    paths: Paths,
    *,
    all_y: Array,
    all_x: Array,
    key: Array,
    normals: Array,
    shocks: Array,
) -> dict[str, PyTree]:
    """Run the whole model on a prior draw, and return every site's value and density."""
    source = ShockSource(shocks, len(all_y), paths)
    run = tracer.call(SeriesHandler(None, key, normals, shocks=source), all_y, all_x)
    observed = run.observed.items()
    factors = {name for name, site in observed if is_factor(site)}
    densities = {f"density:{name}": log_probs(site) for name, site in observed}
    outputs = {
        **tracer.prior_outputs(run),
        "prior_tilt": tracer.real(run.prior_tilt),
        "observed": Fact(list(run.observed)),
        "factors": Fact(factors),
        "discrete": Fact({name for name, site in observed if is_discrete(site["fn"])}),
        "shock_columns": Fact(source.taken),
        "densities": densities,
        **densities,
    }
    for name, unconstrained in zip(run.parameters, run.unconstrained, strict=True):
        outputs[f"site:{name}"] = unconstrained, run.parameters[name]
    for name, site in observed:
        outputs[f"value:{name}"] = tracer.real(0.0 if name in factors else site["value"])
    for name, value in run.derived.items():
        outputs[f"derived:{name}"] = jnp.asarray(value)
    return outputs


def _find_paths(tracer: Tracer, length: int) -> Paths:
    """Find the sites that draw a latent path at once, by how their shapes grow with the data."""

    def outputs(all_y: Array, all_x: Array, key: Array) -> dict[str, PyTree]:
        run = tracer.call(SeriesHandler(None, key), all_y, all_x)
        names = list(run.observed), list(run.parameters)
        return {"names": Fact(names), "drawn": run.parameters, "scanned": run.latent}

    lengths = _lengths(length)
    short, long = (tracer.trace(outputs, rows) for rows in lengths)
    for few, many in zip(short.fact("names"), long.fact("names"), strict=True):
        if len(many) > len(few):
            raise InputError(
                f"The model makes a new site for each row ({re.sub('[0-9]+', '<t>', many[-1])}), "
                "so it would be another program for every length. The same model has the loop's "
                "body as the step of a scan, with one name for each site:\n"
                f"{STEP_FORM.format(name='state')}"
            )
    extra = {}
    for kind in ("drawn", "scanned"):
        for name, like in short.output_shapes[kind].items():
            sizes = zip(like.shape, long.output_shapes[kind].get(name, like).shape, strict=False)
            # For each axis that grows, its size less the number of rows, in both traces.
            surplus = [np.subtract((few, many), lengths) for few, many in sizes if few != many]
            is_path = len(surplus) == 1 and np.ptp(surplus) == 0
            if is_path and kind == "drawn":
                extra[name] = int(surplus[0][0])
            elif not is_path and (surplus or (kind == "scanned" and like.size)):
                raise InputError(
                    f"The latent site {name!r} does not have one value for each row. Sample a "
                    "fixed number of values as one vector, outside any scan or cond. A value that "
                    "lasts several rows can be drawn on each, and kept by jnp.where:\n"
                    f"{STEP_FORM.format(name=name)}"
                )
    return Paths(extra, unused={})


def _unused_values(graph: Graph) -> dict[int, int]:
    """Count the last values that reach no row, in each path or scan longer than the data."""
    unused = {}
    for order, columns in enumerate(graph.fact("shock_columns")):
        if columns.extra > 0 and columns.width:
            densities = evaluator(graph, "densities")
            shocks = np.full(graph.input_shapes["shocks"].shape, 0.01)
            before = densities(shocks=shocks)
            for count in range(1, columns.extra + 1):
                shocks[-count, columns.start : columns.stop] = 1.0
                if not probes.same(before, densities(shocks=shocks)):
                    break
                unused[order] = count
    return unused
