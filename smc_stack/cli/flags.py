"""The flags that several commands share, one by one and in groups.

A group is a dataclass. A command that has a parameter of its type gets a flag for each field.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option
from typer.models import ArgumentInfo, OptionInfo

from smc_stack.aliases import JSON
from smc_stack.containers import without_empty, without_none

if TYPE_CHECKING:
    from smc_stack.runs.single.request import Request


def flag(name: str, metavar: str | None, text: str) -> OptionInfo:
    """Return an option with this help text, whose default is not shown."""
    return Option(name, metavar=metavar, help=text, show_default=False)


def argument(metavar: str, text: str | None = None) -> ArgumentInfo:
    """Return a positional argument with this help text."""
    return Argument(metavar=metavar, help=text, show_default=False)


Source = Annotated[str | None, argument("[FILE]", "Prices or returns; - for standard input.")]
Ticker = Annotated[str | None, flag("--ticker", "SYMBOL", "Fetch daily prices from Yahoo.")]
SavedFolder = Annotated[Path, argument("DIR", "A saved run.")]
ConfigFile = Annotated[
    Path | None, flag("--config", "FILE", "A TOML file of experts and combiner.")
]
CombinerName = Annotated[
    str | None, flag("--combiner", "NAME", "A combiner's name, or file.py:name.")
]
CovariatesFile = Annotated[
    str | None, flag("--covariates", "FILE", "A second file of covariates, joined by time.")
]
Seed = Annotated[int | None, flag("--seed", "N", "The seed.  [default: 0]")]
Drift = Annotated[
    bool | None,
    flag("--drift/--no-drift", None, "Whether a horizon keeps its estimated mean.  [default: yes]"),
]
Revise = Annotated[
    bool, flag("--revise", None, "Accept a corrected past or a changed config, and learn it again.")
]
Out = Annotated[
    Path | None, flag("--out", "DIR", "The folder to write.  [default: a new one in runs/]")
]
Overwrite = Annotated[
    bool, flag("--overwrite", None, "Write even if the folder holds a run or other files.")
]
Report = Annotated[bool | None, flag("--report/--no-report", None, "Whether to write report.html.")]
Json = Annotated[bool, flag("--json", None, "Print the summary as JSON in place of the tables.")]


@dataclass
class StrictFlags:
    """Which alerts fail a command."""

    strict: Annotated[
        bool, flag("--strict", None, "Exit with status 3 if an alert bears on the next forecast.")
    ] = False
    allow: Annotated[
        list[str] | None,
        flag("--allow", "CODE", "Let this alert pass --strict, such as late_price. Repeatable."),
    ] = None


@dataclass
class TableFlags:
    """How any file becomes a table."""

    date_format: Annotated[
        str | None,
        flag(
            "--date-format",
            "FORMAT",
            "Such as %d/%m/%Y; or excel, epoch_s, epoch_ms, epoch_us, epoch_ns.",
        ),
    ] = None
    encoding: Annotated[
        str | None, flag("--encoding", "NAME", "The text encoding, such as cp1250.")
    ] = None
    separator: Annotated[
        str | None,
        flag("--separator", "CHARACTER", "What separates cells: one character, tab or space."),
    ] = None
    decimal: Annotated[str | None, flag("--decimal", ".|,", "The decimal mark.")] = None
    sheet: Annotated[str | None, flag("--sheet", "NAME", "The sheet of a workbook.")] = None

    @property
    def given(self) -> JSON:
        """The reader's options that the user has set."""
        return without_empty(vars(self))


@dataclass
class ReaderFlags(TableFlags):
    """How a file becomes a series of returns."""

    column: Annotated[
        str | None, flag("--column", "NAME", "The series' column, by name or by position from 1.")
    ] = None
    kind: Annotated[str | None, flag("--kind", "prices|returns", "What that column holds.")] = None
    return_type: Annotated[
        str | None,
        flag(
            "--return-type",
            "log|simple|change",
            "Returns from prices, or a level's changes.  [default: log]",
        ),
    ] = None
    percent: Annotated[
        bool, flag("--percent", None, "The column holds percent returns: divide them by 100.")
    ] = False
    date_column: Annotated[
        str | None, flag("--date-column", "NAME", "The column of times, or none.")
    ] = None
    timezone: Annotated[
        str | None,
        flag(
            "--timezone",
            "ZONE",
            "Convert times that have a zone to this one, such as Europe/Berlin.",
        ),
    ] = None
    start: Annotated[
        str | None, flag("--start", "DATE", "The first date to use, as 2019-12-31.")
    ] = None
    end: Annotated[str | None, flag("--end", "DATE", "The last date to use.")] = None
    missing: Annotated[
        str | None,
        flag(
            "--missing",
            "CODES",
            "Numbers that stand for no value, as in --missing=-999,0; or none.",
        ),
    ] = None


