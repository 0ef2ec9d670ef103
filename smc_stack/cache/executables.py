"""Functions that are compiled once for each signature of their arguments, and cached on disk.

An executable is stored under a hash of its program's text and constants, which takes a trace to
find. If the function is this library's, and its arguments have stable names, as most models' graphs
do, an index entry under those names leads to the executable with no trace.

JAX's own persistent cache would not do: it needs the trace, it is a global setting that is the
user's to make, and a truncated entry in it is never written again.
"""

import copyreg
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import block_until_ready, enable_x64
from jax.dtypes import issubdtype, prng_key
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jax.tree_util import PyTreeDef, tree_flatten, tree_structure

from smc_stack.aliases import JSON, Array, PyTree
from smc_stack.cache import entries
from smc_stack.cache.entries import cache_folder
from smc_stack.cache.names import (
    NoStableNameError,
    is_code_on_disk,
    machine_key,
    name_of,
    trace_key,
)

_FAST_CODE: JSON = {"xla_cpu_prefer_vector_width": 512}  # the widest SIMD registers
QUICK_COMPILE = _FAST_CODE | {"xla_cpu_parallel_codegen_split_count": 1}
"""Options that halve the compiling of passes over whole series. They slow stepwise filters down."""
if jax.__version_info__ < (0, 11):  # XLA refuses an option that it has dropped
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False
UNOPTIMISED = QUICK_COMPILE | {"xla_backend_optimization_level": 0}
"""Options for a program that hardly runs: a sixth of the compiling, and four times the running."""
_MAX_SIGNATURES = 512
_callbacks: list[Callable[[], None]] = []

# JAX 0.12 compares this marker by identity, but pickles it as a new object. The arrays from a
# loaded program would then be refused as the carry of any loop that is traced later.
with suppress(ImportError):
    from jax._src.layout import AutoLayout

    copyreg.pickle(type(AutoLayout), lambda _: "AutoLayout")


@contextmanager
def on_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever any thread starts to trace or compile, to display progress."""
    _callbacks.append(callback)
    try:
        yield
    finally:
        _callbacks.remove(callback)


def notify_compiling() -> None:
    """Call the callbacks that `on_compiling` registered, to say that compilation is starting."""
    for callback in _callbacks:
        callback()


class _IndexEntry(NamedTuple):
    """The cache key of a compiled program, with what is needed to load and call it untraced."""

    key: str | None
    """The key of the executable, or None for a program that cannot be cached."""
    result: PyTreeDef
    """The pytree structure of the program's result."""
    uses_lapack: bool


_Signature = tuple[tuple[Hashable, ...], PyTreeDef, tuple[Hashable, ...]]
"""What selects a compiled program: the static arguments, and the others' structure and types."""


def is_key(value: object) -> bool:
    """Return whether a value, real or abstract, is a JAX random key or an array of them."""
    return hasattr(value, "dtype") and issubdtype(value.dtype, prng_key)


def raw_if_key(value: Any) -> Any:
    """Return a random key's raw words, and any other value as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def _signature_of(leaf: Any) -> Hashable:
    """Return the shape and type by which an argument selects a compiled program.

    It is empty for a JAX tracer, which shows that the call is part of a larger trace.
    """
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, False
    if isinstance(leaf, jax.core.Tracer):
        return ()
    if not hasattr(leaf, "dtype"):
        return (type(leaf).__name__,)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class Program:
    """A function compiled as by `jax.jit`, with float64 enabled and its executables cached on disk.

    Its first `static` arguments are not traced. `options` are those of XLA's compiler.
    """

    def __init__(
        self, function: Callable[..., Any], static: int = 0, options: JSON = _FAST_CODE
    ) -> None:
        self._function = function
        self._static = static
        self._options = options
        self._ready: dict[_Signature, Compiled] = {}
        self._locks: dict[_Signature, Lock] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves, structure = tree_flatten(arguments[self._static :])
        types = tuple(map(_signature_of, leaves))
        with enable_x64(True):
            if not all(types):  # it is part of a larger program
                return self._function(*arguments)
            signature = arguments[: self._static], structure, types
            with self._locks.setdefault(signature, Lock()):  # one thread compiles it
                call = self._ready.get(signature)
                if call is None:
                    if len(self._ready) >= _MAX_SIGNATURES:
                        self._ready = {}
                        self._locks = {}
                    self._ready[signature], result = self._fetch(signature, leaves)
                    return result
            return call(*leaves)

    def _fetch(self, signature: "_Signature", leaves: Sequence[Array]) -> tuple[Compiled, PyTree]:
        """Return the executable for these arguments and its result. Compile it unless cached."""
        name = None
        with suppress(NoStableNameError):
            name = f"{trace_key()} {name_of((self._function, signature))}"
        content = entries.read("programs", name) if name else None
        if content and (loaded := _load(pickle.loads(content), leaves)):
            return loaded
        lowered, entry = self._lower(signature, leaves)
        if name and entry.key and is_code_on_disk():
            entries.write("programs", name, pickle.dumps(entry))
        if loaded := _load(entry, leaves):
            return loaded
        notify_compiling()
        call = lowered.compile(self._options)
        if entry.key and cache_folder():
            with suppress(Exception):  # a program that cannot be serialised is not cached
                entries.write("programs", entry.key, serialize(call)[0])
        return call, call(*leaves)

    def _lower(
        self, signature: "_Signature", leaves: Sequence[Array]
    ) -> tuple[jax.stages.Lowered, _IndexEntry]:
        """Trace and lower the function for these arguments, and return that with its cache key."""
        fixed, structure, types = signature

        def flat(*leaves: Array) -> PyTree:
            return self._function(*fixed, *structure.unflatten(leaves))

        flat.__name__ = getattr(self._function, "__name__", "program")
        # An unused argument stays, so that the text alone says what the program takes.
        lowered = jax.jit(flat, keep_unused=True).lower(*leaves)
        text = lowered.as_text()
        key = _hash_of(lowered, f"{self._options} {text}", types)
        return lowered, _IndexEntry(key, lowered.out_tree, "lapack_" in text)


def _hash_of(lowered: jax.stages.Lowered, text: str, types: Sequence[Hashable]) -> str | None:
    """Return a hash of all that decides what a program computes, or None if that is not possible.

    From version 0.12, JAX leaves large constants out of the text and passes them as hidden
    arguments. A call back into Python is never in the text.
    """
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    arguments = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    if arguments != len(constants) + len(types) or "_callback" in text:
        return None
    digest = sha256(f"{machine_key()} {types} {text}".encode())
    for constant in constants:
        digest.update(np.asarray(raw_if_key(constant)).tobytes())
    return digest.hexdigest()


def _load(entry: _IndexEntry, leaves: Sequence[Array]) -> tuple[Compiled, PyTree] | None:
    """Return the stored executable and its result, or None if it is absent or does not run.

    Only a call shows whether an entry is valid: an executable that came from JAX's own persistent
    cache is serialised without its machine code, and still loads.
    """
    if entry.key is None or (content := entries.read("programs", entry.key)) is None:
        return None
    takes = tree_structure(((0,) * len(leaves), {}))
    try:
        if entry.uses_lapack:  # lowering would have linked it; without that, a call crashes
            from jaxlib import lapack

            lapack._lapack.initialize()
        call = deserialize_and_load(
            content, takes, entry.result, execution_devices=jax.devices()[:1]
        )
        return call, block_until_ready(call(*leaves))
    except Exception:  # whatever is wrong with it, compiling again fixes it
        return None
