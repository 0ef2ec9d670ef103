"""Small runs that a release saves and continues, for later versions to be held to.

    python tests/released_runs.py tests/fixtures/release_1.2 calendar holdings outside paths

Each case gets a folder with its inputs, the run as `saved`, and its tables once `continued`.
Pickles go in a folder beside the release's.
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
    "paths": """
combiner = "bma"
[experts]
sv = { model = "stochastic_volatility", particles = 100 }
""",
    "holdings": """
combiner = "equal"
bank = "instant"
""",
}


def first_command(case):
    config = [] if case == "default_bank" else ["--config", "config.toml"]
    further = {
        "default_bank": ["--horizon", "3"],
        "covariates": ["--covariates", "vix.csv"],
        "own_model": ["--covariates", "vix.csv"],
        "regression": ["--target", "y"],
        "market": ["--level", "0.001", "--position", "-100"],
        "portfolio": ["--weights", "weights.csv"],
        "calendar": ["--announcements", "dates.csv", "--splits", "splits.csv", "--no-drift"],
        "holdings": ["--weights", "held.csv", "--base-currency", "USD", "--stress", "stress.toml"],
    }
    command = {"panel": "panel", "portfolio": "portfolio", "holdings": "portfolio"}.get(
        case, "forecast"
    )
    return [command, "first.csv", "--out", "saved", "--no-report", *config, *further.get(case, [])]


def next_command(case):
    if case == "panel":
        return ["panel", "all.csv", "--out", "saved", "--config", "config.toml"]
    if case in ("portfolio", "holdings"):
        return ["portfolio", "all.csv", *first_command(case)[2:]]
    config = ["--config", "config.toml"] if case == "own_model" else []
    return ["update", "saved", "all.csv", *config]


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
    first, last = (170, 230) if case == "past_memory" else (60, 100)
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
    if case == "calendar":
        data.iloc[:50] *= 2
        data.iloc[first - 1] *= 1.5  # the saved run ends on a bad price
        (folder / "splits.csv").write_text(f"date,ratio\n{data.index[50]},2\n")
        (folder / "dates.csv").write_text("\n".join(["date", *data.index[[40, 80]], ""]))
    if case == "outside":
        write_outside_forecasts(bars["Close"][: last + 1], folder)
    if case == "market":
        data.iloc[40:46] = data.iloc[39].to_numpy()  # a halt
    data.iloc[:first].to_csv(folder / "first.csv")
    data.iloc[:last].to_csv(folder / "all.csv")
    if case in CONFIGS:
        (folder / "config.toml").write_text(CONFIGS[case].lstrip())
    if case in ("covariates", "own_model"):
        vix.iloc[:last].to_csv(folder / "vix.csv")
    if case == "own_model":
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
    names, widest = re.findall(r"model name\s*: (.*)", text), re.findall(r"\bavx512f\b", text)[:1]
    versions = [f"{name} {version(name)}" for name in ("jaxlib", "numpyro", "blackjax", "numpy")]
    return "\n".join([*names[:1], platform.machine(), *widest, *versions, ""])


def make(case, folder):
    def run(arguments):
        subprocess.run([sys.executable, "-m", "smc_stack", *arguments], cwd=folder, check=True)

    folder.mkdir(parents=True)
    write_inputs(case, folder)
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


def make_pickles(folder):
    import smc_stack as ss

    stack = ss.Stack({"garch": ss.SMC(ss.models.garch(), particles=100)}, "bma", bank="instant")
    result = stack.update(ss.sp500()[:40])
    folder.mkdir()
    for name, value in {"stack": stack, "result": result, "forecast": stack.predict()}.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    make_pickles(Path(sys.argv[1].replace("release_", "pickles_")))
    for name in sys.argv[2:]:
        make(name, Path(sys.argv[1]).absolute() / name)
    Path(sys.argv[1], "arithmetic.txt").write_text(arithmetic())
