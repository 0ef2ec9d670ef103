"""Small runs that a release saves and continues, for later versions to be held to.

    python tests/released_runs.py tests/fixtures/release_1.2 calendar holdings outside paths

Each case gets a folder with its inputs, the run as `saved`, and its tables once `continued`.
Pickles go in a folder beside the release's, unless that exists.
"""

import pickle
import platform
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
TABLES = ("log_scores.csv", "weights.csv", "forecasts.csv")
# Folders that an earlier release began, and that the present one continues and saves again.
INHERITED = {"run_of_1.0": "release_1.0/covariates", "portfolio_of_1.1": "release_1.1/portfolio"}
PORTFOLIOS = ("portfolio", "holdings", "quantities", "portfolio_of_1.1")
WITH_OWN_CODE = ("own_model", "own_code", "on_top")

OWN_MODELS = """\
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan


def regression(y, x):
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 0.01).expand([1]))
    noise = numpyro.sample("noise", dist.LogNormal(0.0, 0.5))

    def step(size, row):
        y_t, mean = row
        numpyro.sample("y", dist.Laplace(mean, noise * size), obs=y_t)
        return 0.9 * size + 0.1 * jnp.abs(y_t), None

    scan(step, 1.0, (y, x @ slopes))


def wider(y, base):
    numpyro.sample("y", base.scaled(numpyro.sample("size", dist.LogNormal(0.0, 0.2))), obs=y)
"""

CONFIGS = {
    "past_memory": """
[experts]
gjr = { model = "gjr_garch", innovations = "t", particles = 200, memory = 100 }
aparch = { model = "aparch", innovations = "ged", particles = 200, memory = 100 }
""",
    "chains": """
combiner = "ons"
[experts]
ewma = { model = "ewma", particles = 100, chains = 3 }
""",
    "latent": """
combiner = "bma"
[experts]
sv = { model = "stochastic_volatility", leverage = true, particles = 50, inner_particles = 16 }
regimes = { model = "markov_switching", particles = 50, inner_particles = 16 }
""",
    "covariates": """
combiner = "eg"
[experts]
range = { model = "range_garch", particles = 200 }
vix = { model = "garch_x", columns = ["vix"], particles = 200 }
""",
    "regression": """
combiner = "dma"
[experts]
linear = { model = "linear" }
gp = { model = "gaussian_process", frequencies = 4 }
network = { model = "neural_network", hidden = [4] }
""",
    "own_model": """
combiner = "recent_leader.py:recent_leader"
[experts]
garch = { model = "garch.py:garch", scale = 0.01, particles = 200 }
regression = { model = "own.py:regression", scale = "auto", columns = ["vix"], particles = 200 }
laplace = { model = "moving_laplace.py:MovingLaplace" }
""",
    "panel": """
combiner = "bma"
[experts]
garch = { model = "garch", particles = 100 }
""",
    "market": """
combiner = "eg"
market = true
[experts]
garch = { model = "garch" }
bars = { model = "measured_egarch", particles = 200 }
""",
    "portfolio": """
combiner = "bma"
[experts]
garch = { model = "garch" }
""",
    "calendar": """
combiner = "eg"
bank = "instant"
[experts]
bars = { model = "measured_egarch", particles = 200 }
""",
    "outside": """
combiner = "bma"
market = true
[experts]
moments = { model = "external", file = "moments.csv" }
quantiles = { model = "external", file = "quantiles.csv" }
trained = { model = "pretrained", weights = "weights.npz" }
""",
    "on_top": """
combiner = "bma"
bank = "instant"
[experts]
mine = { model = "own.py:wider", builds_on = "pretrained", particles = 200 }
""",
    "paths": """
combiner = "bma"
[experts]
sv = { model = "stochastic_volatility", particles = 100 }
""",
    "holdings": """
combiner = "equal"
bank = "instant"
""",
    "intraday": """
combiner = "dons"
compare = ["equal"]
market = true
[experts]
ewma = { model = "ewma", particles = 100, chains = 2, memory = 100 }
regimes = { model = "markov_switching", particles = 50, inner_particles = 16 }
""",
    "own_code": """
combiner = "recent_leader.py:recent_leader"
market = true
[experts]
regression = { model = "own.py:regression", scale = "auto", columns = ["vix"], particles = 200 }
laplace = { model = "moving_laplace.py:MovingLaplace" }
mondays = { model = "linear", columns = ["monday"], known_ahead = true }
""",
    "classes": """
combiner = "soft_bayes"
[experts]
small = { model = "neural_network", hidden = [2], classes = ["down", "up"] }
large = { model = "neural_network", hidden = [4], classes = ["down", "up"] }
""",
    "quantities": """
combiner = "bma"
[experts]
linear = { model = "linear", lags = 1 }
""",
}


def first_command(case):
    if case == "run_of_1.0":
        return ["update", "saved", "first.csv"]
    config = [] if case in ("default_bank", "measures") else ["--config", "config.toml"]
    further = {
        "default_bank": ["--horizon", "3"],
        "covariates": ["--covariates", "vix.csv"],
        "own_model": ["--covariates", "vix.csv"],
        "regression": ["--target", "y"],
        "market": ["--level", "0.001", "--position", "-100"],
        "portfolio": ["--weights", "weights.csv"],
        "calendar": ["--announcements", "dates.csv", "--splits", "splits.csv", "--no-drift"],
        "holdings": ["--weights", "held.csv", "--base-currency", "USD", "--stress", "stress.toml"],
        "measures": ["--covariates", "vix.csv", "--horizon", "3", "--position", "100"],
        "intraday": ["--percent", "--timezone", "America/New_York", "--level", "0.001"],
        "own_code": ["--covariates", "vix.csv"],
        "on_top": ["--covariates", "vix.csv", "--announcements", "dates.csv"],
        "classes": ["--target", "y"],
        "quantities": ["--weights", "held.csv", "--splits", "splits.csv"],
        "portfolio_of_1.1": ["--weights", "weights.csv"],
    }
    command = "portfolio" if case in PORTFOLIOS else "panel" if case == "panel" else "forecast"
    return [command, "first.csv", "--out", "saved", "--no-report", *config, *further.get(case, [])]


def next_command(case):
    if case == "panel":
        return ["panel", "all.csv", "--out", "saved", "--config", "config.toml"]
    if case in PORTFOLIOS:
        return ["portfolio", "all.csv", *first_command(case)[2:]]
    if case == "from_python":
        return ["update", "saved", "all.csv", "--no-report"]
    config = ["--config", "config.toml"] if case in WITH_OWN_CODE else []
    return ["update", "saved", "all.csv", *config]


def save_from_python(folder):
    import smc_stack as ss

    experts = {
        "linear": ss.experts.Linear(lags=2),
        "gp": ss.experts.GaussianProcess(lags=1, frequencies=4),
        "network": ss.experts.NeuralNetwork(lags=1, hidden=[4]),
    }
    stack = ss.Stack(experts, "hybrid")
    stack.update(ss.read_returns(folder / "first.csv"))
    stack.save(folder / "saved")


def hourly_percent_returns():
    """Sessions of seven bars, with a wide first bar and some that do not trade."""
    days = pd.bdate_range("2024-02-01", periods=40)  # the clocks change on 10 March
    hours = pd.to_timedelta(np.arange(10, 17), "h")
    times = pd.DatetimeIndex([day + hour for day in days for hour in hours], name="time")
    random = np.random.default_rng(1)
    sizes = np.tile([1.0, 0.4, 0.2, 0.15, 0.15, 0.2, 0.4], len(days))
    returns = sizes * random.standard_normal(len(times)) * (random.random(len(times)) > 0.08)
    return pd.DataFrame({"return": returns.round(4)}, times.tz_localize("America/New_York"))


def write_inherited(case, folder):
    shutil.copytree(ROOT / "tests" / "fixtures" / INHERITED[case], folder, dirs_exist_ok=True)
    shutil.rmtree(folder / "continued")
    header_and_rows = (folder / "all.csv").read_text().splitlines(keepends=True)[:76]
    (folder / "first.csv").write_text("".join(header_and_rows))


def write_outside_forecasts(prices, folder):
    size = np.sqrt((np.log(prices).diff() ** 2).ewm(alpha=0.06).mean().shift()[10:])
    pd.DataFrame({"mean": 0.0, "volatility": size, "nu": 6}).to_csv(folder / "moments.csv")
    scores = {"q01": -2.6, "q25": -0.6, "q75": 0.6, "q99": 2.6}
    pd.DataFrame({name: z * size[30:] for name, z in scores.items()}).to_csv(
        folder / "quantiles.csv"
    )
    with np.load(ROOT / "smc_stack" / "pretrained" / "weights.npz") as sets:
        first = {name: own[:1] if own.ndim else own for name, own in sets.items()}
    np.savez(folder / "weights.npz", **first)


