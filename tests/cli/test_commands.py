"""forecast, update, check and combine, as a user types them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from helpers import ROOT, contents

import smc_stack as ss
from smc_stack.cli import app
from smc_stack.reading.prices.covariates import join_covariates
from smc_stack.reading.streams import read_stream
from smc_stack.reading.tables.options import Options

BARS = ROOT / "data" / "bars.csv"
CLOSE = pd.read_csv(BARS, index_col=0, parse_dates=True)["Close"][:90]
TABLES = ("log_scores.csv", "weights.csv", "forecasts.csv")


def table(path):
    return pd.read_csv(path, index_col=0)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def findings(folder, severity="alert"):
    """The code and subject of each of a summary's notices that has this severity."""
    notices = summary(folder)["notices"]
    return [(one["code"], one["subject"]) for one in notices if one["severity"] == severity]


def test_the_main_job(cli, returns):
    status, out, err = cli("forecast", "--config", ROOT / "models" / "paper.toml", "--horizon", 5)
    assert status == 0 and "Warning" not in err
    found, forecasts = summary("runs/sp500"), table("runs/sp500/forecasts.csv")
    assert forecasts.index[0] == "2015-02-18" and forecasts["observed"].tolist() == pytest.approx(
        returns[30:].tolist(), rel=1e-10
    )
    assert found["log_score"] == pytest.approx(table("runs/sp500/log_scores.csv")["stack"].mean())
    assert found["next"]["es025"] < found["next"]["q025"] < 0
    assert list(found["combiners"]) == ["eg", "soft_bayes", "ons"]
    assert found["horizon"]["sum"]["volatility"] > 2 * found["next"]["volatility"]
    for shown in (
        f"{found['log_score']:.4f}",
        f"{100 * found['next']['volatility']:#.3g}%",
        "bma (bank of filters)",
        "regret to bcrp",
    ):
        assert shown in out
    page = Path("runs/sp500/report.html").read_text()
    assert page.count("<picture>") == 8
    text = re.sub(r"data:image/png;base64,[A-Za-z0-9+/=]+", "", page)
    assert "</html>" in text and not re.search(r"https?:|//", text)
    assert set(re.findall(r'\b(?:src|srcset|href)="([^"]*)"', text)) == {""}
    assert page.index(f"{100 * found['next']['q01']:#.3g}%") < page.index("<picture>")


@pytest.mark.thorough
def test_users_files_in_a_config(cli):
    models = shutil.copytree(ROOT / "models", Path("models"))
    config = ("--config", models / "own.toml")
    assert (
        cli("forecast", BARS, "--end", "2024-06-28", *config, "--out", "run", "--no-report").status
        == 0
    )
    assert "--config" in cli("update", "run").err
    (models / "garch.py").write_text((models / "garch.py").read_text().replace("-3.0", "-2.0"))
    assert "'mine' has changed" in cli("update", "run", *config).err
    shutil.copy(ROOT / "models" / "garch.py", models)
    assert "Added 171 row" in cli("update", "run", *config).err
    expected = ss.read_config(models / "own.toml").update(ss.read_returns(BARS))
    np.testing.assert_allclose(table("run/log_scores.csv"), expected.log_scores, rtol=1e-12)


@pytest.mark.thorough
def test_covariates_from_two_files(cli):
    vix = table(ROOT / "data" / "vix.csv")
    vix.drop("2024-02-05")[:"2024-04-30"].to_csv("vix.csv")
    config = ("--config", ROOT / "models" / "covariates.toml")
    first = cli(
        "forecast",
        BARS,
        "--covariates",
        "vix.csv",
        "--end",
        "2024-04-30",
        *config,
        "--out",
        "run",
        "--no-report",
    )
    assert first.status == 0 and "no value on 1 date" in first.err
    assert (
        "'vix' is missing for 2024-05-01"
        in cli("update", "run", *config, "--end", "2024-05-03").err
    )
    vix.to_csv("vix.csv")
    added = cli("update", "run", *config, "--end", "2024-05-03").err
    assert "Added 3 row" in added and "'vix' has changed at 2024-02-05" in added
    vix.loc["2024-02-05"] = vix.loc["2024-02-02"]
    direct = ss.Stack({"garch_vix": ss.SMC(ss.models.garch_x())}, "equal")
    expected = direct.update(
        ss.read_returns(BARS, end="2024-05-03"), vix.set_axis(pd.to_datetime(vix.index))
    )
    np.testing.assert_allclose(
        table("run/log_scores.csv")["garch_vix"], expected.log_scores["garch_vix"]
    )


