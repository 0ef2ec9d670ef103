"""Named arrays and JSON as bytes, without pickle, and the errors for damaged files."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from io import BytesIO
from math import prod
from typing import Any
from zipfile import BadZipFile
from zlib import crc32

import numpy as np

from smc_stack.aliases import JSON, Arrays
from smc_stack.containers import map_values
from smc_stack.errors import InputError
from smc_stack.saved.contents import Contents
from smc_stack.saved.tables import to_json

# A user who moves the input files may edit their paths, and a wrong path is noticed anyway.
_PATHS = re.compile(rb'"(file|covariates|announcements|splits_file|stress)": "[^"]*"')


def write_arrays(arrays: Arrays) -> bytes:
    """Return the arrays as an .npz file without timestamps, so equal states give equal bytes."""
    buffer = BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read_arrays(content: bytes) -> Arrays:
    """Return the named arrays in the bytes of an .npz file."""
    return dict(np.load(BytesIO(content), allow_pickle=False))


def write_block(arrays: Arrays) -> bytes:
    """Return many small arrays as one binary block, which is far quicker than an .npz file.

    A block is the length of its index, in eight bytes; the index, a compressed JSON list of each
    array's name, type and shape; and the arrays' bytes. Each part is padded to a multiple of 8.
    Blocks may follow one another in a file.
    """
    arrays = map_values(np.asarray, arrays)
    listed = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    index = zlib.compress(json.dumps(listed).encode(), 1)
    parts = [len(index).to_bytes(8), index, *(array.tobytes() for array in arrays.values())]
    return b"".join(part + bytes(-len(part) % 8) for part in parts)


def read_blocks(file: bytes | np.ndarray) -> Iterator[Arrays]:
    """Yield the named arrays of each block in a file of blocks made by `write_block`."""
    content = memoryview(file)  # type: ignore[arg-type]
    start = 0
    while start < len(content):
        size = int.from_bytes(content[start : start + 8])
        arrays = {}
        index = zlib.decompressobj().decompress(content[start + 8 : start + 8 + size], 2**26)
        start += 8 + size + -size % 8
        for name, kind, shape in json.loads(index):
            array = np.frombuffer(content, kind, prod(shape), start)
            arrays[name] = array.reshape(shape)
            start += array.nbytes + -array.nbytes % 8
        yield arrays


def write_rows(columns: Arrays) -> tuple[bytes, list[tuple[str, str, tuple[int, ...]]]]:
    """Return columns as fixed-width binary records, and each field's name, type and shape.

    Further rows can then be appended to the file.
    """
    fields = [(name, column.dtype.str, column.shape[1:]) for name, column in columns.items()]
    return np.rec.fromarrays(list(columns.values()), fields).tobytes(), fields


def read_rows(content: bytes, fields: list[list[Any]]) -> Arrays:
    """Return the columns in fixed-width binary records, given each field's name, type and shape."""
    rows = np.frombuffer(content, [(name, kind, tuple(shape)) for name, kind, shape in fields])
    return {name: rows[name].copy() for name, _, _ in fields}


def damaged(where: str, cause: str) -> InputError:
    """Return the error for a saved run that is damaged or truncated."""
    return InputError(
        f"The saved run in {where} is damaged or truncated: {cause}. Restore it from a copy, or "
        "start it again."
    )


def not_as_written(folder: Contents, name: str, where: str) -> InputError:
    """Return the error for a file that is missing, or that fails its checksum."""
    fault = "does not match its checksum" if folder.end(name) else "is missing"
    return damaged(where, f"{name} {fault}")


def _checksum(notes: JSON) -> int:
    return crc32(_PATHS.sub(b"", to_json(notes, indent=None)))


def write_notes(notes: JSON) -> bytes:
    """Return a JSON file that holds its own checksum, since a changed digit is still valid JSON."""
    return to_json({**notes, "checksum": _checksum(notes)})


def read_notes(folder: Contents, name: str, where: str, newest_format: int = 0) -> JSON:
    """Return the contents of a JSON file, unless it is damaged or of a later format.

    Versions up to 1.2 wrote no checksum.
    """
    with reading(where, name):
        notes = json.loads(folder.read(name) or b"")
        if notes.get("format", 0) > newest_format:
            raise InputError(
                f"The {name} in {where} has format {notes['format']}, from a later version of "
                f"smc_stack. This version reads format {newest_format}; upgrade to open it."
            )
        if notes.pop("checksum", None) not in (None, _checksum(notes)):
            raise not_as_written(folder, name, where)
        return notes


def verified(folder: Contents, name: str, checksum: str | int, where: str) -> bytes:
    """Return a saved file's bytes, or raise `InputError` if they lack this SHA-256 or CRC."""
    content = folder.read(name) or b""
    actual = sha256(content).hexdigest() if isinstance(checksum, str) else crc32(content)
    if actual != checksum:
        raise not_as_written(folder, name, where)
    return content


@contextmanager
def reading(where: str, files: str) -> Iterator[None]:
    """Turn any parsing error in the block into an `InputError` that calls the files damaged."""
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        BadZipFile,
        zlib.error,
    ) as error:
        raise damaged(where, f"{files} cannot be read ({error})") from None
