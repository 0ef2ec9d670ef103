"""Atomic changes to the files of a run folder: together or not at all.

New files are written and flushed in `.staging`. Renaming that to `.commit` is the moment of
change. The files then move into place, or are added to the ends of those that only grow. Either
can be done twice without harm, so if the process dies first, whoever opens the folder next
finishes the job. The folder itself is never replaced, so users' own files in it are safe.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os.path import lexists
from pathlib import Path
from shutil import rmtree

from filelock import FileLock, Timeout

from smc_stack.aliases import FilePath
from smc_stack.containers import not_in
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.saved.archive import damaged
from smc_stack.saved.contents import Append, End, end_after
from smc_stack.saved.filesystem import NO_ROOM, entries_of, fsync_directory, with_retries

STATE = "state.json"
ARRAYS = "state.npz"
OBSERVED = "observed.bin"
HISTORY = "history.bin"
TABLE = "table.bin"
ORIGIN = "source.json"
PRICES = "prices.bin"
PRICES_1 = "source.npz"  # of format 1
SOURCE = (ORIGIN, PRICES, PRICES_1)
PORTFOLIO = "portfolio.json"
PORTFOLIO_ARRAYS = "portfolio.bin"
ASSETS = "assets"
PORTFOLIO_TABLES = ("covariance.csv", "correlation.csv", "contributions.csv", "currencies.csv")
PANEL = ".panel"  # this file marks a panel's folder
TABLES = ("log_scores.csv", "weights.csv", "forecasts.csv")
SUMMARY = "summary.json"
WALK_FORWARD = "walk_forward.csv"
DERIVED = ("report.html", "horizon.csv", WALK_FORWARD, *TABLES, SUMMARY)
"""Files that are computed from the state. A commit that does not rewrite them removes them."""
_OUTDATED = (*DERIVED, PRICES_1)
_STAGING = ".staging"
_COMMIT = ".commit"
_LOCK = ".lock"
_REMOVED = ".removed"  # such a file marks another for deletion
_APPENDED = ".after"  # such a file starts with the size to add to, in eight bytes
_CLOSE_IT = "Close any program that has it open, such as a spreadsheet."
_LOCK_TIMEOUT = 600  # seconds to wait for another process

Files = Mapping[str, bytes | Append]


class Folder:
    """An open run folder, whose files are read and changed atomically.

    Use `opened` to get one that is locked against other processes.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.write_error: str | None = None
        """Why the folder cannot be written to, if it cannot."""

    def read(self, name: str) -> bytes | None:
        """Return a file's bytes, including any committed change not yet in place, or None."""
        pending = self.path / _COMMIT / name
        if pending.is_file():
            return pending.read_bytes()
        path = self.path / name
        if not path.is_file():
            return None
        pending = pending.with_name(name + _APPENDED)
        size, added = _read_staged_append(pending) if pending.is_file() else (None, b"")
        return path.read_bytes()[:size] + added

    def end(self, name: str) -> End | None:
        """Return a file's end, or None if it cannot be read. A large file is never held whole."""
        if (self.path / _COMMIT).exists():
            content = self.read(name)
            return None if content is None else end_after(content)
        try:
            with open(self.path / name, "rb") as file:
                end = End()
                while chunk := file.read(2**18):
                    end = end.plus(chunk)
                return end
        except OSError:
            return None

    def check_finished(self) -> None:
        """Raise if the last change is saved, but some of its files are not yet in place."""
        if self.write_error and (self.path / _COMMIT).exists():
            raise InputError(self.write_error)

    def commit(self, files: Files, remove: Iterable[str] = _OUTDATED) -> None:
        """Atomically write or append to `files`, and delete the other files named in `remove`."""
        with self.changing() as change:
            change(files, remove)

    @contextmanager
    def changing(self) -> Iterator[Callable[..., None]]:
        """Yield a function that stages changes, and commit them all when the block ends.

        If the block raises, nothing is changed.
        """
        if self.write_error:
            raise InputError(self.write_error)
        staging = self.path / _STAGING

        def change(files: Files, remove: Iterable[str] = _OUTDATED, asset: str = "") -> None:
            inside = Path(ASSETS, asset) if asset else Path()
            with self._writing():
                _stage(self.path / inside, staging / inside, files, remove)

        rmtree(staging, ignore_errors=True)
        try:
            yield change
            with self._writing():
                if (staging / ASSETS).exists():
                    fsync_directory(staging / ASSETS)
                with_retries(os.replace, staging, self.path / _COMMIT)
        finally:
            rmtree(staging, ignore_errors=True)
        if stuck := self.finish():
            raise InputError(stuck)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn an `OSError` in the block into an `InputError` that says the folder is unchanged."""
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Could not write to {self.path}: {error.strerror}. The folder is as it was; "
                "free some space or check its permissions, and try again."
            ) from None

    def finish(self) -> str | None:
        """Move committed files into place, and return a message if any cannot be moved."""
        commit = self.path / _COMMIT
        stuck = None
        if commit.is_symlink() or not commit.is_dir():
            return None
        fsync_directory(self.path)
        for file in entries_of(commit):
            target = self.path / file.name.removesuffix(_REMOVED).removesuffix(_APPENDED)
            try:
                if file.name == ASSETS and file.is_dir() and not file.is_symlink():
                    stuck = _commit_assets(file, target) or stuck
                elif file.name.endswith(_REMOVED):
                    with_retries(target.unlink, True)
                    with_retries(file.unlink)
                elif file.name.endswith(_APPENDED):
                    with_retries(_add_to, target, *_read_staged_append(file))
                    with_retries(file.unlink)
                else:
                    with_retries(os.replace, file, target)
            except OSError as error:
                stuck = (
                    f"The run is saved, but {target} is out of date, because it cannot be replaced "
                    f"({error.strerror}). {_advice(error, _CLOSE_IT)} The next command will then "
                    "renew it."
                )
        fsync_directory(self.path)
        if not stuck:
            with_retries(rmtree, commit)
        return stuck


def _stage(folder: Path, staging: Path, files: Files, remove: Iterable[str]) -> None:
    """Write new files, appends and deletion markers into `staging`, and flush them to disk."""
    if STATE in files and (folder / PORTFOLIO).exists():  # never both a run and a portfolio
        remove = (*remove, PORTFOLIO, PORTFOLIO_ARRAYS, *PORTFOLIO_TABLES)
    if PORTFOLIO in files and (folder / STATE).exists():
        remove = (*remove, STATE, ARRAYS, OBSERVED, HISTORY, TABLE, *SOURCE)
    staged = [_staged(folder, name, files[name]) for name in files]
    staged += [(name + _REMOVED, b"") for name in not_in(remove, files) if lexists(folder / name)]
    staging.mkdir(parents=True, exist_ok=True)
    for name, content in staged:
        with open(staging / name, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    fsync_directory(staging)


def _staged(folder: Path, name: str, change: bytes | Append) -> tuple[str, bytes]:
    """Return the name and the bytes under which a new file or an append is staged."""
    path = folder / name
    _check_replaceable(path)
    if not isinstance(change, Append):
        return name, change
    if not path.is_file() or path.stat().st_size != change.after.size:
        raise InputError(f"{path} changed while the run was being updated. Try again.")
    # Writing in place would also change a backup that was made of links.
    if path.is_symlink() or path.stat().st_nlink > 1 or not os.access(path, os.W_OK):
        return name, path.read_bytes() + change.content
    return name + _APPENDED, change.after.size.to_bytes(8) + change.content


def _commit_assets(committed: Path, assets: Path) -> str | None:
    """Apply a portfolio's committed changes to each asset's folder, as one commit for each.

    Each asset's folder is thus consistent at every moment. The result is a message if a file is
    stuck.
    """
    stuck = None
    for changes in entries_of(committed):
        with opened(assets / changes.name, create=True) as folder:
            with_retries(os.replace, changes, folder.path / _COMMIT)
            stuck = folder.finish() or stuck
    with_retries(rmtree, committed)
    return stuck


def _read_staged_append(file: Path) -> tuple[int, bytes]:
    """Return the offset at which a staged append starts, and the bytes to append."""
    content = file.read_bytes()
    return int.from_bytes(content[:8]), content[8:]


def _add_to(path: Path, size: int, content: bytes) -> None:
    """Write bytes into a file at the offset `size`, and truncate the file after them.

    Unlike a plain append, this can be repeated safely after a crash.
    """
    # A table that has since been cut or removed is written anew by the next update.
    if path.is_symlink() or not path.is_file() or path.stat().st_size < size:
        return
    try:
        with open(path, "r+b") as file:
            file.seek(size)
            file.write(content)
            file.truncate()
            os.fsync(file.fileno())
    except OSError:
        with suppress(OSError):
            os.truncate(path, size)  # or a full disk would leave a number cut short
        raise


def _advice(error: Exception, otherwise: str) -> str:
    """Return advice to free disk space if that is why a write failed, and else `otherwise`."""
    is_full = getattr(error, "errno", None) in NO_ROOM
    return "The disk is full, or a quota is reached. Free some space." if is_full else otherwise


def _check_replaceable(path: Path) -> None:
    """Raise `InputError` if a path is a folder, or a file that another program has locked."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where the run needs a file. Move it away.")
    try:
        # This changes nothing, and fails on Windows while a program holds the file.
        with_retries(os.replace, path, path)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(
            f"{path} cannot be replaced ({error.strerror}). {_advice(error, _CLOSE_IT)} The folder "
            "is as it was."
        ) from None


