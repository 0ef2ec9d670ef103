"""A source's bytes, up to a limit on their size, and their text."""

import codecs
import sys
import zlib
from gzip import BadGzipFile, GzipFile
from io import BytesIO
from os import PathLike
from pathlib import Path
from re import findall
from typing import IO
from zipfile import BadZipFile, ZipFile

from smc_stack.aliases import FilePath
from smc_stack.errors import InputError

SIZE_LIMIT = 512 * 2**20
ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"


def check_size(size: int) -> None:
    """Raise `InputError` if this many bytes exceed the limit on the size of an input."""
    if size > SIZE_LIMIT:
        raise InputError(
            f"It holds over {SIZE_LIMIT // 2**20} MB of data, which is the limit. Keep only the "
            "columns and rows that you need."
        )


def _read_limited(stream: IO[bytes] | IO[str] | GzipFile) -> bytes:
    """Read a stream to its end, and raise `InputError` as soon as it exceeds the size limit."""
    content = bytearray()
    while chunk := stream.read(2**24):
        content += chunk.encode() if isinstance(chunk, str) else chunk
        check_size(len(content))
    return bytes(content)


def read_bytes(source: FilePath | IO[bytes] | IO[str]) -> bytes:
    """Return the decompressed contents of a path, an open file, or standard input ("-")."""
    try:
        if not isinstance(source, str | PathLike):
            content = _read_limited(source)
        elif str(source) == "-":
            content = _read_limited(sys.stdin.buffer)
        else:
            with Path(source).expanduser().open("rb") as file:
                content = _read_limited(file)
        if content.startswith(_GZIP):
            content = _read_limited(GzipFile(fileobj=BytesIO(content)))
        if content.startswith(ZIP):
            archive = ZipFile(BytesIO(content))
            members = archive.infolist()
            check_size(sum(member.file_size for member in members))
            if len(members) == 1:  # with more it may be a workbook
                content = _read_limited(archive.open(members[0]))
    except (EOFError, zlib.error, BadGzipFile, BadZipFile, RuntimeError) as error:
        raise InputError(f"It is a damaged or truncated archive ({error}). Get it again.") from None
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}. Check the path.") from None
    return content


def _guess_encoding(content: bytes) -> str:
    is_wide = b"\0" in content[:100]
    if content.isascii() and not is_wide:
        return "utf-8"
    import chardet  # slow to load, and most files are ASCII

    # Digits would drown the few words that show a code page. UTF-16 shows in its digits too.
    words = dict.fromkeys(findall(rb"[@-\xff]+", content))
    sample = b" ".join(word for word in words if not word.isascii())
    guess = chardet.detect(
        content if is_wide else sample,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        prefer_superset=True,
    )
    return codecs.lookup(guess["encoding"] or "utf-8").name


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with Unix line endings, and the encoding that was given or guessed."""
    encoding = encoding or _guess_encoding(content)
    try:
        text = content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"It is not text in the encoding {encoding} ({error}). Name its encoding with "
            "--encoding."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("It is not a text, Excel or Parquet file. Export it as CSV.")
    if "\r" in text:  # far quicker than a search for two characters
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding
