"""The factories of the built-in models."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from smc_stack.errors import InputError, check_choice, check_count, check_flag, check_number
from smc_stack.models import long_memory, measured, variance
from smc_stack.models.later_measures import LaterMeasures
from smc_stack.models.volatility import Volatility

Overrides = Mapping[str, Any] | None


def _orders(p: int, q: int) -> dict[str, Any]:
    """Check the lag orders `p` and `q`, and return them as keyword arguments."""
    return {"p": check_count("p", p, 1, 20), "q": check_count("q", q, 0, 20)}


def _jumps(jumps: bool) -> dict[str, Any]:
    """Return `jumps` as a keyword only if it is on, so that runs saved without it still match."""
    return {"jumps": True} if check_flag("jumps", jumps) else {}


def garch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Return Bollerslev's GARCH model.

    The recursion is::

        h = omega + alpha e² + beta h

    Here e is the previous residual and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    p : int
        The number of lags of the shock, from 1 to 20.
    q : int
        The number of lags of the variance, from 0 to 20.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity.

    Examples
    --------
    >>> ss.models.garch(innovations="t")
    garch(innovations='t', mean='constant', p=1, q=1)
    """
    orders = _orders(p, q)
    family = variance.Quadratic(**orders, leverage=False)
    return Volatility("garch", family, innovations, mean, priors, **orders)


def gjr_garch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Return Glosten, Jagannathan and Runkle's GARCH model with leverage.

    The recursion is::

        h = omega + (alpha + gamma [e < 0]) e² + beta h

    Here e is the previous residual and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    p : int
        The number of lags of the shock, from 1 to 20.
    q : int
        The number of lags of the variance, from 0 to 20.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Glosten, Jagannathan and Runkle (1993), On the relation between the expected value and the
    volatility of the nominal excess return on stocks.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.gjr_garch(priors={"gamma": "HalfNormal(0.2)"}))
    """
    orders = _orders(p, q)
    family = variance.Quadratic(**orders, leverage=True)
    return Volatility("gjr_garch", family, innovations, mean, priors, **orders)


def egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """Return Nelson's exponential GARCH model.

    The recursion is::

        ln h = omega + alpha (|z| - sqrt(2/pi)) + gamma z + beta ln h

    Here z is the previous standardised shock and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    p : int
        The number of lags of the shock, from 1 to 20.
    q : int
        The number of lags of the variance, from 0 to 20.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.
    jumps : bool
        If true, z is clipped at ±6, a shock beyond ±5 raises ln h by at least 0.12 for each further
        unit up to 30, and an ARMA mean sees shocks clipped at ±2.5.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Nelson (1991), Conditional heteroskedasticity in asset returns: a new approach.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.egarch(mean="ar1"))
    """
    orders = _orders(p, q)
    family = variance.Exponential(**orders, jumps=jumps)
    return Volatility("egarch", family, innovations, mean, priors, **orders, **_jumps(jumps))


def aparch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Return Ding, Granger and Engle's asymmetric power ARCH model.

    The recursion is::

        s = omega + alpha (|e| - gamma e)^delta + beta s

    Here e is the previous residual and s is the volatility to the power delta.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    p : int
        The number of lags of the shock, from 1 to 20.
    q : int
        The number of lags of the variance, from 0 to 20.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Ding, Granger and Engle (1993), A long memory property of stock market returns and a new model.

    Examples
    --------
    >>> threshold_garch = ss.SMC(ss.models.aparch(priors={"delta": 1.0}))
    """
    orders = _orders(p, q)
    family = variance.AsymmetricPower(**orders)
    return Volatility("aparch", family, innovations, mean, priors, **orders)


def ewma(
    *, innovations: str = "normal", mean: str = "zero", priors: Overrides = None
) -> Volatility:
    """Return a model whose variance is an exponentially weighted average of squared residuals.

    The recursion is::

        h = (1 - decay) e² + decay h

    Here e is the previous residual and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    J.P. Morgan and Reuters (1996), RiskMetrics technical document.

    Examples
    --------
    >>> riskmetrics = ss.SMC(ss.models.ewma(priors={"decay": 0.94}))
    """
    return Volatility("ewma", variance.Smoothed(), innovations, mean, priors)


