"""Tests of the built-in models against arch and against recursions written out by hand."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from arch import univariate as arch
from helpers import alone, draws
from numpyro import handlers
from scipy import integrate, signal, stats

import smc_stack as ss
from smc_stack.models.distributions import GED, AsymmetricT, SkewT, UnitT

Y = np.random.default_rng(0).standard_t(6, 80)
DISTRIBUTIONS = {
    "normal": (arch.Normal(), {}),
    "t": (arch.StudentsT(), {"nu": 5.0}),
    "skew_t": (arch.SkewStudent(), {"nu": 5.0, "skew": -0.3}),
    "ged": (arch.GeneralizedError(), {"nu": 1.3}),
}
PROCESSES = {
    "garch": (ss.models.garch, {}, arch.GARCH(), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}),
    "arch": (ss.models.garch, {"q": 0}, arch.ARCH(), {"omega": 0.5, "alpha": 0.3}),
    "garch23": (
        ss.models.garch,
        {"p": 2, "q": 3},
        arch.GARCH(2, 0, 3),
        {"omega": 0.1, "alpha": 0.1, "alpha2": 0.05, "beta": 0.4, "beta2": 0.2, "beta3": 0.1},
    ),
    "gjr": (
        ss.models.gjr_garch,
        {},
        arch.GARCH(o=1),
        {"omega": 0.1, "alpha": 0.03, "gamma": 0.2, "beta": 0.7},
    ),
    "egarch": (
        ss.models.egarch,
        {},
        arch.EGARCH(o=1),
        {"omega": 0.02, "alpha": 0.2, "gamma": -0.1, "beta": 0.9},
    ),
    "egarch21": (
        ss.models.egarch,
        {"p": 2},
        arch.EGARCH(2, 2, 1),
        {"omega": 0.02, "alpha": 0.2, "alpha2": -0.1, "gamma": -0.1, "gamma2": 0.05, "beta": 0.9},
    ),
    "aparch": (
        ss.models.aparch,
        {},
        arch.APARCH(),
        {"omega": 0.1, "alpha": 0.1, "gamma": 0.4, "beta": 0.8, "delta": 1.4},
    ),
    "harch": (
        ss.models.harch,
        {},
        arch.HARCH([1, 5, 22]),
        {"omega": 0.2, "alpha": 0.1, "alpha2": 0.3, "alpha3": 0.4},
    ),
    "ewma": (ss.models.ewma, {"mean": "constant"}, arch.EWMAVariance(None), {"decay": 0.9}),
}


def observed_site(model, values, *data):
    with jax.enable_x64(True):
        site = handlers.trace(handlers.substitute(model, values)).get_trace(*data)["y"]
        return np.asarray(site["fn"].log_prob(site["value"])), np.asarray(site["fn"].variance)


@pytest.mark.parametrize(
    ("process", "innovations"),
    [(p, "normal") for p in PROCESSES]
    + [(p, "t") for p in ("garch", "gjr", "egarch")]
    + [("gjr", "skew_t"), ("gjr", "ged")],
)
def test_likelihood_equals_archs(process, innovations):
    factory, settings, theirs, values = PROCESSES[process]
    distribution, shapes = DISTRIBUTIONS[innovations]
    ours, _ = observed_site(
        factory(innovations=innovations, **settings), {"mu": 0.1, **values, **shapes}, Y
    )
    variance, bounds = np.zeros(len(Y)), np.tile([1e-9, 1e9], (len(Y), 1))
    backcast = 0.0 if "egarch" in process else 1.0
    theirs.compute_variance(np.array([*values.values()]), Y - 0.1, variance, backcast, bounds)
    expected = distribution.loglikelihood(
        np.array([*shapes.values()]), Y - 0.1, variance, individual=True
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-9)


@pytest.mark.parametrize("factory", [ss.models.score_driven, ss.models.component_egarch])
def test_two_component_recursions(factory):
    slow, fast = (0.03, -0.02, 0.99), (0.08, -0.1, 0.7)
    values = {"mu": 0.05, "phi": 0.2, "nu": 6.0, "level": 0.3}
    for suffix, part in {"slow": slow, "fast": fast}.items():
        values |= {
            f"{name}_{suffix}": v for name, v in zip(("alpha", "gamma", "beta"), part, strict=True)
        }
    alpha, gamma, beta = np.transpose([slow, fast])
    parts, previous, expected = np.zeros(2), 0.0, []
    for y in Y:
        mean, sigma = 0.05 + 0.2 * previous, np.exp((0.3 + parts.sum()) / 2)
        expected.append(stats.t.logpdf(y, 6, mean, sigma * np.sqrt(4 / 6)))
        z = (y - mean) / sigma
        u = 7 * z**2 / (4 + z**2)
        size, sign = (
            (u - 1, np.sign(z) * u) if factory is ss.models.score_driven else (abs(z) - 0.75, z)
        )
        parts, previous = beta * parts + alpha * size + gamma * sign, y
    np.testing.assert_allclose(
        observed_site(factory(innovations="t", mean="ar1"), values, Y)[0], expected
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("alpha", "d", "beta"), [(0.2, 0.4, 0.5), (0.05, 0.15, 0.1), (0.05, 0.85, 0.8)]
)
def test_figarch_is_close_to_archs_thousand_lags(returns, alpha, d, beta):
    y = np.tile(returns / returns.std(), 2)
    values = {"omega": 0.05, "alpha": alpha, "d": d, "beta": beta}
    ours, _ = observed_site(ss.models.figarch(mean="zero"), values, y)
    variance, bounds = np.zeros(len(y)), np.tile([1e-9, 1e9], (len(y), 1))
    arch.FIGARCH().compute_variance(np.array([*values.values()]), y, variance, 1.0, bounds)
    assert np.abs(ours - stats.norm.logpdf(y, 0, np.sqrt(variance))).mean() < 1e-3


@pytest.mark.parametrize(("premium", "form"), [("volatility", "vol"), ("variance", "var")])
def test_a_premium_for_risk_equals_archs(premium, form):
    values = {
        "mu": 0.1,
        "phi": 0.2,
        "phi2": -0.1,
        "kappa": 0.3,
        "omega": 0.1,
        "alpha": 0.1,
        "beta": 0.5,
    }
    ours, variance = observed_site(ss.models.garch(mean=f"ar2+{premium}"), values, Y)
    theirs = arch.ARCHInMean(Y, lags=2, volatility=arch.GARCH(), form=form, rescale=False)
    fixed = theirs.fix(list(values.values()))
    expected = stats.norm.logpdf(fixed.resid, 0, fixed.conditional_volatility)
    np.testing.assert_allclose(ours[50:], expected[50:], atol=1e-6)  # the two start differently
    assert np.ptp(variance) > 0.1


def test_an_arma_mean_equals_a_linear_filter():
    values = {"mu": 0.1, "phi": 0.5, "theta": -0.3, "theta2": 0.1, "omega": 1.0, "alpha": 0.0}
    ours, _ = observed_site(ss.models.garch(mean="arma12", q=0), values, Y)
    residuals = signal.lfilter([1], [1, -0.3, 0.1], signal.lfilter([1, -0.5], [1], Y) - 0.1)
    np.testing.assert_allclose(ours, stats.norm.logpdf(residuals))


def test_equal_tails_make_hansens_skewed_t():
    ours = AsymmetricT(0.0, 1.0, 5.0, -0.3, 5.0).log_prob(Y)
    expected = arch.SkewStudent().loglikelihood([5.0, -0.3], Y, np.ones(len(Y)), individual=True)
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_covariates_enter_the_variance():
    x = np.random.default_rng(1).uniform(size=(len(Y), 2))
    values = {"omega": 0.1, "alpha": 0.1, "beta": 0.5, "delta": 0.3, "delta2": 0.2}
    _, variance = observed_site(ss.models.garch_x(mean="zero"), values, Y, x)
    np.testing.assert_allclose(
        variance[1:], 0.1 + 0.1 * Y[:-1] ** 2 + 0.5 * variance[:-1] + x[1:] ** 2 @ [0.3, 0.2]
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "distribution",
    [
        UnitT(1.0, 2.0, 5.0),
        SkewT(1.0, 2.0, 5.0, -0.4),
        GED(1.0, 2.0, 1.2),
        AsymmetricT(1.0, 2.0, 4.0, -0.3, 12.0),
    ],
)
def test_innovations_have_their_stated_moments_and_draws(distribution):
    grid = 1 + np.sinh(np.linspace(-8, 8, 20_001))
    density = np.exp(np.asarray(distribution.log_prob(grid), float))
    moments = [integrate.trapezoid(density * (grid - 1) ** k, grid) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 4], atol=2e-3)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    sample = np.asarray(distribution.sample(jax.random.key(0), (20_000,)))
    assert stats.kstest(sample, lambda v: np.interp(v, grid, cdf)).pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "floor"),
    [
        (ss.models.garch(), 3.54),
        (ss.models.gjr_garch(), 3.555),
        (ss.models.egarch(), 3.565),
        (ss.models.garch(innovations="t"), 3.595),
    ],
    ids=repr,
)
def test_scores_on_the_sp500(returns, model, floor):
    assert alone(ss.SMC(model), returns).history.log_scores["it"][-1007:].mean() >= floor


def test_the_default_bank_beats_arch_on_the_sp500(returns):
    assert ss.Stack().update(returns).log_scores["stack"][-1007:].mean() >= 3.625


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "process"),
    [(ss.models.garch(), "garch"), (ss.models.egarch(), "egarch"), (ss.models.aparch(), "aparch")],
    ids=repr,
)
def test_parameters_in_the_datas_units_cover_archs_estimates(returns, model, process):
    fit = arch.ConstantMean(100 * returns, volatility=PROCESSES[process][2]).fit(disp="off")
    posterior = draws(alone(ss.SMC(model), 100 * returns))
    for name in ("mu", "omega", "beta"):
        estimate = fit.params[name if name != "beta" else "beta[1]"]
        assert abs(posterior[name].mean() - estimate) < 2 * posterior[name].std()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model", [ss.models.score_driven(mean="zero"), ss.models.garch(innovations="ged")], ids=repr
)
def test_many_zero_returns_make_no_spike(returns, model):
    y = returns[:600].mask(np.random.default_rng(0).uniform(size=600) < 0.3, 0.0)
    with pytest.warns(ss.StackWarning, match="Trading was thin"):
        result = alone(ss.SMC(model), y).history
    assert result.log_scores["it"].max() < np.log(0.4 / y.std()) + 3.5
    assert (result.forecasts["q95"] - result.forecasts["q05"]).min() > 0.2 * y.std()


@pytest.mark.thorough
def test_priors_can_be_replaced_or_fixed(returns):
    model = ss.models.garch(
        priors={"alpha": dist.Uniform(0.3, 0.31), "beta": "Uniform(0.5, 0.6)", "mu": 0.0}
    )
    stack = alone(ss.SMC(model), returns[:100])
    posterior = draws(stack)
    assert posterior["alpha"].min() >= 0.3 and posterior["beta"].max() <= 0.6
    assert (posterior["mu"] == 0).all()
    stack.save("run")
    assert ss.Stack.load("run").predict().std() == stack.predict().std()


def test_riskmetrics_is_a_plain_recursion(returns):
    result = alone(ss.SMC(ss.models.ewma(priors={"decay": 0.94})), returns[:80]).history
    squares = pd.Series([returns[:30].var(ddof=0), *returns[:79] ** 2])
    np.testing.assert_allclose(
        result.forecasts["volatility"] ** 2,
        squares.ewm(alpha=0.06, adjust=False).mean()[30:],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"innovations": "skewt"}, "Did you mean 'skew_t'"),
        ({"p": 0}, "p must be a whole number"),
        ({"priors": {"alfa": 0.1}}, "Did you mean 'alpha'"),
        ({"priors": {"alpha": "Beta(-1, 2)"}}, "prior of alpha"),
        ({"priors": {"alpha": "__import__('os').getcwd()"}}, "prior of alpha"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ss.InputError, match=message):
        alone(ss.SMC(ss.models.garch(**settings)), [0.1])
