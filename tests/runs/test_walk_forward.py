"""Forecasts of many series from every date: `ss.walk_forward` and `backtest --every-date`."""

import io
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, contents
from pandas.testing import assert_frame_equal

import smc_stack as ss
from smc_stack.progress import progress_bar
from smc_stack.runs.many import workers
from smc_stack.runs.many.workers import run_here

pytestmark = pytest.mark.usefixtures("workers_in_this_process")

BARS = pd.read_csv(ROOT / "data" / "bars.csv", index_col=0, parse_dates=True)[:90]
ASSETS = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0, parse_dates=True)
# They are not in the order of their names. One is listed late, and one ends early.
WIDE = pd.DataFrame(
    {"ZZZ": ASSETS["TECH"][20:90], "AAA": ASSETS["STOCK"][:90], "MMM": ASSETS["BOND"][:70]}
).rename_axis(index="date")
STACKED = WIDE.rename_axis(columns="symbol").stack().dropna().rename("close")
HORIZONS = [1, 5]


def walk(data, horizons=HORIZONS, **keywords):
    return ss.walk_forward(data, horizons, bank="instant", **keywords)


def walk_alone(y, x=None, drift=True, **settings):
    stack = ss.Stack(bank="instant", **settings)
    stack.update(y, x)
    return stack.walk_forward(HORIZONS, drift=drift)


def returns_of(prices):
    return ss.read_returns(prices.dropna().rename("close"))


def assert_same(table, expected):
    assert table.index.names == expected.index.names
    assert table.index.tolist() == expected.index.tolist()
    assert list(table) == list(expected)
    np.testing.assert_allclose(table, expected, rtol=1e-7, atol=1e-12)


def by_symbol(tables):
    table = pd.concat(tables, names=["symbol"]).reset_index()
    keys = ["origin", "horizon", "symbol"]
    return table.sort_values(keys).set_index(keys)


@pytest.fixture(scope="module")
def expected():
    return by_symbol({symbol: walk_alone(returns_of(WIDE[symbol])) for symbol in WIDE})


def written(frame, name, **form):
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_csv(name, **form)
    return name