def holds_run(path: Path) -> bool:
    """Return whether a folder holds a saved run, or a commit that is not yet in place."""
    return (path / STATE).exists() or (path / _COMMIT).exists()


def holds_portfolio(path: Path) -> bool:
    """Return whether a folder holds a saved portfolio, even one that is not yet in place."""
    return (path / PORTFOLIO).exists() or (path / _COMMIT / PORTFOLIO).exists()


def check_output_folder(path: Path, overwrite: bool) -> None:
    """Raise `InputError` if an output path is a file or, unless `overwrite`, is not empty."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Give --out a folder.")
    if overwrite or not path.exists():
        return
    _check_no_portfolio(path)
    if holds_run(path):
        raise InputError(
            f"{path} holds a saved run. Continue it with `smc-stack update`, choose another "
            "--out, or pass --overwrite."
        )
    _check_not_lost(path)
    if {entry.name for entry in entries_of(path)} - {_LOCK, _STAGING}:
        raise InputError(
            f"{path} is not empty. Choose another --out, or pass --overwrite to write there anyway."
        )


def _check_not_lost(path: Path) -> None:
    """Raise `InputError` if a folder has saved arrays without the file that describes them."""
    for notes, arrays in {STATE: ARRAYS, PORTFOLIO: PORTFOLIO_ARRAYS}.items():
        if (path / arrays).exists() and not (path / notes).exists():
            raise damaged(str(path), f"{notes} is missing")


def _check_no_portfolio(path: Path) -> None:
    """Raise `InputError` if the folder holds a portfolio, and not a single run."""
    if holds_portfolio(path):
        raise InputError(
            f"{path} holds a portfolio. Continue it with `smc-stack portfolio`, or use another "
            "folder."
        )


@contextmanager
def opened(path: FilePath, create: bool = False, of_portfolio: bool = False) -> Iterator[Folder]:
    """Yield a run folder, locked against other processes, after finishing any pending commit.

    The folder must hold a run, or a portfolio if `of_portfolio`, unless `create` is set. An
    existing folder that cannot be locked is opened read-only.
    """
    folder = Folder(Path(path))
    if not create and not (holds_portfolio if of_portfolio else holds_run)(folder.path):
        _check_not_lost(folder.path)
        if of_portfolio:
            raise InputError(f"{path} holds no portfolio: it has no {PORTFOLIO}.")
        _check_no_portfolio(folder.path)
        raise InputError(
            f"{path} holds no saved run: it has no {STATE}. Make one with `smc-stack forecast "
            "--out`."
        )
    lock = FileLock(folder.path / _LOCK, timeout=_LOCK_TIMEOUT)
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is still working in {path}. Try again when it ends."
        ) from None
    except (OSError, NotImplementedError) as error:
        advice = _advice(error, "Check its permissions, or use a folder on a local disk.")
        folder.write_error = (
            f"Could not write to {path}, because it cannot be locked against other processes: "
            f"{getattr(error, 'strerror', error)}. {advice}"
        )
        if create:
            raise InputError(folder.write_error) from None
    try:
        if lock.is_locked and (stuck := folder.finish()):
            folder.write_error = stuck
            warn("commit_unfinished", stuck)
        yield folder
    finally:
        lock.release()
