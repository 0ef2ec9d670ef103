"""The library's error and warning classes, and checks of arguments."""

import inspect
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real
from pathlib import Path
from traceback import extract_tb
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

PACKAGE_FOLDER = str(Path(__file__).parent)


class InputError(ValueError):
    """Data, a model or a setting cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     ss.combiners.dma(gamma=2)
    ... except ss.InputError as error:
    ...     print(error)
    gamma must be a number in (0, 1], not 2.
    """

    def __reduce__(self) -> tuple[object, ...]:
        # From a worker, pickle would pass the finished message to a subclass's `__init__` again.
        return ValueError.__new__, (type(self), *self.args), vars(self)


class TooLittleDataError(InputError):
    """A series that is valid, but does not yet have enough values that vary."""


class RowError(InputError):
    """An input error about one row, which a caller can label with its date.

    `template` is the message with "{row}" in place of the label, and `row` is the position.
    """

    def __init__(self, template: str, row: int) -> None:
        super().__init__(template.replace("{row}", f"row {row + 1}"))
        self.template = template
        self.row = row


class StackWarning(UserWarning):
    """The run continues, but something about its data or results should be checked.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ss.StackWarning)  # stop instead
    """


def first_few(phrases: Sequence[str], most: int) -> str:
    """Return up to `most` phrases as a list for a message."""
    return ", ".join(phrases[:most]) + (", ..." if len(phrases) > most else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return the error for an unknown name, with the closest match and the valid choices."""
    names = list(map(str, known))
    by_case = {option.lower(): option for option in names}
    nearest = get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    listed = first_few(names, 30)
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or '(none)'}.")


def check_known(kind: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Raise `InputError` for the first of `names` that is not among `known`."""
    options = list(known)
    for name in names:
        if name not in options:
            raise unknown(kind, name, options)


def first_true(flags: "np.ndarray | np.bool") -> int | None:
    """Return the first position at which a NumPy array is true, or None if there is none."""
    return int(flags.argmax()) if flags.any() else None


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    """Begin the message of any `InputError` raised in the block with "subject: "."""
    try:
        yield
    except RowError as error:
        raise RowError(f"{subject}: {error.template}", error.row) from None
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


def naming(expert: str) -> AbstractContextManager[None]:
    """Begin the message of any `InputError` raised in the block with the expert's name."""
    return errors_about(f"Expert {expert!r}")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise `InputError` unless `name` is one of the `known` strings."""
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)


def check_number(name: str, value: object, interval: str) -> float:
    """Return `value` as a float if it lies in an interval written like "(0, 1]", or raise."""
    low, high = map(float, interval[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if above and below:
            return number
    raise InputError(f"{name} must be a number in {interval}, not {value!r}.")


def check_count(name: str, value: object, least: int, most: float = inf) -> int:
    """Return `value` if it is an integer from `least` to `most`, or raise `InputError`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"of at least {least}" if most == inf else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_seed(seed: object) -> int:
    """Return `seed` if it is a whole number that is not negative, or raise `InputError`."""
    return check_count("seed", seed, 0)


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is a bool, or raise `InputError`."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def call_with_keys(
    function: Callable[..., Any], keys: Mapping[str, Any], others: Iterable[str] = ()
) -> Any:
    """Call a function with keyword arguments from a config, or raise `InputError` for bad keys.

    `others` are further names to suggest for a misspelt key.
    """
    signature = inspect.signature(function)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        check_known("key", keys, [*signature.parameters, *others])
    try:
        signature.bind(**keys)
    except TypeError as error:
        raise InputError(f"{function.__name__}: {error}.") from None
    return function(**keys)


def users_line(frames: traceback.StackSummary) -> str:
    """Return the file, line and code of the innermost frame in the user's own code, or ""."""
    library = str(Path(inspect.__file__).parent)
    for frame in reversed(frames):
        name = frame.filename
        installed = "site-packages" in name or "dist-packages" in name
        if not (installed or name.startswith((PACKAGE_FOLDER, library, "<frozen"))):
            code = f": {frame.line}" if frame.line else ""
            return f"\n  at {name}, line {frame.lineno}{code}"
    return ""


def users_error(what: str, error: BaseException) -> InputError:
    """Return an `InputError` that reports an exception in the user's code, with its line."""
    cause = next(iter(str(error).strip().splitlines()), "")
    line = users_line(extract_tb(error.__traceback__))
    return InputError(f"{what} raised {type(error).__name__}: {cause}{line}")