LAYOUTS = {
    "wide": lambda: WIDE,
    "long": lambda: STACKED.reset_index(),
    "long under dates": lambda: STACKED.reset_index("symbol"),
    "date and symbol": lambda: STACKED.to_frame(),
    "symbol and date": lambda: STACKED.swaplevel().sort_index().to_frame(),
    "a series": lambda: STACKED,
    "unnamed levels": lambda: STACKED.rename_axis([None, None]).to_frame(),
    "nothing named": lambda: STACKED.swaplevel().rename_axis([None, None]).rename(None),
    "field and ticker": lambda: pd.concat({"Close": WIDE}, axis=1, names=["Price", "Ticker"]),
    "ticker and field": lambda: pd.concat({"Close": WIDE}, axis=1).swaplevel(axis=1),
    "polars wide": lambda: pl.from_pandas(WIDE.reset_index()),
    "polars long": lambda: pl.from_pandas(STACKED.reset_index()),
    "polars lazy": lambda: pl.from_pandas(STACKED.reset_index()).lazy(),
    "a file": lambda: written(WIDE, "wide.csv"),
    "parquet": lambda: Path(written(STACKED.to_frame(), "long.parquet")),
    "files": lambda: [written(WIDE[symbol].dropna(), f"{symbol}.csv") for symbol in WIDE],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_each_series_own_walk_and_nothing_is_written(layout, expected):
    data = LAYOUTS[layout]()
    before = contents(".")
    assert_same(walk(data), expected)
    assert contents(".") == before and len(list(Path().iterdir())) == len(before)


@pytest.mark.parametrize("layout", ["date and symbol", "nothing named", "field and ticker"])
def test_a_panel_takes_a_multiindex(layout, expected):
    summary = ss.panel(LAYOUTS[layout](), out="out", bank="instant").sort_index()
    last = expected.xs(1, level="horizon").groupby("symbol").last()
    assert summary.index.tolist() == ["AAA", "MMM", "ZZZ"]
    np.testing.assert_allclose(summary["volatility"], last["volatility"], rtol=1e-3)


def test_each_series_has_origins_from_its_own_warm_up_to_its_own_end():
    table = walk(WIDE)
    for symbol, prices in WIDE.items():
        prices = prices.dropna()
        rows = table.xs((5, symbol), level=["horizon", "symbol"])
        assert rows.index.tolist() == prices.index[30:].tolist()
        np.testing.assert_allclose(rows["observed"], -np.log(prices).diff(-5)[30:], atol=1e-12)


@pytest.mark.parametrize("wide", [WIDE, WIDE.dropna()], ids=["ragged", "level"])
def test_the_table_is_sorted_whichever_worker_finishes_first(wide, monkeypatch):
    table = walk(wide)

    def last_first(work, jobs, workers):
        return run_here(work, reversed(list(jobs)))

    monkeypatch.setattr(workers, "run_locally", last_first)
    assert_frame_equal(walk(wide), table)
    assert table.index.tolist() == sorted(table.index)
    assert list(table["volatility"].unstack()) == ["AAA", "MMM", "ZZZ"]
    assert len(table.loc[pd.IndexSlice["2024-03-20":"2024-03-21", 5, "AAA":"MMM"], :]) == 4


def test_bars_are_read_from_a_table_as_yfinance_gives_it():
    frames = {"AAA": BARS, "BBB": BARS[10:]}
    download = pd.concat(frames, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1)
    tables = {symbol: walk_alone(*ss.read_bars(frame)) for symbol, frame in frames.items()}
    assert_same(walk(download), by_symbol(tables))
    closes = walk(download, bars=False).xs("AAA", level="symbol")
    assert_same(closes, walk_alone(returns_of(BARS["Close"])))


def test_series_in_different_time_zones_are_ordered_by_the_instant():
    zones = {"AAA": "America/New_York", "MMM": "Asia/Tokyo"}
    closes = WIDE.set_axis(WIDE.index + pd.Timedelta(hours=16))
    frames = [closes[[symbol]].dropna().tz_localize(zone) for symbol, zone in zones.items()]
    table = walk(frames)
    origins = table.index.get_level_values("origin")
    assert isinstance(origins, pd.DatetimeIndex) and origins.is_monotonic_increasing
    for symbol, frame in zip(zones, frames, strict=True):
        assert_same(table.xs(symbol, level="symbol"), walk_alone(returns_of(frame[symbol])))


def test_days_that_are_stamped_at_midnight_in_different_zones_keep_their_dates(expected):
    zones = {"AAA": "America/New_York", "MMM": "Asia/Tokyo", "ZZZ": None}
    frames = [WIDE[[symbol]].dropna().tz_localize(zone) for symbol, zone in zones.items()]
    assert_same(walk(frames), expected)


@pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")
@pytest.mark.parametrize("other", ["zoned", "undated"])
def test_times_that_have_no_common_order_are_refused(other):
    second = WIDE[["MMM"]].dropna().shift(16, freq="h").tz_localize("Asia/Tokyo")
    second = second if other == "zoned" else second.reset_index(drop=True)
    with pytest.raises(ss.InputError, match="cannot be put in one order"):
        walk([WIDE[["AAA"]], second])


def test_announcements_widen_the_windows_of_their_own_series(expected):
    day = WIDE.index[60]
    with pytest.warns(ss.StackWarning, match="do not mention ZZZ, MMM"):
        table = walk(WIDE, announcements=pd.DataFrame({"date": [day], "symbol": ["AAA"]}))
    announced = table.xs("AAA", level="symbol")
    assert_same(announced, walk_alone(returns_of(WIDE["AAA"]), announcements=[day]))
    assert_same(table.drop("AAA", level="symbol"), expected.drop("AAA", level="symbol"))
    ratio = (announced / expected.xs("AAA", level="symbol"))["volatility"].xs(5, level="horizon")
    assert (ratio[WIDE.index[55:60]] > 1.1).all()
    np.testing.assert_allclose(ratio[: WIDE.index[54]], 1, rtol=0.01)


def test_a_listed_split_is_undone(expected):
    unadjusted = WIDE.assign(AAA=WIDE["AAA"].where(WIDE.index >= WIDE.index[50], 2 * WIDE["AAA"]))
    splits = pd.DataFrame({"date": [WIDE.index[50]], "symbol": ["AAA"], "ratio": [2]})
    assert_same(walk(unadjusted, splits=splits), expected)


def test_levels_drift_and_the_readers_keywords_reach_each_series():
    table = walk(WIDE, levels=0.1, drift=False, start=WIDE.index[5]).xs("AAA", level="symbol")
    y = ss.read_returns(WIDE["AAA"], start=WIDE.index[5])
    assert_same(table, walk_alone(y, levels=0.1, drift=False))
    assert (table["mean"] == 0).all() and table["q10"].between(table["q05"], table["q50"]).all()


def test_series_that_cannot_be_forecast_are_named_and_left_out(expected):
    wide = WIDE.assign(SHORT=WIDE["AAA"][:20], TEXT="halted")
    with pytest.warns(ss.StackWarning) as caught:
        table = walk([wide, "absent.csv"])
    assert_same(table, expected)
    short, text, absent = (str(warning.message) for warning in caught)
    assert short.startswith("SHORT is left out.") and "shorter than the warm-up" in short
    assert text.startswith("TEXT is left out.") and absent.startswith("absent is left out.")


def test_a_series_warning_names_it():
    undated = WIDE.dropna().reset_index(drop=True)
    with pytest.warns(ss.StackWarning, match="no dates") as caught:
        assert len(walk(undated)) == 20 * 2 * 3
    assert {str(warning.message)[:4] for warning in caught} == {"AAA:", "MMM:", "ZZZ:"}


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (WIDE[20:40], {}, "No series can be forecast. AAA: .*shorter than the warm-up"),
        ("absent.csv", {}, "No series can be forecast. absent: "),
        ([], {}, "no series"),
        (WIDE, {"horizons": []}, "at least one horizon"),
        (WIDE, {"horizons": [5, 0]}, "A horizon"),
        (WIDE, {"horizons": 2.5}, "A horizon"),
        (WIDE, {"drift": "no"}, "drift"),
        (WIDE, {"percnt": True}, "Did you mean 'percent'"),
        *(
            (WIDE, {name: 1}, f"{name}= is for `panel`")
            for name in ("sources", "out", "horizon", "position", "report", "overwrite", "revise")
        ),
    ],
)
def test_mistakes_are_named(data, keywords, message):
    with pytest.raises(ss.InputError, match=message):
        walk(data, **keywords)


