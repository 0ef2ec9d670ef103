"""Covariances from every date, against the truth of simulated markets, and in skfolio."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk

import smc_stack as ss
from portfolio.test_books import PRICES, correlated, prices_of, quietly, run
from smc_stack.portfolio.risk import covariances

RAGGED = correlated(
    150, "ABCD"
).assign(
    B=lambda prices: prices["B"].mask(np.arange(150) % 17 == 5),  # holidays
    C=lambda prices: prices["C"][50:],  # listed late
    D=lambda prices: prices["D"][:110],  # delisted
)


def last_of(table):
    return table.loc[table.index[-1][0]]


def correlation(matrix, one, other):
    return matrix.loc[one, other] / np.sqrt(matrix.loc[one, one] * matrix.loc[other, other])


@pytest.fixture(scope="module")
def ragged():
    return quietly(RAGGED)


@pytest.fixture(scope="module")
def steady():
    return run(correlated(600, "ABC"))


def test_they_are_near_the_truth_and_the_last_is_near_the_next_forecast(steady):
    table = steady.covariances()
    assert table.index.names == ["origin", "symbol"] and list(table) == steady.symbols
    truth = 1e-4 * (np.eye(3) + 1) / 2
    usual = table.groupby("symbol").mean()
    np.testing.assert_allclose(usual, truth, rtol=0.25)  # the network expects heavier tails
    assert correlation(usual, "A", "B") == pytest.approx(0.5, abs=0.06)
    np.testing.assert_allclose(last_of(table), steady.predict().covariance, rtol=0.12)
    monthly = steady.covariances(21).groupby("symbol").mean()
    np.testing.assert_allclose(monthly, 21 * usual, rtol=0.15)


def test_those_of_the_held_assets_do_not_depend_on_the_others_and_agree_with_the_forecast():
    held = pd.DataFrame({"A": [1, 0.6], "B": [0, 0.4]}, PRICES.index[[50, 90]])
    beside, alone = run(PRICES, held), run(PRICES[["A", "B"]], held)
    table = beside.covariances()
    assert np.linalg.eigvalsh(table.to_numpy().reshape(-1, 3, 3)).min() > 0
    pair = last_of(table).loc[["A", "B"], ["A", "B"]]
    np.testing.assert_allclose(pair, last_of(alone.covariances()), rtol=1e-6)
    np.testing.assert_allclose(pair, beside.predict().covariance.iloc[:2, :2], rtol=0.12)


def test_the_variances_are_the_assets_own_forecasts_of_the_day_after_the_origin():
    portfolio = run(PRICES, out="book")
    stored = ss.Stack.load("book/assets/A").history.forecasts["volatility"]
    variances = portfolio.covariances()["A"].xs("A", level="symbol")
    np.testing.assert_allclose(variances[:-1], stored[1:] ** 2, rtol=1e-3)
    assert variances.index.equals(stored.index)


def test_a_horizon_agrees_with_the_simulated_one(steady):
    weights = steady.predict().holdings
    volatility = np.sqrt(weights @ last_of(steady.covariances(10)) @ weights)
    assert volatility == pytest.approx(steady.predict_horizon(10).sums["volatility"][10], rel=0.1)


@pytest.mark.parametrize("horizon", [1, 5])
def test_each_is_positive_definite_among_the_assets_that_are_listed(ragged, horizon):
    table = ragged.covariances(horizon)
    counts = []
    for _, matrix in table.groupby("origin"):
        matrix = matrix.dropna(how="all").dropna(axis=1, how="all")
        assert np.linalg.eigvalsh(matrix).min() > 0
        counts.append("".join(matrix))
    assert list(dict.fromkeys(counts))[-3:] == ["ABD", "ABCD", "ABC"]


@pytest.mark.parametrize("days", [54, 73, 74, 115], ids=["warm-up", "eve", "holiday", "no price"])
def test_none_knows_anything_after_its_origin(ragged, days):
    earlier = quietly(RAGGED[:days])
    for horizon in (1, 5):
        known_then = earlier.covariances(horizon)
        whole = ragged.covariances(horizon).loc[known_then.index, known_then.columns]
        np.testing.assert_allclose(known_then, whole, rtol=1e-5)


def test_a_foreign_asset_has_the_covariances_of_its_converted_prices():
    prices = correlated(400, ["A", "B", "USDJPY"])
    held = pd.DataFrame({"symbol": ["A", "B"], "weight": 0.5, "currency": ["USD", "JPY"]})
    foreign = run(prices, held, base_currency="USD").covariances().groupby("symbol").mean()
    converted = run(prices.assign(B=prices["B"] / prices["USDJPY"])).covariances()
    np.testing.assert_allclose(foreign, converted.groupby("symbol").mean(), atol=1e-5)


def test_markets_that_close_at_different_hours_are_more_correlated_over_many_days():
    halves = np.random.default_rng(0).normal(0, 0.007, (2, 1201))
    noise = np.random.default_rng(1).normal(0, 0.004, (1200, 2))
    early = halves[0, 1:] + halves[1, :-1]
    late = halves[0, 1:] + halves[1, 1:]
    portfolio = run(prices_of(np.column_stack([early, late]) + noise, ["TOKYO", "YORK"]))
    one_day, twenty = (
        portfolio.covariances(days)[-1000:].groupby("symbol").mean() for days in (1, 20)
    )
    assert correlation(one_day, "TOKYO", "YORK") == pytest.approx(0.43, abs=0.1)
    assert correlation(twenty, "TOKYO", "YORK") == pytest.approx(0.43 * 1.95, abs=0.1)


def test_a_fund_that_tracks_its_index_keeps_its_small_spread():
    prices = correlated(300, "ABCD")
    spread = np.random.default_rng(1).normal(0, 2e-4, 300)
    matrix = last_of(run(prices.assign(FUND=prices["A"] * np.exp(spread.cumsum()))).covariances())
    assert 1 - correlation(matrix, "A", "FUND") < 0.002


def test_over_a_horizon_correlations_go_back_towards_their_usual_level():
    returns = np.random.default_rng(0).normal(0, 0.01, (400, 2))
    returns[-25:, 1] = returns[-25:, 0] + returns[-25:, 1] / 10
    portfolio = run(prices_of(returns, ["A", "B"]))
    near, middle, far = (
        correlation(last_of(portfolio.covariances(days)), "A", "B") for days in (1, 21, 250)
    )
    assert near > middle > far and far < 0.6 * near


def test_the_dates_can_be_limited_and_too_many_are_refused(ragged, monkeypatch):
    some = ragged.covariances(5, start="2024-03", end="2024-05-15", every=10)
    origins = RAGGED["2024-03":"2024-05-15"].index[::10]
    pd.testing.assert_frame_equal(some, ragged.covariances(5).loc[origins], check_names=False)
    for keys, message in [({"start": "soon"}, "must be times"), ({"start": "2030"}, "No date")]:
        with pytest.raises(ss.InputError, match=message):
            ragged.covariances(**keys)
    monkeypatch.setattr(covariances, "usable_memory", lambda: 10_000)
    with pytest.raises(ss.InputError, match="every=21, start= or end="):
        ragged.covariances()
    assert len(ragged.covariances(every=21)) == 4 * 6


RETURNS = PRICES.pct_change()[1:]


def test_skfolio_walks_forward_with_our_forecasts():
    optimiser = MeanRisk(prior_estimator=ss.integrations.SkfolioPrior())
    returns = RETURNS * [1, 1, 5]
    result = cross_val_predict(optimiser, returns, cv=WalkForward(train_size=100, test_size=25))
    assert len(result.returns) == 50
    assert all(part.weights[2] < 0.05 for part in result.portfolios)


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_prior_in_pieces_is_the_prior_at_once_and_its_scenarios_agree(horizon):
    returns = RETURNS.assign(C=RETURNS["C"][80:], NEW=RETURNS["A"][-5:])
    whole = ss.integrations.SkfolioPrior(horizon)
    pieces = ss.integrations.SkfolioPrior(horizon)
    with pytest.warns(ss.StackWarning, match="left out"):
        whole.fit(returns[:40]).fit(returns)
        for piece in (returns[:120], returns[120:121], returns[121:]):
            pieces.partial_fit(piece)
    right = whole.return_distribution_
    for name in ("mu", "covariance", "returns"):
        np.testing.assert_allclose(getattr(pieces.return_distribution_, name), getattr(right, name))
    np.testing.assert_allclose(np.cov(right.returns[:, :3].T), right.covariance[:3, :3])
    stated = last_of(whole.portfolio_.covariances(horizon))
    np.testing.assert_allclose(right.covariance[:3, :3], stated)
    assert np.isnan(right.mu[3])


def test_the_prior_refuses_returns_without_dates():
    with pytest.raises(ss.InputError, match="indexed by date"):
        ss.integrations.SkfolioPrior().fit(RETURNS.to_numpy())


def test_the_prior_refuses_a_name_that_is_read_as_another():
    with pytest.raises(ss.InputError, match="No column has the name"):
        ss.integrations.SkfolioPrior().fit(RETURNS.rename(columns={"C": "Close"}))


def test_without_skfolio_only_the_prior_fails_and_it_names_the_extra():
    script = (
        "import sys; sys.modules['skfolio'] = None\n"
        "from smc_stack import integrations; integrations.SkfolioPrior()"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: SkfolioPrior needs skfolio" in ended.stderr
