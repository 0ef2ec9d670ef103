"""A latent random walk, sampled as one path, rewritten as a scan.

If the path's value at row t reaches row t alone, then running the model on a single row, with the
walk's current value in the path's place, gives that row's law. A scan that draws each increment
and makes that call is then the same model, and the fast road takes it.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from smc_stack.tracing import sites
from smc_stack.tracing.handler import WholeSeries
from smc_stack.tracing.rowwise import LONG, SHORT, keeps_rows_apart
from smc_stack.tracing.tracer import Fact, Tracer, derived_names, warn_of_unreported


def is_plain_walk(prior: Any, length: int) -> bool:
    return type(prior) is dist.GaussianRandomWalk and prior.shape() == (length,)


def as_scan(tracer: Tracer, walks: Collection[str]) -> Tracer | None:
    """None if a walk reaches other rows than its own, or rows are mixed in any other way."""
    graphs = []
    for length in (SHORT, LONG):
        paths = {name: tracer.shaped(length) for name in walks}
        normals = tracer.shaped(0)
        graph, shapes = tracer.trace(
            partial(_with_paths, tracer), length, paths=paths, normals=normals
        )
        graphs.append(graph)
    short, long = graphs

    def holds_row_by_row(*outputs: str) -> bool:
        part = long.only(*outputs)
        return part.sketch() == short.only(*outputs).sketch() and keeps_rows_apart(part)

    if not holds_row_by_row("densities", "of_the_prior"):
        return None
    unreported = [name for name in derived_names(shapes) if not holds_row_by_row(f"derived:{name}")]
    warn_of_unreported(unreported)
    model = partial(_scanned, tracer.model, walks, shapes["by_row"].value, unreported)
    return replace(tracer, model=model)


def _with_paths(
    tracer: Tracer, all_y: Any, all_x: Any, key: Any, paths: Mapping[str, Any], normals: Any
) -> dict[str, Any]:
    run = WholeSeries(None, key, normals)
    with run, _Paths(paths, {}) as given:
        tracer.call(Messenger(), all_y, all_x)
    densities = {site["name"]: sites.log_probs(site) for site in run.observed}
    named = {**densities, **run.derived}
    return {
        "densities": densities,
        "of_the_prior": [run.log_prior, run.prior_tilt, *given.scales.values()],
        **{f"derived:{name}": value for name, value in run.derived.items()},
        "by_row": Fact({name for name, value in named.items() if len(all_y) in jnp.shape(value)}),
    }


class _Paths(Messenger):
    """Gives the walks and any known parameters their values, and hides the sites named `hidden`."""

    def __init__(
        self, paths: Mapping[str, Any], known: Mapping[str, Any], hides: Any = lambda name: False
    ) -> None:
        super().__init__()
        self.values, self.hides = {**paths, **known}, hides
        self.walks = paths.keys()
        self.scales: dict[str, Any] = {}
        self.parameters: dict[str, Any] = {}

    def __enter__(self) -> "_Paths":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] not in ("sample", "deterministic"):
            return
        if msg["name"] in self.walks:
            self.scales[msg["name"]] = msg["fn"].scale
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
        msg["stop"] = msg["name"] in self.values or self.hides(msg["name"])

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and msg["name"] not in self.walks:
            self.parameters[msg["name"]] = msg["value"]


def _scanned(
    model: Any,
    walks: Collection[str],
    by_row: Collection[str],
    unreported: Collection[str],
    *data: Any,
) -> None:
    starts = {name: jnp.zeros(1) for name in walks}
    with _Paths(starts, {}, hides=lambda name: name in by_row or name in unreported) as first:
        model(*(column[:1] for column in data))

    def step(before: dict[str, Any], row: tuple[Any, ...]) -> tuple[dict[str, Any], None]:
        now = {n: numpyro.sample(n, dist.Normal(before[n], first.scales[n])) for n in walks}
        paths = {name: value[None] for name, value in now.items()}
        with _Paths(
            paths, first.parameters, hides=lambda name: name not in by_row or name in unreported
        ):
            model(*(value[None] for value in row))
        return now, None

    scan(step, dict.fromkeys(walks, 0.0), data)
