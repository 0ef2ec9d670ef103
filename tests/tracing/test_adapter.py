"""Tests of the models that the adapter accepts, against NumPyro, and of those it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from har import har
from helpers import alone, draws, evidence, runner_and_state, traced
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger
from scipy import stats

import smc_stack as ss

Y = np.random.default_rng(0).normal(size=40)


def observe(distribution):
    return lambda carry, y_t: (carry, numpyro.sample("y", distribution, obs=y_t))


def test_scan_sends_the_message_that_the_adapter_reads():
    seen = []

    class Listener(Messenger):
        def process_message(self, msg):
            seen.append(msg)

    step, rows = observe(dist.Normal()), jnp.zeros(3)
    with Listener():
        scan(step, 1.0, rows)
    assert (seen[0]["type"], seen[0]["fn"].__name__) == ("control_flow", "scan_wrapper")
    assert seen[0]["args"] == (step, 1.0, rows, None, False)
    assert seen[0]["kwargs"]["substitute_stack"] == [] and seen[1]["_control_flow_done"]


def everything(y, x):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    top = numpyro.sample("top", dist.HalfNormal(2.0))
    with numpyro.plate("inputs", 2):
        slopes = numpyro.sample("slopes", dist.Uniform(-top, top))
    root = numpyro.sample("root", dist.LKJCholesky(2))
    numpyro.factor("outside", -0.1 * top)

    def step(carry, row):
        y_t, drift = row
        scale = shares @ carry["sizes"] + root[1, 1]
        y_t = numpyro.sample("y", dist.Laplace(drift, scale), obs=y_t)
        numpyro.factor("inside", -0.01 * scale)
        return {"sizes": jnp.append(jnp.abs(y_t), carry["sizes"][:2])}, scale

    _, scales = scan(step, {"sizes": jnp.ones(3)}, (y, x @ slopes))
    numpyro.deterministic("whole_path", scales)
    numpyro.deterministic("twice", 2 * top)


@pytest.mark.thorough
def test_the_target_is_numpyros_own_density():
    x = np.random.default_rng(1).normal(size=(40, 2))
    with pytest.warns(ss.StackWarning, match="'whole_path' are left out of the tables"):
        stack = alone(ss.SMC(everything, known_ahead=True, precision="float64"), Y, x)
    population = runner_and_state(stack)[1].chains[0].population
    for position, ours in list(
        zip(population.position, np.asarray(population.log_past), strict=True)
    )[:2]:
        free = dict(
            zip(["shares", "top", "slopes", "root"], np.split(position, [2, 3, 5]), strict=True)
        )
        with jax.enable_x64(True):
            theirs = -float(
                potential_energy(everything, (Y, x), {}, {**free, "top": free["top"][0]})
            )
        assert ours == pytest.approx(theirs, abs=1e-8)
    posterior = draws(stack)
    assert set(posterior) == {"shares", "top", "slopes", "root", "twice"}
    np.testing.assert_allclose(posterior["twice"], 2 * posterior["top"])


def test_a_factor_on_the_prior_tilts_the_posterior_and_the_evidence():
    def tilted(y):
        mu = numpyro.sample("mu", dist.Normal(0.0, 1.0))
        numpyro.factor("more", dist.Normal(mu, 0.1).log_prob(2.0))
        scan(observe(dist.Normal(mu, 1.0)), None, y)

    stack = alone(ss.SMC(tilted), Y[:3], warmup=0)
    exact = stats.multivariate_normal.logpdf([2.0, *Y[:3]], cov=1 + np.diag([0.01, 1, 1, 1]))
    assert evidence(stack) == pytest.approx(exact, abs=0.3)
    assert draws(stack)["mu"].mean() == pytest.approx((200 + Y[:3].sum()) / 104, abs=0.02)


@pytest.mark.thorough
def test_deterministic_sites_are_recorded(returns):
    stack = alone(ss.SMC(har, scale="auto"), returns[:120])
    scale = stack.states("it")["scale"]
    assert scale.index.equals(returns.index[30:120])
    assert (scale["q05"] < scale["q95"]).all()
    assert {"shares[3]", "persistence"} < set(stack.parameters("it").columns.unique(0))
    assert "divided by" in stack.parameters("it").attrs["describes"]


@pytest.mark.thorough
def test_counts_are_forecast_as_counts():
    def counts(y):
        scan(observe(dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 0.5)))), None, y)

    y = np.random.default_rng(0).poisson(6, 50)
    forecast = alone(ss.SMC(counts), y).predict()
    exact = stats.nbinom(2 + y.sum(), 50.5 / 51.5)
    assert forecast.quantile([0.05, 0.5, 0.9]).tolist() == exact.ppf([0.05, 0.5, 0.9]).tolist()
    assert forecast.cdf(6) == pytest.approx(exact.cdf(6), abs=0.01)


def sigma():
    return numpyro.sample("sigma", dist.HalfNormal(1.0))


def no_observation(y):
    scan(lambda c, y_t: (numpyro.sample("h", dist.Normal(c, 1.0)), None), 0.0, y)


def first_variance_from_last(y):
    scan(lambda v, y_t: (v, numpyro.sample("y", dist.Normal(0.0, v), obs=y_t)), y[-1] ** 2, y)


def prior_from_all(y):
    scan(observe(dist.Normal(0.0, numpyro.sample("s", dist.HalfNormal(y @ y)))), None, y)


def closes_over_y(y):
    scan(observe(dist.Normal(jnp.mean(y * sigma()))), None, y)


def standardises(y):
    scan(observe(dist.Normal(0.0, sigma())), None, y / y.std())


def rescales(y):
    scan(observe(dist.Normal(0.0, sigma())), None, 100 * y)


def peeks_at_the_next(y):
    def step(_, row):
        return None, numpyro.sample("y", dist.Normal(row[1], 1.0), obs=row[0])

    scan(step, None, (y, jnp.roll(y, -1)))


def clips(y):
    scan(observe(dist.Normal(0.0, sigma())), None, jnp.clip(y, -2, 2))


def sees_its_outcome(y):
    scan(lambda c, y_t: (c, numpyro.sample("y", dist.Normal(0, 1 + y_t**2), obs=y_t)), None, y)


def uses_the_length(y):
    scan(observe(dist.Normal(0.0, sigma() / len(y))), None, y)


def backwards(y):
    scan(lambda c, y_t: (numpyro.sample("y", dist.Normal(c), obs=y_t), None), 0.0, y, reverse=True)


def python_loop(y):
    for t in range(len(y)):
        numpyro.sample(f"y{t}", dist.Normal(), obs=y[t])


def pair(y):
    numpyro.sample("y", dist.Normal(jnp.zeros(2)).to_event(1), obs=jnp.stack([y, y], 1))


def with_param(y):
    scan(observe(dist.Normal(numpyro.param("mu", 0.0))), None, y)


def fixed_length(y):
    scan(observe(dist.Normal()), None, y, length=10)


def total_as_factor(y):
    numpyro.sample("y", dist.Normal(), obs=y)
    numpyro.factor("total", -sigma() * jnp.sum(y**2))


class Chained(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(jnp.diff(jnp.atleast_1d(value), prepend=0.0)).reshape(value.shape)


def ties_rows(y):
    numpyro.sample("y", Chained(0.0, sigma()), obs=y)


def discrete_parameter(y):
    scan(observe(dist.Normal(numpyro.sample("k", dist.Bernoulli(0.5)))), None, y)


def improper(y):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    scan(observe(dist.Normal(numpyro.sample("flat", flat))), None, y)


def growing(y):
    scan(
        lambda c, y_t: (jnp.append(c, numpyro.sample("y", dist.Normal(), obs=y_t)), None),
        jnp.ones(1),
        y,
    )


def typo(y):
    scan(observe(dist.Normal(0.0, sigma().sqrt_of)), None, y)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (no_observation, "No site observes the data"),
        (first_variance_from_last, "looks ahead.*at row 1 "),
        (prior_from_all, "prior of 's' is computed from the data"),
        (closes_over_y, "looks ahead.*at row 1 "),
        (standardises, "'y' observes a function of y"),
        (rescales, "'y' observes a function of y"),
        (clips, "observes a function of y"),
        (peeks_at_the_next, "looks ahead"),
        (sees_its_outcome, "looks ahead"),
        (uses_the_length, "depend on the number of rows"),
        (backwards, "looks ahead"),
        (python_loop, "a new site for each row"),
        (pair, "several numbers on each row"),
        (with_param, "'mu' is a numpyro.param"),
        (fixed_length, "length=10"),
        (total_as_factor, "looks ahead: a factor"),
        (ties_rows, "ties the rows together"),
        (discrete_parameter, "'k' is a discrete parameter"),
        (improper, "'flat' is improper"),
        (growing, "carry changes shape"),
        (typo, r"AttributeError(.|\n)*test_adapter.py, line \d+: .*sqrt_of"),
    ],
)
def test_what_cannot_be_filtered_is_refused_before_any_forecast(model, message):
    with pytest.raises(ss.InputError, match=message):
        alone(ss.SMC(model, particles=20), Y[:30])


def test_rows_made_from_their_own_data_keep_stepwise_mode():
    programs = traced(everything, (2,))
    assert (programs.series, programs.sites.unreported) == (None, ("whole_path",))


@pytest.mark.thorough
def test_check_model_lists_sites_and_judges_scale(returns):
    found = ss.check_model(ss.models.stochastic_volatility(), returns)
    assert (list(found.parameters), list(found.latent)) == (
        ["mu", "level", "beta", "sigma"],
        ["log_variance"],
    )
    assert found.scale_ratio[0] < 1 < found.scale_ratio[2]
    assert "far from the data's scale" in repr(ss.check_model(har, returns))


def test_a_python_if_on_the_data_is_refused_with_its_cure():
    def model(y):
        def step(size, y_t):
            numpyro.sample("y", dist.Normal(0.0, size), obs=y_t)
            return size + (0.1 if y_t < 0 else 0.0), None

        scan(step, 1.0, y)

    with pytest.raises(ss.InputError, match=r"Write jnp\.where"):
        alone(ss.SMC(model), ss.sp500()[:40])