def test_a_regression_on_a_price_file_cannot_see_its_own_row(cli):
    y = ss.read_returns(BARS)
    pd.DataFrame({"return": y, "leak": y}).to_csv("leak.csv")
    Path("c.toml").write_text('combiner = "bma"\n[experts.a]\nmodel = "linear"\ncolumns = ["leak"]')
    assert (
        cli("forecast", "leak.csv", "--config", "c.toml", "--out", "run", "--no-report").status == 0
    )
    assert summary("run")["log_score"] < 3.5


@pytest.mark.thorough
def test_tables_with_a_target(cli):
    data = pd.read_csv(ROOT / "data" / "regression.csv")
    data[:300].to_csv("table.csv", index=False)
    assert (
        cli(
            "forecast",
            "table.csv",
            "--target",
            "y",
            "--config",
            ROOT / "models" / "regression.toml",
            "--out",
            "run",
            "--no-report",
        ).status
        == 0
    )
    assert "Added 100 row" in cli("update", "run", ROOT / "data" / "regression.csv").err
    assert summary("run")["experts"]["gp"]["weight"] > 0.5
    data.assign(y=np.where(data["x2"] > 0, "up", "down")).to_csv("labels.csv", index=False)
    Path("c.toml").write_text(
        'combiner = "bma"\n[experts.a]\nmodel = "neural_network"\nclasses = ["up", "down"]'
    )
    assert (
        cli(
            "forecast", "labels.csv", "--target", "y", "--config", "c.toml", "--out", "classes"
        ).status
        == 0
    )
    forecasts = table("classes/forecasts.csv")
    assert list(forecasts) == ["observed", "predicted", "p_up", "p_down"]
    assert (forecasts["observed"] == forecasts["predicted"]).mean() > 0.9


@pytest.mark.parametrize(
    "rows", [slice(None), slice(60, None), slice(70, None), slice(69, None)], ids=str
)
def test_update_equals_one_run(start, update, rows):
    start(CLOSE, "whole")
    start(CLOSE[:70])
    assert "Added 20 row" in update(CLOSE[rows]).err
    assert all(contents("run")[name] == contents("whole")[name] for name in TABLES)


def test_one_new_row_inherits_the_date_order(start, update):
    days = CLOSE[:"2024-04-02"]
    start(days[:-1], date_format="%d/%m/%Y")
    assert update(days[-1:], date_format="%d/%m/%Y").status == 0
    assert table("run/forecasts.csv")["observed"]["2024-04-02"] == pytest.approx(
        np.log(days.iloc[-1] / days.iloc[-2])
    )


def test_one_new_row_inherits_the_decimal_mark(start, cli):
    start(CLOSE[:70], sep=";", decimal=",")
    Path("next.csv").write_text(f"Date;Close\n{CLOSE.index[70].date()};1.400\n")
    assert cli("update", "run", "next.csv").status == 0
    assert table("run/forecasts.csv")["observed"].iloc[-1] == pytest.approx(
        np.log(1400 / CLOSE.iloc[69])
    )


def test_a_skipped_weekday_draws_a_warning(start, update):
    start(CLOSE[:70])
    assert "If the market was open between" in update(CLOSE[71:]).err


def test_new_rows_after_a_holiday_like_an_earlier_one_draw_none(start, update):
    start(CLOSE[:70].drop(CLOSE.index[40]))
    assert update(CLOSE[71:75], "--strict").status == 0
    assert update(CLOSE[77:], "--strict").status == 3


def test_replacing_a_run_from_python_forgets_its_source(start, cli):
    start(CLOSE[:70])
    other = ss.Stack({"garch": ss.SMC(ss.models.garch())}, "bma")
    other.update(-ss.read_returns(CLOSE[:70]))
    other.save("run", overwrite=True)
    CLOSE.to_csv("run.csv")
    assert "The past differs" in cli("update", "run", "run.csv").err


def test_a_days_covariate_reaches_intraday_bars_on_the_next_day():
    Path("vix.csv").write_text("date,vix\n2024-01-02,10\n2024-01-03,80\n2024-01-04,-999\n")
    hours = pd.to_datetime(["2024-01-03 09:00", "2024-01-03 15:00", "2024-01-05 09:00"])
    assert join_covariates("vix.csv", ["vix"], hours, Options(), {})["vix"].tolist() == [10, 10, 80]