def write_inputs(case, folder):
    bars = pd.read_csv(ROOT / "data" / "bars.csv", index_col=0)
    vix = pd.read_csv(ROOT / "data" / "vix.csv", index_col=0)
    first, last = {"past_memory": (170, 230), "intraday": (178, 218)}.get(case, (60, 100))
    data = bars[["Close"]]
    if case == "regression":
        data = pd.read_csv(ROOT / "data" / "regression.csv", index_col=0)
    elif case == "panel":
        data = pd.DataFrame({"AAA": bars["Close"], "BBB": bars["Open"]})
    elif case == "portfolio":
        data = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0)[["STOCK", "BOND"]]
        (folder / "weights.csv").write_text("date,STOCK,BOND\n2024-01-31,1,1\n2024-04-30,1,-1\n")
    elif case == "holdings":
        data = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0)[["STOCK", "TECH", "BOND"]]
        data = data.rename(columns={"BOND": "EURUSD"}) / [1, 1, 100]
        held = "symbol,quantity,currency\nSTOCK,30,USD\nTECH,-10,EUR\nEUR,500,EUR\n"
        (folder / "held.csv").write_text(held)
        (folder / "stress.toml").write_text("[fall]\nshock = { STOCK = -0.05 }\n")
    elif case in ("covariates", "market", "calendar"):
        data = bars
    elif case == "measures":
        data = data.assign(rv=(np.log(bars["High"] / bars["Low"]) ** 2 / np.log(16)).round(9))
    elif case == "intraday":
        data = hourly_percent_returns()
    elif case == "own_code":
        vix["monday"] = (pd.DatetimeIndex(vix.index).day_of_week == 0).astype(int)
    elif case == "classes":
        data = pd.read_csv(ROOT / "data" / "regression.csv")
        data["y"] = np.where(data["y"] > 0, "up", "down")
    elif case == "quantities":
        # GOLD is not held, and SHORT has too few prices to be forecast.
        data = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0)
        data = data.rename(columns={"TECH": "SHORT"})
        data["SHORT"] = data["SHORT"].iloc[50:60]
        data.iloc[:45, data.columns.get_loc("STOCK")] *= 2
        (folder / "splits.csv").write_text(f"date,symbol,ratio\n{data.index[45]},STOCK,2\n")
        held = ["2024-01-31,STOCK,10", "2024-01-31,BOND,30", "2024-04-30,STOCK,30"]
        (folder / "held.csv").write_text("\n".join(["date,symbol,quantity", *held, ""]))
    if case == "calendar":
        data.iloc[:50] *= 2
        data.iloc[first - 1] *= 1.5  # the saved run ends on a bad price
        (folder / "splits.csv").write_text(f"date,ratio\n{data.index[50]},2\n")
        (folder / "dates.csv").write_text("\n".join(["date", *data.index[[40, 80]], ""]))
    if case == "on_top":
        (folder / "dates.csv").write_text(f"date,kind\n{data.index[40]},earnings\n")
    if case == "outside":
        write_outside_forecasts(bars["Close"][: last + 1], folder)
    if case == "market":
        data.iloc[40:46] = data.iloc[39].to_numpy()  # a halt
    data.iloc[:first].to_csv(folder / "first.csv", index=case != "classes")
    data.iloc[:last].to_csv(folder / "all.csv", index=case != "classes")
    if case in CONFIGS:
        (folder / "config.toml").write_text(CONFIGS[case].lstrip())
    if "vix.csv" in first_command(case):
        vix.iloc[: last + 1].to_csv(folder / "vix.csv")  # with a row that is known ahead
    if case in WITH_OWN_CODE:
        (folder / "own.py").write_text(OWN_MODELS)
        for name in ("garch.py", "moving_laplace.py", "recent_leader.py"):
            shutil.copy(ROOT / "models" / name, folder)


def make_paths_relative(folder):
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace(f"{folder}/", ""))


def arithmetic():
    """What decides the last digit of a result."""
    about = Path("/proc/cpuinfo")
    text = about.read_text() if about.exists() else ""
    names = re.findall(r"model name\s*: (.*)", text)
    widest = "avx512f" if "avx512f" in text.split() else "no avx512f"
    versions = [f"{name} {version(name)}" for name in ("jaxlib", "numpyro", "blackjax", "numpy")]
    return "\n".join([*names[:1], platform.machine(), widest, *versions, ""])


def make(case, folder):
    def run(arguments):
        subprocess.run([sys.executable, "-m", "smc_stack", *arguments], cwd=folder, check=True)

    folder.mkdir(parents=True)
    (write_inherited if case in INHERITED else write_inputs)(case, folder)
    if case == "from_python":
        save_from_python(folder)
    else:
        run(first_command(case))
    make_paths_relative(folder)
    shutil.copytree(folder / "saved", folder / "untouched")
    run(next_command(case))
    (folder / "saved").rename(folder / "continued")
    (folder / "untouched").rename(folder / "saved")
    for path in list(folder.rglob("*")):
        is_state = "continued" in path.parts and path.name not in (*TABLES, "summary.json")
        if path.is_file() and (is_state or path.name == ".lock"):
            path.unlink()
    (folder / "arithmetic.txt").write_text(arithmetic())


def make_pickles(folder):
    import smc_stack as ss

    stack = ss.Stack({"garch": ss.SMC(ss.models.garch(), particles=100)}, "bma", bank="instant")
    result = stack.update(ss.sp500()[:40])
    prices = pd.read_csv(ROOT / "data" / "assets.csv", index_col=0, parse_dates=True)
    portfolio = ss.run_portfolio(
        prices[["STOCK", "BOND"]][:40], {"STOCK": 1, "BOND": -1}, bank="instant"
    )
    folder.mkdir()
    values = {"stack": stack, "result": result, "forecast": stack.predict(), "portfolio": portfolio}
    for name, value in values.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    pickles = Path(sys.argv[1].replace("release_", "pickles_"))
    if not pickles.exists():
        make_pickles(pickles)
    for name in sys.argv[2:]:
        make(name, Path(sys.argv[1]).absolute() / name)
