"""Benchmarks of the filter against arch, a bare loop and the package `particles`."""

import statistics
import subprocess
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import HEADLINES, arch_daily, refit_arch, seconds, show
from jax.scipy.special import gammaln
from numpyro.contrib.control_flow import scan as numpyro_scan

import smc_stack as ss
from smc_stack.compute import compiled
from smc_stack.stack.core import data_of


def one_filter(options: Namespace) -> None:
    experts, returns = {"gjr": ss.SMC(ss.models.gjr_garch(innovations="t"))}, ss.sp500()
    seeds = iter(range(100))

    def run() -> None:
        ss.Stack(experts, "equal", seed=next(seeds)).update(returns)

    first = seconds(run)
    took, daily = seconds(run, 15), arch_daily()
    show("arch refitted every 20 days", seconds(lambda: refit_arch(20)), "s")
    show("compiling the GJR-t filter", first - took, "s")
    show("GJR-t filter, 1,257 days", took, "s")
    show("A over the filter", daily / took, "x")


@compiled
def _bare(parameters: Any, y: Any) -> Any:
    mu, omega, alpha, gamma, beta, nu = parameters

    def step(state: Any, y_t: Any) -> Any:
        (variance, total), square = state, (y_t - mu) ** 2
        total -= jnp.log(variance) + (nu + 1) * jnp.log(1 + square / (variance * (nu - 2)))
        return (omega + (alpha + gamma * (y_t < mu)) * square + beta * variance, total), None

    total = jax.lax.scan(step, (jnp.ones_like(mu), jnp.zeros_like(mu)), y)[0][1]
    return total / 2 + len(y) * (gammaln(nu / 2 + 0.5) - gammaln(nu / 2) - jnp.log(nu - 2) / 2)


def replay(options: Namespace) -> None:
    stack = ss.Stack({"gjr": ss.SMC(ss.models.gjr_garch(innovations="t"))}, "equal")
    stack.update(np.tile(ss.sp500(), 3))
    state = data_of(stack).expert_states[0].model
    particle_filter, chain = state.particle_filter, state.chains[0]
    typical = np.array([0.05, 0.04, 0.02, 0.3, 0.8, 5.0], np.float32)[:, None].repeat(1000, 1)
    y = chain.y.astype(np.float32)
    calls = [
        lambda: particle_filter.evaluate(chain, chain.population.position),
        lambda: np.asarray(_bare(typical, y)),
    ]
    ours, bare = np.median([[seconds(call) for call in calls] for _ in range(41)], axis=0)
    show("replay, per particle and step", 1e6 * ours / len(y), "ns")
    show("replay over a bare hand-written loop", ours / bare, "x")


def _garch_variances(y: Any, scan: Any, observe: Any) -> Any:
    omega = numpyro.sample("omega", dist.LogNormal(-3.0, 1.0))
    alpha = numpyro.sample("alpha", dist.Beta(2.0, 10.0))
    beta = numpyro.sample("beta", dist.Uniform(0.0, 1.0 - alpha))

    def step(variance: Any, y_t: Any) -> Any:
        observe(variance, y_t)
        return omega + alpha * y_t**2 + beta * variance, variance

    return scan(step, 1.0, y)[1]


def _observe(variance: Any, y: Any) -> None:
    numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variance)), obs=y)


def _garch_by_steps(y: Any) -> None:
    _garch_variances(y, numpyro_scan, _observe)


def _garch_at_once(y: Any) -> None:
    _observe(_garch_variances(y, jax.lax.scan, lambda *_: None), y)


def modes(options: Namespace) -> None:
    returns = ss.sp500()
    experts = [ss.SMC(model, scale=0.01) for model in (_garch_by_steps, _garch_at_once)]

    def run(expert: ss.SMC, seed: int) -> float:
        return seconds(lambda: ss.Stack({"garch": expert}, "equal", seed=seed).update(returns))

    first, *later = ([run(expert, seed) for expert in experts] for seed in range(10))
    stepwise, whole = np.median(later, axis=0)
    show("GARCH in whole-series mode, 1,257 days", whole, "s")
    show("  compiling it", first[1] - whole, "s")
    show("  over stepwise mode", whole / stepwise, "x")


def tables(options: Namespace) -> None:
    experts, returns, times = ss.Stack().experts, ss.sp500(), []
    for _ in range(4):
        stack = ss.Stack(experts, market=True)
        times.append(
            [
                seconds(lambda s=stack: s.update(returns)),
                seconds(lambda s=stack: s.history.forecasts),
            ]
        )
    filtering, tabulating = np.median(times[1:], axis=0)
    show("default bank, filtering 1,257 days", filtering, "s")
    show("its forecast table, over the filtering", tabulating / filtering, "x")