def test_a_span_applies_to_a_table_with_a_target():
    y, x = read_stream(BARS, "Close", None, Options(start="2024-02-01", end="2024-02-02"))
    assert y.tolist() == CLOSE["2024-02-01":"2024-02-02"].tolist() and x.shape == (2, 3)


def test_an_adjustment_is_no_difference(start, update):
    start(CLOSE[:70])
    assert update((CLOSE[:80] * 0.4937).round(2)).status == 0
    assert update((CLOSE[80:] * 0.4937).round(2)).status == 0
    np.testing.assert_allclose(
        table("run/forecasts.csv")["observed"], np.log(CLOSE).diff()[31:], atol=2e-5
    )


@pytest.mark.parametrize(
    ("change", "message", "status"),
    [
        (lambda p: p[:70], "No new rows", 0),
        (lambda p: p[10:40], "No new rows", 0),
        (lambda p: p.mask(p.index == "2024-02-07", p + 0.01), "price at 2024-02-07", 2),
        (
            lambda p: (0.5 * p.mask(p.index == "2024-02-07", p * 1.001)).round(2),
            "return at 2024-02-07",
            2,
        ),
        (lambda p: p.drop(pd.Timestamp("2024-02-07")), "2024-02-07 is in the saved run but not", 2),
        (lambda p: p.drop(p.index[69]), "is in the saved run but not", 2),
        (lambda p: p[70:] / 2, "a split, another series", 2),
        (lambda p: p[69:] * 1.01, "One row cannot show", 2),
        (lambda p: np.log(p).diff().rename("return"), "--kind returns", 2),
    ],
)
def test_an_update_that_adds_nothing_changes_nothing(start, update, change, message, status):
    start(CLOSE[:70])
    before, outcome = contents("run"), update(change(CLOSE))
    assert message in outcome.out + outcome.err and outcome.status == status
    assert contents("run") == before


def test_undated_returns(start, update):
    y = np.log(CLOSE).diff()[1:].rename("return")
    start(y, "whole", index=False)
    start(y[:60], index=False)
    assert "Added 10 row" in update(y[:70], index=False).err
    assert "--append" in update(y[70:], index=False).err
    assert "return at 20" in update(y.mask(y.index == y.index[20], 0.5), index=False).err
    assert update(y[70:], "--append", index=False).status == 0
    assert contents("run")["log_scores.csv"] == contents("whole")["log_scores.csv"]


def test_python_and_the_command_line_share_a_run(start, update):
    start(CLOSE, "whole")
    start(CLOSE[:70])
    stack = ss.Stack.load("run")
    stack.update(ss.read_returns(CLOSE)[69:79])
    stack.save("run")
    assert "must reach back" in update(CLOSE[80:]).err
    assert update(CLOSE).status == 0
    assert contents("run")["log_scores.csv"] == contents("whole")["log_scores.csv"]


def test_two_updates_at_once(start):
    start(CLOSE, "whole")
    start(CLOSE[:70])
    command = [sys.executable, "-m", "smc_stack", "update", "run", "whole.csv"]
    racers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert sorted("No new rows" in racer.communicate()[0] for racer in racers) == [False, True]
    assert contents("run")["log_scores.csv"] == contents("whole")["log_scores.csv"]


def test_forecast_overwrites_only_when_told(cli, start, small_config):
    start(CLOSE[:70])
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("keep")
    for folder in ("run", "mine"):
        before = contents(folder)
        outcome = cli("forecast", "--config", small_config, "--out", folder)
        assert outcome.status == 2 and "--overwrite" in outcome.err and contents(folder) == before
        start(CLOSE, folder, "--overwrite")
    assert Path("mine/notes.txt").read_text() == "keep"