@dataclass
class RunFlags:
    """The fields of a `Request` that a run, a panel and a portfolio all take."""

    bank: Annotated[
        str | None,
        flag(
            "--bank",
            "default|lean|instant",
            "The built-in experts. lean is the pretrained one and one filter; instant has no "
            "filter.",
        ),
    ] = None
    horizon: Annotated[
        int | None, flag("--horizon", "H", "Also forecast 1 to H steps ahead (at most 1,000).")
    ] = None
    drift: Drift = None
    levels: Annotated[
        list[float] | None,
        flag("--level", "P", "Add the quantile and shortfall at P, such as 0.001. Repeatable."),
    ] = None
    position: Annotated[
        float | None,
        flag("--position", "AMOUNT", "Give its losses in money. Negative for a short."),
    ] = None
    bars: Annotated[
        bool | None,
        flag("--bars/--no-bars", None, "Whether to use a file's bars or realised variance."),
    ] = None
    covariates: CovariatesFile = None
    announcements: Annotated[
        str | None,
        flag(
            "--announcements",
            "FILE",
            "Past and coming dates of news: date, and perhaps symbol and kind.",
        ),
    ] = None
    earnings: Annotated[
        bool | None,
        flag("--earnings/--no-earnings", None, "Whether to get earnings dates from Yahoo."),
    ] = None
    splits: Annotated[
        str | None, flag("--splits", "FILE", "date,ratio and perhaps symbol. 2 means two for one.")
    ] = None

    def request(self, **others: Any) -> "Request":
        """Return the request of these flags, with the command's other fields."""
        from smc_stack.runs.single.request import Request

        return Request(**without_none(vars(self)), **others)


@dataclass
class NewRunFlags(RunFlags):
    """The fields of a `Request` for a command that can start a run."""

    seed: Seed = None
    warmup: Annotated[
        int | None, flag("--warmup", "N", "First rows, learned but not scored.  [default: 30]")
    ] = None


@dataclass
class ManyRunsFlags(NewRunFlags):
    """The fields of a `Request` that a panel and a portfolio both take."""

    revise: Revise = False
    workers: Annotated[
        int | None, flag("--workers", "N", "Local processes.  [default: one a core]")
    ] = None
    scheduler: Annotated[
        str | None, flag("--scheduler", "ADDRESS", "Run on this Dask scheduler instead.")
    ] = None


@dataclass
class SourceFlags:
    """Where many series come from."""

    files: Annotated[list[str] | None, argument("[FILE]...", "Single, wide or long files.")] = None
    ticker: Annotated[
        list[str] | None,
        flag("--ticker", "SYMBOL", "Yahoo tickers: repeat it, or separate by commas."),
    ] = None
    symbol_column: Annotated[
        str | None, flag("--symbol-column", "NAME", "The column of symbols in a long file.")
    ] = None


@dataclass
class DependenceFlags:
    """A portfolio's own dependence experts and their combiner."""

    dependence: Annotated[
        list[str] | None,
        flag("--dependence", "FILE.py:NAME", "Add a dependence expert of your own. Repeatable."),
    ] = None
    combiner: Annotated[
        str | None,
        flag("--combiner", "NAME", "The rule that weighs a portfolio's dependence experts."),
    ] = None


def with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command as Typer must see it: with each group's flags after its single ones."""
    parameters = dict(signature(command).parameters)
    groups = {}
    for name, parameter in list(parameters.items()):
        if is_dataclass(parameter.annotation):
            groups[name] = parameters.pop(name).annotation
            parameters |= signature(groups[name]).parameters

    @wraps(command)
    def spread(**given: object) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field.name) for field in fields(group)))
        command(**given)

    spread.__signature__ = Signature(list(parameters.values()))  # type: ignore[attr-defined]
    spread.__annotations__ = {}  # Typer would prefer the command's to those of the signature
    return spread
