"""What a command tells on standard error: its progress, warnings and alerts."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Lock

import typer

from smc_stack.cli.flags import StrictFlags
from smc_stack.notices import Notice, not_among, notice_of, of_severity
from smc_stack.progress import progress_bar

_told: list[Notice] = []
"""The warnings and notes that this command has printed."""


def say(message: str) -> None:
    """Print a status message to standard error."""
    print(message, file=sys.stderr, flush=True)


def printable(value: object) -> str:
    """Return a value as text, with "?" for each character that cannot be printed."""
    return "".join(character if character.isprintable() else "?" for character in str(value))


def start_command() -> Callable[..., None]:
    """Forget what an earlier command printed, and return the function that shows warnings."""
    _told.clear()
    return lambda message, *_, **__: show_warning(notice_of(message))


def show_warning(notice: Notice) -> None:
    """Print a warning, unless this command has already printed it."""
    if notice not in _told:
        say(f"Warning: {notice.text}")
        _told.append(notice)


def show_notes(standing: Sequence[Notice]) -> None:
    """Print the notes and events among the notices. They are results, and go to standard output."""
    for note in of_severity("note", standing) + of_severity("event", standing):
        print(f"Note: {printable(note.text)}")
        _told.append(note)


def exit_if_alerted(
    asked: StrictFlags, standing: Sequence[Notice], has_failed: bool = False
) -> None:
    """Print the alerts. Exit with status 1 if a series `has_failed`, or else 3 on a `strict` alert.

    Without `strict`, an alert that this command has printed as a note or a warning is left out.
    With it, every cause of the status is printed, including alerts that came only as warnings.
    """
    causes = [*standing, *_told] if asked.strict else not_among(standing, _told)
    alerts = dict.fromkeys(of_severity("alert", causes))
    sys.stdout.flush()  # in a shared log, the alerts follow the tables
    for alert in alerts:
        say(f"Alert: {printable(alert.text)} [{alert.code}]")
    if has_failed or (asked.strict and {alert.code for alert in alerts} - set(asked.allow or ())):
        raise typer.Exit(1 if has_failed else 3)


@contextmanager
def telling_of_compiling() -> Iterator[None]:
    """Say so the first time that a model is compiled within the block."""
    from smc_stack.cache.executables import on_compiling

    once = Lock()

    def tell() -> None:
        if once.acquire(blocking=False):
            say("Compiling models. That takes a few seconds for each, and is kept for later runs.")

    with on_compiling(tell):
        yield


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a progress bar. Without a terminal, print one line instead."""
    if not sys.stderr.isatty():
        say(f"{what} ...")
    with telling_of_compiling(), progress_bar(what, total, transient=False) as advance:
        yield advance