def live_step(options: Namespace) -> None:
    returns, stack = ss.sp500(), ss.Stack()
    stack.update(returns[:-300])
    rows = [returns[day : day + 1] for day in range(len(returns) - 300, len(returns))]
    steps = [seconds(lambda row=row: stack.update(row)) for row in rows[:200]]
    read = [
        seconds(lambda row=row: (stack.update(row), stack.predict().quantile(0.01)))
        for row in rows[200:]
    ]
    show("one more observation, default bank, median", 1e3 * statistics.median(steps), "ms")
    show("  mean, with rejuvenations and deferred tables", 1e3 * statistics.mean(steps[64:]), "ms")
    show("  median, with the next 1% quantile", 1e3 * statistics.median(read), "ms")
    refit = arch_daily() / 1007
    HEADLINES["One more day, inside Python"] = statistics.median(read), refit
    show("the first median over one arch refit", statistics.median(steps) / refit, "x")
    show("the last median over one arch refit", statistics.median(read) / refit, "x")


def _walk(y: Any) -> None:
    drift, noise = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("drift", "noise"))
    level = numpyro.sample("level", dist.GaussianRandomWalk(drift, len(y)))
    numpyro.sample("y", dist.Normal(level, noise), obs=y)


def _walk_by_kalman_filter(y: Any) -> None:
    drift, noise = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("drift", "noise"))

    def step(state: Any, y_t: Any) -> Any:
        mean, variance = state[0], state[1] + drift**2
        y_t = numpyro.sample("y", dist.Normal(mean, jnp.sqrt(variance + noise**2)), obs=y_t)
        gain = variance / (variance + noise**2)
        return (mean + gain * (y_t - mean), gain * noise**2), None

    numpyro_scan(step, (0.0, 0.0), y)


def _warm_runs(expert: ss.SMC, y: Any) -> tuple[float, list[float], ss.Stack]:
    """The median seconds after a run that compiles, and the mean log scores of four seeds."""
    stacks = [ss.Stack({"it": expert}, "equal", seed=seed) for seed in range(4)]
    times = [seconds(lambda stack=stack: stack.update(y)) for stack in stacks]
    scores = [stack.history.log_scores["it"].mean() for stack in stacks]
    return statistics.median(times[1:]), scores, stacks[0]


def paths(options: Namespace) -> None:
    model, times = ss.models.stochastic_volatility(leverage=True), []
    for name, inner in {"Hamiltonian moves": None, "SMC²": 64}.items():
        took, scores, stack = _warm_runs(ss.SMC(model, inner_particles=inner), ss.sp500())
        times.append(took)
        show(f"stochastic volatility with leverage, 1,257 days, {name}", took, "s")
        show("  mean log score", statistics.mean(scores))
        show("  smoothed states", seconds(lambda s=stack: s.states("it", smoothed=True), 2), "s")
    show("the first over the second", times[0] / times[1], "x")
    random = np.random.default_rng(0)
    y = 0.2 * random.normal(size=300).cumsum() + 0.5 * random.normal(size=300)
    walk, scores, stack = _warm_runs(ss.SMC(_walk), y)
    exact = _warm_runs(ss.SMC(_walk_by_kalman_filter), y)[0]
    show("a local level of 300 rows, as a latent path", walk, "s")
    show("  over the same with a Kalman filter as its step", walk / exact, "x")
    show("  standard deviation of its total log score", len(stack.history) * np.std(scores, ddof=1))


def latent(options: Namespace) -> None:
    y, outer, inner = 100 * ss.sp500()[:200], 100, 100
    model = ss.models.stochastic_volatility(leverage=True, mean="zero")
    experts = {"sv": ss.SMC(model, particles=outer, inner_particles=inner, scale=1.0)}
    first, took = (seconds(lambda: ss.Stack(experts, "equal").update(y)) for _ in range(2))
    show("SMC², 100 x 100 particles, 200 days, 5 moves", took, "s")
    show("  with compiling", first, "s")
    if not options.particles_python:
        print("  no peer: give --particles-python, as `make bench` does")
        return
    peer = [
        options.particles_python,
        str(Path(__file__).with_name("particles_peer.py")),
        str(outer),
        str(inner),
    ]
    theirs = subprocess.run(
        peer, input=" ".join(map(str, y)), capture_output=True, text=True, check=True
    )
    show("`particles` over ours", float(theirs.stdout) / took, "x")
