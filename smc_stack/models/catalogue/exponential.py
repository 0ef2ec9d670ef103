"""Models in which past shocks drive the log variance: EGARCH and its relatives."""

from functools import partial

from smc_stack.errors import InputError, check_choice, check_count, check_flag
from smc_stack.models.catalogue.arguments import checked_orders, documented
from smc_stack.models.later_measures import LaterMeasures
from smc_stack.models.measured import COLUMNS, Measured
from smc_stack.models.priors import ChosenPriors
from smc_stack.models.variance import (
    Components,
    Exponential,
)
from smc_stack.models.volatility import Volatility


def _jumps(jumps: bool) -> dict[str, bool]:
    """Return `jumps` as a setting only if it is on, so that runs saved without it still match."""
    return {"jumps": True} if check_flag("jumps", jumps) else {}


@documented
def egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: ChosenPriors = None,
    jumps: bool = False,
) -> Volatility:
    """Return Nelson's exponential GARCH model.

    The recursion is::

        ln h = omega + alpha (|z| - sqrt(2/pi)) + gamma z + beta ln h

    Here z is the previous standardised shock and h is the variance.

    Parameters
    ----------
    $innovations
    $mean
    $orders
    $priors
    jumps : bool
        If true, z is clipped at ±6, a shock beyond ±5 raises ln h by at least 0.12 for each further
        unit up to 30, and an ARMA mean sees shocks clipped at ±2.5.

    $returns

    References
    ----------
    Nelson (1991), Conditional heteroskedasticity in asset returns: a new approach.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.egarch(mean="ar1"))
    """
    orders = checked_orders(p, q)
    variance = Exponential(**orders, jumps=jumps)
    return Volatility("egarch", variance, innovations, mean, priors, **orders, **_jumps(jumps))


@documented
def component_egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    components: int = 2,
    priors: ChosenPriors = None,
    jumps: bool = False,
) -> Volatility:
    """Return an EGARCH model with a slow and a fast component of log variance.

    The recursion is::

        ln h = level + slow + fast
        c = beta c + alpha (|z| - 0.75) + gamma z, for each component c

    Here z is the previous standardised shock, clipped at ±6, and h is the variance.

    Parameters
    ----------
    $innovations
    $mean
    $components
    $priors
    $jumps

    $returns

    References
    ----------
    Brandt and Jones (2006), Volatility forecasting with range-based EGARCH models.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.component_egarch(innovations="skew_t"))
    """
    components = check_count("components", components, 1, 2)
    variance = Components(components, score_driven=False, jumps=jumps)
    return Volatility(
        "component_egarch",
        variance,
        innovations,
        mean,
        priors,
        components=components,
        **_jumps(jumps),
    )


@documented
def score_driven(
    *,
    innovations: str = "t",
    mean: str = "constant",
    components: int = 2,
    priors: ChosenPriors = None,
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
    $innovations
    $mean
    $components
    $priors
    $jumps

    $returns

    References
    ----------
    Harvey (2013), Dynamic models for volatility and heavy tails.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.score_driven(components=1))
    """
    components = check_count("components", components, 1, 2)
    variance = Components(components, score_driven=True, jumps=jumps)
    return Volatility(
        "score_driven", variance, innovations, mean, priors, components=components, **_jumps(jumps)
    )


@documented
def measured_egarch(
    *,
    innovations: str = "skew_t",
    mean: str = "ar1",
    measure: str = "bars",
    implied: bool = False,
    priors: ChosenPriors = None,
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
    $innovations
    $mean
    measure : {"bars", "realised", "none"}
        The measure of volatility: from open, high, low and close; a realised volatility; or none,
        which needs `implied`.
    implied : bool
        Whether an implied volatility also drives the variance. It adds its own m, weighted by
        `implied_slow` and `implied_fast`, and its log change, by `change_slow` and `change_fast`.
    $priors

    $returns

    References
    ----------
    Brandt and Jones (2006), Volatility forecasting with range-based EGARCH models. Garman and Klass
    (1980), On the estimation of security price volatilities from historical data.

    Examples
    --------
    >>> expert = ss.SMC(ss.models.measured_egarch(measure="realised"))
    """
    check_choice("measure", measure, COLUMNS)
    variance = Measured(measure, check_flag("implied", implied))
    if not variance.columns:
        raise InputError("With no measure it needs implied=True. Or use component_egarch.")
    model = Volatility(
        "measured_egarch", variance, innovations, mean, priors, measure=measure, implied=implied
    )
    model.needs_covariates = True
    model.columns = variance.columns
    model.later_covariates = partial(LaterMeasures, variance.columns)
    return model