def component_egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    components: int = 2,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """Return an EGARCH model with a slow and a fast component of log variance.

    The recursion is::

        ln h = level + slow + fast
        c = beta c + alpha (|z| - 0.75) + gamma z, for each component c

    Here z is the previous standardised shock, clipped at ±6, and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    components : {1, 2}
        The number of components. The parameters of two end in `_slow` and `_fast`.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.
    jumps : bool
        If true, a shock beyond ±5 raises ln h by at least 0.12 for each further unit up to 30, and
        an ARMA mean sees shocks clipped at ±2.5.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Brandt and Jones (2006), Volatility forecasting with range-based EGARCH models.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.component_egarch(innovations="skew_t"))
    """
    count = check_count("components", components, 1, 2)
    family = variance.Components(count, score_driven=False, jumps=jumps)
    settings = {"components": count, **_jumps(jumps)}
    return Volatility("component_egarch", family, innovations, mean, priors, **settings)


def score_driven(
    *,
    innovations: str = "t",
    mean: str = "constant",
    components: int = 2,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """Return Harvey's Beta-t-EGARCH model, with a slow and a fast component of log variance.

    The recursion is::

        ln h = level + slow + fast
        c = beta c + alpha (u - 1) + gamma sign(z) u, for each component c

    Here z is the previous standardised shock, h is the variance and u - 1 is the score of the log
    scale. Under a t the score is bounded, so one outlier cannot inflate the variance for long.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    components : {1, 2}
        The number of components. The parameters of two end in `_slow` and `_fast`.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.
    jumps : bool
        If true, a shock beyond ±5 raises ln h by at least 0.12 for each further unit up to 30, and
        an ARMA mean sees shocks clipped at ±2.5.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Harvey (2013), Dynamic models for volatility and heavy tails.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.score_driven(components=1))
    """
    count = check_count("components", components, 1, 2)
    family = variance.Components(count, score_driven=True, jumps=jumps)
    settings = {"components": count, **_jumps(jumps)}
    return Volatility("score_driven", family, innovations, mean, priors, **settings)


def stochastic_volatility(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    leverage: bool = False,
    priors: Overrides = None,
) -> Volatility:
    """Return a stochastic volatility model, whose log variance is a latent AR(1) process.

    The recursion is::

        ln h = level + beta (ln h - level) + sigma (rho z + sqrt(1 - rho²) noise)

    Here z is the previous standardised shock and h is the variance. The latent state is called
    `log_variance`.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    leverage : bool
        Whether to learn rho, the correlation of a shock with the next log variance's innovation.
        Otherwise rho is zero.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Kim, Shephard and Chib (1998), Stochastic volatility: likelihood inference and comparison with
    ARCH models.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.stochastic_volatility(leverage=True))
    """
    family = variance.Stochastic(check_flag("leverage", leverage))
    return Volatility("stochastic_volatility", family, innovations, mean, priors, leverage=leverage)


def markov_switching(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """Return a Markov-switching model with two regimes of constant volatility.

    The latent state `turbulent` is 0 or 1. The volatilities are `sigma_calm` and `sigma_turbulent`,
    and the regimes persist with probabilities `stay_calm` and `stay_turbulent`.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the
    business cycle.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.markov_switching())
    """
    return Volatility("markov_switching", variance.Switching(), innovations, mean, priors)


def garch_x(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    leverage: bool = False,
    power: float = 2,
    priors: Overrides = None,
) -> Volatility:
    """Return a GARCH(1, 1) model whose variance also depends on covariates.

    The recursion is::

        h = omega + alpha e² + beta h + the sum of delta |x|^power over the covariates x

    Here e is the previous residual and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    leverage : bool
        Whether to add GJR's term gamma e² for negative residuals.
    power : float
        The exponent of the covariates, in (0, 4]. Use 2 for a volatility such as the VIX, and 1 for
        a variance.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.garch_x(), columns=["vix"])
    """
    exponent = check_number("power", power, "(0, 4]")
    family = variance.Quadratic(1, 1, check_flag("leverage", leverage), exponent)
    power = power if type(power) is int else exponent  # the settings are saved as JSON
    model = Volatility("garch_x", family, innovations, mean, priors, leverage=leverage, power=power)
    model.needs_covariates = True
    return model


def range_garch(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """Return a GJR-GARCH(1, 1) model whose variance also depends on the previous bar's range.

    The recursion is::

        h = omega + (alpha + gamma [e < 0]) e² + beta h + delta ln(high / low)²

    Here e is the previous residual and h is the variance. The model reads the covariates `high` and
    `low`, or `range`.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Parkinson (1980), The extreme value method for estimating the variance of the rate of return.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.range_garch(innovations="t"))
    """
    family = variance.Quadratic(1, 1, leverage=True)
    model = Volatility("range_garch", family, innovations, mean, priors)
    model.needs_covariates, model.columns = True, "range"
    return model


def harch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    lags: Sequence[int] = (1, 5, 22),
    priors: Overrides = None,
) -> Volatility:
    """Return a heterogeneous ARCH model, which averages squared residuals over several windows.

    The recursion is::

        h = omega + the sum, over the windows, of alpha times the mean of e²

    Here e is a past residual and h is the variance.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    lags : sequence of int
        The lengths of the windows, each from 1 to 250 rows.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Müller and others (1997), Volatilities of different time resolutions.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.harch(lags=[1, 5]))
    """
    if isinstance(lags, str) or not np.iterable(lags) or not len(lags):
        raise InputError(f"lags must be a list of spans, such as [1, 5, 22], not {lags!r}.")
    spans = sorted({check_count("Each of lags", lag, 1, 250) for lag in lags})
    family = long_memory.Heterogeneous(tuple(spans))
    return Volatility("harch", family, innovations, mean, priors, lags=spans)


def figarch(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """Return a fractionally integrated GARCH model, FIGARCH(1, d, 1).

    The recursion is::

        h = omega + beta h + (1 - beta L - (1 - alpha L) (1 - L)^d) e²

    Here e is the residual, h is the variance, L is the lag operator, and `alpha` is what `arch`
    calls phi. The first 1,000 lags are approximated.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Baillie, Bollerslev and Mikkelsen (1996), Fractionally integrated generalized autoregressive
    conditional heteroskedasticity.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.figarch(innovations="t"))
    """
    return Volatility("figarch", long_memory.Fractional(), innovations, mean, priors)


def measured_egarch(
    *,
    innovations: str = "skew_t",
    mean: str = "ar1",
    measure: str = "bars",
    implied: bool = False,
    priors: Overrides = None,
) -> Volatility:
    """Return a two-component EGARCH model that is driven by a measure of each row's volatility.

    The recursion is::

        ln h = level + slow + fast
        c = beta c + alpha (m - 0.75) + gamma z, for each component c

    Here m is the previous row's measure of volatility over its forecast, z is that row's
    standardised shock and h is the variance. The covariates are columns of `read_bars`, and any may
    be missing.

    Parameters
    ----------
    innovations : {"normal", "t", "skew_t", "asymmetric_t", "ged"}
        The distribution of the standardised shock z.
    mean : str
        The conditional mean: "zero", "constant", or ARMA orders as in "ar1", "ma1" and "arma11".
        Append "+volatility" or "+variance" for a risk premium.
    measure : {"bars", "realised", "none"}
        The measure of volatility: from open, high, low and close; a realised volatility; or none,
        which needs `implied`.
    implied : bool
        Whether an implied volatility also drives the variance.
    priors : mapping, optional
        Replacement priors by parameter name, for the data divided by their scale. Each is a NumPyro
        distribution, text such as "Beta(2, 8)", or a number that fixes the parameter.

    Returns
    -------
    callable
        A NumPyro model, to pass to `SMC`.

    References
    ----------
    Brandt and Jones (2006), Volatility forecasting with range-based EGARCH models. Garman and Klass
    (1980), On the estimation of security price volatilities from historical data.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.measured_egarch(measure="realised"))
    """
    check_choice("measure", measure, measured.COLUMNS)
    family = measured.Measured(measure, check_flag("implied", implied))
    if not family.columns:
        raise InputError("With no measure it needs implied=True. Or use component_egarch.")
    model = Volatility(
        "measured_egarch", family, innovations, mean, priors, measure=measure, implied=implied
    )
    model.needs_covariates, model.columns = True, family.columns
    model.later_covariates = partial(LaterMeasures, family.columns)
    return model