def test_names_stay_text(cli):
    file = "i.csv" if os.name == "nt" else "<i>.csv"  # Windows allows no such name
    CLOSE.to_csv(file)
    names = ["<script>alert(1)</script>", "=1+1", r"$\x$"]
    Path("c.toml").write_text(
        "combiner = 'bma'\n" + "".join(f"[experts.'{n}']\nmodel = 'garch'\n" for n in names)
    )
    assert cli("forecast", file, "--config", "c.toml", "--out", "run").status == 0
    page = Path("run/report.html").read_text()
    assert "<script" not in page and "<i>" not in page and "&lt;script&gt;" in page
    assert list(table("run/weights.csv"))[1] == "'=1+1"
    assert "=1+1, " in cli("combine", "run/log_scores.csv", "--combiner", "bma").err.replace(
        "'=", ""
    )


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("sead = 1", "Did you mean 'seed'"),
        ("seed = 1.5", "seed cannot be 1.5"),
        ("[combiner]\nname = 'onz'", "Did you mean 'ons'"),
        ("[combiner]\nname = 'eg'\netta = 1", "Did you mean 'eta'"),
        ("[experts.a]\nmodel = 'gjr_garh'", "Expert 'a'.*Did you mean 'gjr_garch'"),
        ("[experts.a]\nmodel = 'garch'\nparticels = 5", "Did you mean 'particles'"),
        ("[experts.a]\nmoves = 5", "needs a line such as model"),
        ("[experts.a]\nmodel = 'absent.py:f'", "absent.py: It cannot be read"),
        ("[experts.a]\nmodel = 'bad.py:f'", "ZeroDivisionError.*\n.*bad.py, line 2"),
        ("[experts.a", "not valid TOML"),
        ("warmup = 5000", "shorter than the warm-up"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(cli, config, message):
    Path("c.toml").write_text(config)
    Path("bad.py").write_text("def f(y):\n    1 / 0\n")
    status, out, err = cli("forecast", "--config", "c.toml")
    assert (status, out) == (2, "") and "Traceback" not in err
    assert len(re.findall(r"^(?:Error|Warning): ", err, re.MULTILINE)) == 1
    assert pd.Series([err]).str.contains(message).all()
    assert not Path("runs").exists()


def test_check(cli):
    model = f"{ROOT / 'models' / 'garch.py'}:garch"
    wrong, right = cli("check", model), cli("check", model, BARS, "--scale", 0.01)
    assert wrong.status == 1 and "far from the data's scale" in wrong.out
    assert right.status == 0 and "parameters: omega, alpha, beta" in right.out


def test_combine_any_table(cli):
    scores = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, 3)), columns=["a", "b", "stack"]
    ).rename_axis("time")
    scores.loc[5, "a"], scores.loc[7, "b"] = np.nan, -np.inf
    scores.to_csv("scores.csv", sep=";", decimal=",")
    status, out, _ = cli(
        "combine", "scores.csv", "--combiner", "bma", "--combiner", "ons", "--json", "--out", "out"
    )
    assert status == 0
    assert json.loads(out) == pytest.approx(
        {name: ss.combine(scores, name).log_score.mean() for name in ("bma", "ons")}
    )
    behind = ss.combine(scores, "bcrp").log_score.sum() - ss.combine(scores, "ons").log_score.sum()
    assert table("out/combiners.csv").loc["ons", "regret_to_bcrp"] == pytest.approx(behind)
    assert Path("out/weights.png").read_bytes().startswith(b"\x89PNG")
    for text, message in {
        "a,a\n1,2\n": "Two columns",
        "a,b\n1,2\n3,inf\n": "Line 3.*'b'",
        "a,b\n1,2\n3,x\n4,5\n": "Line 3: 'x' in column 'b'",
        "a,b\n1,2\n3,4\nx,5\n": "Line 4: 'x'",
    }.items():
        Path("bad.csv").write_text(text)
        assert pd.Series([cli("combine", "bad.csv").err]).str.contains(message).all()


def test_help_imports_no_jax():
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "smc_stack", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "forecast" in trace.stdout
    assert not {"jax", "pandas"} & {
        line.split("|")[-1].strip() for line in trace.stderr.splitlines()
    }


def test_an_unwritable_cache_folder_does_no_harm(monkeypatch):
    Path("file").touch()
    Path("scores.csv").write_text("a\n1\n2\n")
    monkeypatch.setenv("SMC_STACK_CACHE", "file/cache")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)  # it would be used instead
    outcome = subprocess.run(
        [
            sys.executable,
            "-m",
            "smc_stack",
            "combine",
            "scores.csv",
            "--combiner",
            "equal",
            "--json",
        ],
        capture_output=True,
        text=True,
    )
    assert json.loads(outcome.stdout) == {"equal": 1.5} and "Warning" not in outcome.stderr


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_lists_every_flag_once_with_the_usual_ones_first(cli, name):
    text = cli(name, "--help").out
    command = typer.main.get_command(app).commands[name]
    flags = [option.opts[0] for option in command.params if option.opts[0].startswith("--")]
    assert sorted(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)) == sorted([*flags, "--help"])
    titles = re.findall(r"^(\w[\w ]+):$", text, re.MULTILINE)
    assert "Usual options" in titles[:2]
