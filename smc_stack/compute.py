"""Helpers for running JAX: local precision, fixed-size buffers, seeds and threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from math import inf
from operator import length_hint
from pathlib import Path
from typing import Any, TypeVar
from zlib import crc32

import jax
import numpy as np
from jax import enable_x64
from jax.random import wrap_key_data
from numpy.typing import DTypeLike
from threadpoolctl import threadpool_limits

from smc_stack.cache.executables import QUICK_COMPILE, UNOPTIMISED, Program

T = TypeVar("T")
U = TypeVar("U")

on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")
"""A decorator, or a block, that runs BLAS on one thread, which is faster for small matrices."""


@contextmanager
def _float64() -> Iterator[None]:
    with enable_x64(True):
        yield


in_float64 = _float64()
"""A decorator that enables float64 during a function's calls, and not globally."""


compiled: Callable[..., Any] = Program
"""A decorator like `jax.jit`, with float64 enabled and executables cached on disk."""
quickly_compiled = partial(compiled, options=QUICK_COMPILE)
unoptimised = partial(compiled, options=UNOPTIMISED)


def padded(rows: np.ndarray, length: int, dtype: DTypeLike | None = None) -> np.ndarray:
    """Pad `rows` with zeros to a fixed length, so that a new number of rows compiles nothing."""
    buffer = np.zeros((length, *rows.shape[1:]), dtype or rows.dtype)
    buffer[: len(rows)] = rows
    return buffer


def spans(total: int, length: int) -> list[slice]:
    """Split `range(total)` into consecutive slices of at most `length` items."""
    return [slice(start, min(start + length, total)) for start in range(0, total, length)]


def running_sum(start: np.ndarray | float, terms: np.ndarray) -> np.ndarray:
    """Return `start` and then its cumulative sums with `terms`.

    Terms are added one at a time, so rounding does not depend on how they were split between calls.
    """
    return np.concatenate([[start], terms]).cumsum(axis=0)


def by_row(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply one row at a time, since BLAS rounds a matrix's rows by how many there are."""
    return (np.ascontiguousarray(rows)[:, None, :] @ matrix)[:, 0]


def derive_seed(*parts: int | str) -> int:
    """Return an independent random seed for each distinct tuple of parts."""
    words = [crc32(part.encode()) if isinstance(part, str) else part for part in parts]
    return int(np.random.SeedSequence([len(words), *words]).generate_state(1, np.uint64)[0]) >> 1


def key_data(seed: int) -> np.ndarray:
    """Return a 64-bit seed as the raw data of a JAX key, which is two 32-bit words."""
    return np.array(divmod(seed, 2**32), np.uint32)


as_key: Callable[..., jax.Array] = partial(wrap_key_data, impl="threefry2x32")
"""Wrap two 32-bit words as a JAX Threefry random key."""
as_rbg_key = partial(wrap_key_data, impl="unsafe_rbg")
"""Wrap four 32-bit words as a JAX RBG random key, whose generator is quick to compile."""


def usable_cores() -> int:
    """Return how many cores this process may use, given its affinity and any container's quota."""
    from loky import cpu_count  # slow to import, and a small update needs no threads

    return int(cpu_count())


def usable_memory() -> float:
    """Return the bytes of RAM in this machine or container, or infinity if that is unknown."""
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # under cgroups 2 and 1
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def thread_map(function: Callable[[T], U], items: Iterable[T], threads: bool = True) -> list[U]:
    """Apply a function to each item, in parallel threads if possible, and return results in order.

    Threads help because compiled programs release the interpreter lock. They start on a
    generator's first items while it makes the next.
    """
    cores = usable_cores() if threads and length_hint(items, 2) > 1 else 1
    if cores == 1:
        return list(map(function, items))
    # A spare thread keeps the cores busy while another holds the interpreter lock.
    # BLAS's limit is the whole process's, so a thread that set its own would lift the others'.
    with on_one_thread, ThreadPoolExecutor(cores + 1) as pool:
        return list(pool.map(function, items))  # an error cancels the items that have not begun
