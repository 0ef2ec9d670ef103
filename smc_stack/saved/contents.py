"""Access to the files of a folder, and the changes that are to be made to them."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol
from zlib import crc32

END_BYTES = 32


class End(NamedTuple):
    """The state in which a file's bytes end, which shows whether any of them has changed."""

    size: int = 0
    last: str = ""
    """The last bytes, in hexadecimal."""
    crc: int = 0

    def plus(self, content: bytes) -> "End":
        """Return the file's end once this content is added to it."""
        last = bytes.fromhex(self.last) + content[-END_BYTES:]
        return End(self.size + len(content), last[-END_BYTES:].hex(), crc32(content, self.crc))


class Append(NamedTuple):
    """Content to append to a file, which must still end as `after` says."""

    after: End
    content: bytes


Changes = dict[str, bytes | Append]
"""By name, each file's new content, or what is added to it."""


def end_after(change: bytes | Append) -> End:
    """Return a file's end after it is replaced or appended to."""
    return change.after.plus(change.content) if isinstance(change, Append) else End().plus(change)


def change_to(old: bytes | None, new: bytes) -> bytes | Append:
    """Return the smallest write that turns `old` into `new`: an append, or the whole file."""
    return Append(end_after(old), new[len(old) :]) if old and new.startswith(old) else new


class Contents(Protocol):
    """Read access to a folder's files, by name."""

    def read(self, name: str) -> bytes | None:
        """Return a file's bytes, or None if there is no such file."""

    def end(self, name: str) -> End | None:
        """Return a file's end, or None if there is no such file."""


class LeftBehindError(Exception):
    """A worker needs a file that it was not sent, and cannot reach."""


class Overlay(NamedTuple):
    """Files that are not on disk, such as pending changes, over any folder `below` them.

    Of a large file that was left behind, there is only its `End`.
    """

    files: Mapping[str, bytes | Append | End | None]
    below: Contents | None = None

    def read(self, name: str) -> bytes | None:
        change = self.files.get(name)
        if isinstance(change, End):
            raise LeftBehindError(name)
        if isinstance(change, bytes):
            return change
        earlier = self.below.read(name) if self.below else None
        return (earlier or b"") + change.content if change else earlier

    def end(self, name: str) -> End | None:
        change = self.files.get(name)
        if change is None:
            return self.below.end(name) if self.below else None
        return change if isinstance(change, End) else end_after(change)
