"""A portfolio that lives in a service: it is saved, pickled and goes on."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import table
from helpers import ROOT, contents

import smc_stack as ss
from portfolio.test_books import HELD, PRICES, correlated, run

FOREIGN = PRICES.rename(columns={"C": "EURUSD"}) / [1, 1, 100]
UNITS = pd.DataFrame({"symbol": ["A", "B"], "quantity": [10, -5], "currency": ["USD", "EUR"]})


def assert_same(one, other):
    for name in ("forecasts", "log_scores", "holdings"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_freq=False)
    pd.testing.assert_series_equal(one.predict().summary(), other.predict().summary())


@pytest.fixture(scope="module")
def whole():
    return run(FOREIGN, UNITS, base_currency="USD")


def test_a_saved_portfolio_goes_on_in_memory_and_in_its_folder(whole):
    live = run(FOREIGN[:-3], UNITS, base_currency="USD")
    live.save("book")
    assert_same(ss.load_portfolio("book"), live)
    live.update(FOREIGN[-3:-2]).save("book")
    ss.load_portfolio("book").update(FOREIGN[-2:-1]).save("book")
    assert_same(run(FOREIGN, UNITS, out="book"), whole)
    assert len(table("book/published.csv")) == 4 and list(table("book/changes.csv").index) == [
        *"AB"
    ]
    assert len(ss.Stack.load("book/assets/A").history.forecasts_of("pretrained")) == 129


def test_saving_replaces_only_an_earlier_state_of_the_same_portfolio():
    run(PRICES[:100], HELD).save("book")
    before = contents("book")
    others = [PRICES[:90], PRICES[["A", "B"]], correlated(120, "ABC", seed=1)]
    for prices in others:
        with pytest.raises(ss.InputError, match="overwrite=True"):
            run(prices, HELD).save("book")
    assert contents("book") == before
    run(others[-1], HELD).save("book", overwrite=True)
    assert len(ss.load_portfolio("book").forecasts) == 89
    Path("notes").mkdir()
    Path("notes/mine.txt").write_text("mine")
    with pytest.raises(ss.InputError, match="not empty"):
        run(PRICES[:40]).save("notes")


def test_a_pickle_goes_on_as_the_portfolio_would(whole):
    live = run(FOREIGN[:-2], UNITS, base_currency="USD")
    copy = pickle.loads(pickle.dumps(live))
    assert_same(copy, live)
    assert_same(pickle.loads(pickle.dumps(copy.update(FOREIGN[-2:]))), whole)


def test_a_released_pickle_opens_and_goes_on():
    prices = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0, parse_dates=True)
    prices = prices[["STOCK", "BOND"]][:42]
    released = pickle.loads((ROOT / "tests/fixtures/pickles_1.3/portfolio.pickle").read_bytes())
    right = run(prices, {"STOCK": 1, "BOND": -1}).forecasts
    np.testing.assert_allclose(released.update(prices).forecasts, right, rtol=0.02, atol=1e-5)


def test_a_pickle_holds_users_code_and_how_the_data_are_read():
    class Constant:
        def init(self, symbols):
            return 0.3 + 0.7 * np.eye(len(symbols))

        def predict(self, state):
            return ss.dependence.StudentCopula(state, degrees=8)

        def update(self, state, pit):
            return state

    percent = 100 * np.log(PRICES).diff()[1:60]
    keys = {"dependence": {"constant": Constant()}, "kind": "returns", "percent": True}
    copy = pickle.loads(pickle.dumps(run(percent[:-1], **keys)))
    assert_same(copy.update(percent[-1:]), run(percent, **keys))


def test_equal_weights_keep_the_currencies_in_a_pickle_and_in_a_folder(whole):
    equal = whole.with_weights(None)
    equal.save("book")
    converted = FOREIGN.assign(B=FOREIGN["B"] * FOREIGN["EURUSD"])
    right = converted[["A", "B"]].pct_change().mean(axis=1)
    for copy in (pickle.loads(pickle.dumps(equal)), ss.load_portfolio("book")):
        assert_same(copy, equal)
        np.testing.assert_allclose(copy.forecasts["observed"][-100:], right[-100:])


def test_a_portfolio_of_the_first_format_can_be_saved():
    shutil.copytree(Path(__file__).parents[1] / "fixtures/release_1.1/portfolio/saved", "old")
    old = ss.load_portfolio("old")
    old.save("new")
    assert_same(ss.load_portfolio("new"), old)
