"""This module defines the flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

_READER = {
    "column": ("NAME", "The series' column, by name or by position from 1."),
    "kind": ("prices|returns", "What that column holds."),
    "return_type": (
        "log|simple|change",
        "Returns from prices, or a level's changes.  [default: log]",
    ),
    "percent": (None, "The column holds percent returns: divide them by 100."),
    "date_column": ("NAME", "The column of times, or none."),
    "date_format": ("FORMAT", "Such as %d/%m/%Y; or excel, epoch_s, epoch_ms, epoch_us, epoch_ns."),
    "timezone": ("ZONE", "Convert times that have a zone to this one, such as Europe/Berlin."),
    "start": ("DATE", "The first date to use, as 2019-12-31."),
    "end": ("DATE", "The last date to use."),
    "encoding": ("NAME", "The text encoding, such as cp1250."),
    "separator": ("CHARACTER", "What separates cells: one character, tab or space."),
    "decimal": (".|,", "The decimal mark."),
    "sheet": ("NAME", "The sheet of a workbook."),
    "missing": ("CODES", "Numbers that stand for no value, as in --missing=-999,0; or none."),
}
TABLE_FLAGS = ("date_format", "encoding", "separator", "decimal", "sheet")


def flag(name: str, metavar: str | None, text: str) -> Any:
    """Return a Typer option with this help text, whose default is not shown."""
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Source = Annotated[
    str | None,
    typer.Argument(
        metavar="[FILE]", help="Prices or returns; - for standard input.", show_default=False
    ),
]
Ticker = Annotated[str | None, flag("--ticker", "SYMBOL", "Fetch daily prices from Yahoo.")]
Run = Annotated[Path, typer.Argument(metavar="DIR", help="A saved run.", show_default=False)]
Sources = Annotated[
    list[str] | None,
    typer.Argument(metavar="[FILE]...", help="Single, wide or long files.", show_default=False),
]
Tickers = Annotated[
    list[str] | None, flag("--ticker", "SYMBOL", "Yahoo tickers: repeat it, or separate by commas.")
]
SymbolColumn = Annotated[
    str | None, flag("--symbol-column", "NAME", "The column of symbols in a long file.")
]
Workers = Annotated[int | None, flag("--workers", "N", "Local processes.  [default: one a core]")]
Scheduler = Annotated[
    str | None, flag("--scheduler", "ADDRESS", "Run on this Dask scheduler instead.")
]
Levels = Annotated[
    list[float] | None,
    flag("--level", "P", "Add the quantile and shortfall at P, such as 0.001. Repeatable."),
]
Position = Annotated[
    float | None,
    flag("--position", "AMOUNT", "Give its losses in money. Negative for a short."),
]
Config = Annotated[Path | None, flag("--config", "FILE", "A TOML file of experts and combiner.")]
Bank = Annotated[
    str | None,
    flag(
        "--bank",
        "default|lean|instant",
        "The built-in experts. lean is the pretrained one and one filter; instant has no filter.",
    ),
]
Combiner = Annotated[str | None, flag("--combiner", "NAME", "A combiner's name, or file.py:name.")]
DependenceCombiner = Annotated[
    str | None, flag("--combiner", "NAME", "The rule that weighs a portfolio's dependence experts.")
]
Dependence = Annotated[
    list[str] | None,
    flag("--dependence", "FILE.py:NAME", "Add a dependence expert of your own. Repeatable."),
]
Drift = Annotated[
    bool | None,
    flag("--drift/--no-drift", None, "Whether a horizon keeps its estimated mean.  [default: yes]"),
]
Seed = Annotated[int | None, flag("--seed", "N", "The seed.  [default: 0]")]
Warmup = Annotated[
    int | None, flag("--warmup", "N", "First rows, learned but not scored.  [default: 30]")
]
Horizon = Annotated[
    int | None, flag("--horizon", "H", "Also forecast 1 to H steps ahead (at most 1,000).")
]
Covariates = Annotated[
    str | None, flag("--covariates", "FILE", "A second file of covariates, joined by time.")
]
Announcements = Annotated[
    str | None,
    flag(
        "--announcements",
        "FILE",
        "Past and coming dates of news: date, and perhaps symbol and kind.",
    ),
]
Earnings = Annotated[
    bool | None, flag("--earnings/--no-earnings", None, "Whether to get earnings dates from Yahoo.")
]
Splits = Annotated[
    str | None, flag("--splits", "FILE", "date,ratio and perhaps symbol. 2 means two for one.")
]
Out = Annotated[
    Path | None, flag("--out", "DIR", "The folder to write.  [default: a new one in runs/]")
]
Overwrite = Annotated[
    bool, flag("--overwrite", None, "Write even if the folder holds a run or other files.")
]
Revise = Annotated[
    bool, flag("--revise", None, "Accept a corrected past or a changed config, and learn it again.")
]
Bars = Annotated[
    bool | None,
    flag(
        "--bars/--no-bars",
        None,
        "Whether to use a file's bars or realised variance.",
    ),
]
Json = Annotated[bool, flag("--json", None, "Print the summary as JSON in place of the tables.")]
Strict = Annotated[
    bool, flag("--strict", None, "Exit with status 3 if an alert bears on the next forecast.")
]
Report = Annotated[bool | None, flag("--report/--no-report", None, "Whether to write report.html.")]


def each_ticker(given: list[str] | None) -> list[str]:
    """Return the symbols from repeated or comma-separated --ticker flags."""
    return [name.strip() for group in given or [] for name in group.split(",") if name.strip()]


def with_reader_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that adds the named file-reading flags, or all of them, to a command.

    The flags that a user gives reach the command as the dict `reading`.
    """
    added = []
    for name in names or _READER:
        metavar, text = _READER[name]
        option = flag(f"--{name.replace('_', '-')}", metavar, text)
        annotation = Annotated[str | None, option] if metavar else Annotated[bool, option]
        added.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if metavar else False,
                annotation=annotation,
            )
        )

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            reading = {flag.name: given.pop(flag.name) for flag in added}
            command(reading={name: value for name, value in reading.items() if value}, **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
        wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in [*own, *added]}
        return wrapper

    return decorate
