"""Cache keys for functions and their arguments that are the same in every process."""

import os
import platform
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from hashlib import sha256
from importlib.util import find_spec
from os import getenv
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from smc_stack.cache import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "numpyro", "blackjax", "scipy")
_SETTINGS = (
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
)

nameless = partial
"""A decorator for a function whose arguments' names do not determine its program."""


class NoStableNameError(Exception):
    """Raised for a value that has no cache key, such as user code or a local function."""


def machine_key() -> str:
    """Describe all that a compiled program depends on, apart from its text and constants."""
    # JAX adds and renames its optimisation settings often, so they are found by their words.
    settings = sorted(name for name in jax.config.values if "optimiz" in name or "fitting" in name)
    return f"{_platform()} {[(name, jax.config.values[name]) for name in settings]}"


@cache
def _platform() -> str:
    """Describe the processor, the versions of JAX and Python, and the XLA flags, for cache keys."""
    processor = None
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).split("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part")
        processor = [line for line in lines if line.startswith(wanted)]
    hardware = (platform.machine(), processor or platform.processor(), jax.devices()[0].device_kind)
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return str((hardware, versions, getenv("XLA_FLAGS")))


def _library_records() -> list[Path]:
    """Return each library's metadata folders, or its main file if it has none.

    The folders' names hold its version, and finding them is quicker than importing it.
    """
    records = []
    for library in _LIBRARIES:
        spec = find_spec(library)
        start = Path(spec.origin) if spec and spec.origin else Path(library)
        records += sorted(start.parents[1].glob(f"{library}-*-info")) or [start]
    return records


@cache
def _sources() -> list[Path]:
    """Return the paths of all of this package's Python files."""
    return sorted(_PACKAGE.rglob("*.py"))


def is_code_on_disk() -> bool:
    """Return whether this package and its libraries are unchanged on disk since they were imported.

    After an upgrade or an edit, the files no longer describe what this process runs.
    """
    paths = _sources() + _library_records()
    try:
        return all(path.stat().st_ctime_ns < IMPORTED_AT for path in paths)
    except OSError:
        return False


@cache
def _source_key() -> str:
    """Return a hash of this package's source with its libraries' versions, for cache keys.

    If the files have changed since they were imported, return a key that no other process shares.
    """
    if not is_code_on_disk():
        return f"this process alone: {os.getpid()} {IMPORTED_AT}"
    digest = sha256()
    for path in _sources():
        digest.update(path.read_bytes())
    stamps = [
        path.name if path.is_dir() else path.stat().st_mtime_ns for path in _library_records()
    ]
    return f"{digest.hexdigest()} {stamps}"


def trace_key() -> str:
    """Describe the code, machine and JAX settings on which a trace of this package depends."""
    return f"{_source_key()} {machine_key()} {[getattr(jax.config, n, None) for n in _SETTINGS]}"


def name_of(value: Any) -> Any:
    """Return nested tuples of plain values that identify `value` in every process.

    An object may supply its own as `stable_name`. Raise `NoStableNameError` if there is none.
    """
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.dtype):
        return value.str
    if isinstance(value, type | FunctionType):
        module = value.__module__ or ""  # code that `exec` ran has none
        is_built_in = module.startswith("smc_stack.") and "<" not in value.__qualname__
        if is_built_in or value in (tuple, list, dict, type(None)):
            return f"{value.__module__}.{value.__qualname__}"
    elif hasattr(type(value), "stable_name"):
        return value.stable_name
    elif isinstance(value, tuple | list):
        return tuple(map(name_of, value))
    elif isinstance(value, PyTreeDef):
        return name_of((value.node_data(), value.children()))
    elif is_dataclass(value) and name_of(type(value)):
        return name_of([type(value), *(getattr(value, f.name) for f in fields(value))])
    raise NoStableNameError