@pytest.mark.thorough
def test_a_dask_cluster_gives_the_same_table(expected):
    from distributed import LocalCluster

    place = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, **place)
    with cluster, pytest.warns(ss.StackWarning, match="SHORT is left out"):
        table = walk(WIDE.assign(SHORT=WIDE["AAA"][:20]), scheduler=cluster.scheduler_address)
    assert_same(table, expected)


def read_walk(folder, keys=("origin", "horizon")):
    table = pd.read_csv(Path(folder, "walk_forward.csv"), parse_dates=["origin"])
    assert list(table)[: len(keys)] == list(keys)
    return table.set_index(list(keys))


def read_panel_walk(folder):
    return read_walk(folder, keys=("origin", "horizon", "symbol"))


def every_date(cli, folder, *flags, horizon=5):
    outcome = cli("backtest", folder, "--horizon", horizon, "--every-date", *flags)
    assert outcome.status == 0, outcome.err
    return outcome


def test_the_command_writes_a_runs_walk_and_the_run_goes_on(cli, expected):
    WIDE["AAA"][:80].to_csv("a.csv")
    cli("forecast", "a.csv", "--out", "run", "--bank", "instant", "--no-report")
    before = contents("run")
    assert json.loads(every_date(cli, "run", "--out", "walk", "--json").out) == {
        "steps": 5,
        "forecasts": 50,
    }
    assert contents("run") == before
    assert "walk_forward.csv" in every_date(cli, "run").err
    assert contents("run") == before | {"walk_forward.csv": contents("walk")["walk_forward.csv"]}

    WIDE["AAA"].to_csv("a.csv")
    assert cli("update", "run").status == 0
    assert "walk_forward.csv" not in contents("run")  # it was of the earlier state
    every_date(cli, "run", "--out", "walk")
    assert_same(read_walk("walk"), expected.xs("AAA", level="symbol").query("horizon == 5"))
    every_date(cli, "run", "--no-drift")
    assert (read_walk("run")["mean"] == 0).all()


def test_the_command_writes_a_panels_walk_and_the_panel_goes_on(cli, expected):
    ss.panel(WIDE[:80], out="panel", bank="instant")
    before = contents("panel")
    outcome = every_date(cli, "panel", "--out", "walk", "--json")
    assert json.loads(outcome.out) == {"steps": 5, "forecasts": 50 + 40 + 30}
    assert contents("panel") == before
    every_date(cli, "panel")
    assert contents("panel") == before | {"walk_forward.csv": contents("walk")["walk_forward.csv"]}

    assert "failed" not in set(ss.panel(WIDE, out="panel")["status"])
    assert "walk_forward.csv" not in contents("panel")
    every_date(cli, "panel")
    assert_same(read_panel_walk("panel"), expected.query("horizon == 5"))
    every_date(cli, "panel", "--no-drift")
    assert (read_panel_walk("panel")["mean"] == 0).all()


