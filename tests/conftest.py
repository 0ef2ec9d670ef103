import gc
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]
# One compile cache for every test process, apart from the user's own.
os.environ["SMC_STACK_CACHE"] = str(ROOT / ".test_cache")
os.environ["MPLBACKEND"] = "Agg"
sys.path.append(str(ROOT / "models"))

from helpers import ONE_GARCH  # noqa: E402

import smc_stack as ss  # noqa: E402
from smc_stack.cli import main  # noqa: E402
from smc_stack.runs.many import workers  # noqa: E402

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    """Tracing makes many small objects, so rarer collections save a fifth of the time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def returns():
    return ss.sp500()


@pytest.fixture(scope="session")
def fitted(returns):
    """Two filters through the S&P 500. Tests must not update it."""
    experts = {
        "garch": ss.SMC(ss.models.garch()),
        "gjr_t": ss.SMC(ss.models.gjr_garch(innovations="t")),
    }
    stack = ss.Stack(experts, "eg")
    stack.update(returns)
    return stack


@pytest.fixture
def workers_in_this_process(monkeypatch):
    """Starting a process takes longer than a small job."""
    monkeypatch.setattr(
        workers, "run_locally", lambda work, jobs, **_: workers.run_here(work, jobs)
    )


@pytest.fixture(scope="session")
def book(tmp_path_factory, returns):
    """The folder of a small portfolio, made by a real worker. Tests must not change it."""
    folder = tmp_path_factory.mktemp("portfolio")
    (folder / "one.toml").write_text(ONE_GARCH)
    wide = pd.DataFrame({"A": returns, "B": returns + returns.shift()})[1:151]
    ss.run_portfolio(wide, out=folder / "book", config=folder / "one.toml", workers=1)
    return folder / "book"


@pytest.fixture
def small_config():
    Path("small.toml").write_text(ONE_GARCH)
    return "small.toml"


@pytest.fixture
def start(cli, small_config):
    def run(series, out="run", *flags, **form):
        series.to_csv(f"{out}.csv", **form)
        outcome = cli(
            "forecast", f"{out}.csv", "--config", small_config, "--out", out, "--no-report", *flags
        )
        assert outcome.status == 0, outcome.err
        return outcome

    return run


@pytest.fixture
def update(cli):
    def run(series, *flags, **form):
        series.to_csv("next.csv", **form)
        return cli("update", "run", "next.csv", *flags)

    return run