def test_each_run_of_a_panel_keeps_its_own_levels_and_drift(cli):
    ss.panel(WIDE, out="panel", bank="instant")
    ss.panel([WIDE[["MMM", "ZZZ"]]], out="panel", levels=0.1, drift=False)
    ss.panel(WIDE.add_prefix("N")[["NAAA", "NMMM"]], out="panel", bank="instant", levels=0.2)
    every_date(cli, "panel")
    table = read_panel_walk("panel")
    for symbol in ("AAA", "MMM", "NAAA", "ZZZ"):
        alone = ss.Stack.load(f"panel/{symbol}").walk_forward(5, drift="AAA" in symbol)
        rows = table.xs(symbol, level="symbol")
        assert_same(rows.dropna(axis=1, how="all"), alone)
    assert (read_walk("panel", ["origin"]).query("symbol == 'MMM'")["mean"] == 0).all()


def test_a_panels_damaged_or_copied_runs_are_left_out(cli):
    ss.panel(WIDE.rename(columns={"ZZZ": "Z/Z"}), out="panel", bank="instant")
    shutil.copytree("panel/AAA", "panel/backup")
    Path("panel/MMM/source.json").write_text("{")
    err = every_date(cli, "panel").err
    assert "MMM is left out" in err and "backup is left out" in err
    assert set(read_panel_walk("panel").index.unique("symbol")) == {"AAA", "Z/Z"}


def test_a_users_own_expert_needs_its_config_again(cli):
    shutil.copy(ROOT / "models" / "moving_laplace.py", ".")
    Path("c.toml").write_text('[experts.a]\nmodel = "moving_laplace.py:MovingLaplace"')
    wide = WIDE[["AAA", "MMM"]][:35]
    ss.panel(wide, out="panel", config="c.toml")
    expected = ss.walk_forward(wide, 2, config="c.toml")
    for folder in ("panel", "panel/AAA"):
        status, _, err = cli("backtest", folder, "--horizon", 2, "--every-date")
        assert status == 2 and "--config" in err
        every_date(cli, folder, "--config", "c.toml", horizon=2)
    assert_same(read_panel_walk("panel"), expected)
    assert_same(read_walk("panel/AAA"), expected.xs("AAA", level="symbol"))


def test_the_command_refuses_what_it_cannot_walk(cli):
    shutil.copytree(ROOT / "tests/fixtures/release_1.2/holdings/saved", "book")
    Path("panel").mkdir()
    Path("panel/.panel").touch()
    for arguments, message in [
        (["book", "--horizon", 5], "is for a run or a panel, and book is a portfolio"),
        (["panel", "--horizon", 5], "holds no run"),
        (["panel", "--horizon", 0], "horizon"),
        (["panel", "--horizon", 5, "--combiner", "bma"], "are for a portfolio"),
        (["nowhere", "--horizon", 5], "holds no saved run"),
    ]:
        status, _, err = cli("backtest", *arguments, "--every-date")
        assert status == 2 and message in err
    assert not list(Path().rglob("walk_forward.csv"))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_shows_in_a_terminal_and_not_in_a_log(monkeypatch, capsys):
    walk(WIDE)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    walk(WIDE)
    assert "Forecasting 3 series" in terminal.getvalue() and not capsys.readouterr().out


def test_progress_needs_no_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)  # as under pythonw
    assert len(walk_alone(returns_of(WIDE["AAA"]))) == 120


def test_progress_shows_in_a_notebook_without_ipywidgets(monkeypatch, capsys):
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config

    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # a shell replaces it
    shell = InteractiveShell.instance(
        config=Config(HistoryManager={"enabled": False}), ipython_dir="ipython"
    )
    shown = []
    try:
        shell.kernel = object()
        shell.display_formatter.active_types = ["text/html"]
        shell.display_pub.publish = lambda data, **_: shown.append(data["text/html"])
        with warnings.catch_warnings(action="error"), progress_bar("A & B", 3) as advance:
            advance(1)
            advance(1)
    finally:
        InteractiveShell.clear_instance()
    assert shown[-2:] == ['A &amp; B <progress value="2" max="3"></progress>', ""]
    assert capsys.readouterr() == ("", "")
