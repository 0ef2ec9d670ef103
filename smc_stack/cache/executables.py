"""Functions that are compiled once for each form of their arguments, and then kept on disk.

An executable is kept under the text of its program, which takes a trace to find. If the function
and its arguments are all ours, a note under their names leads to it with no trace at all.

JAX's own persistent cache would not do: it needs the trace, it is a global setting that is the
user's to make, and an entry of it that is cut short is never written again.
"""

import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from smc_stack.cache import entries, names

_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # the widest that there are
_MOST_FORMS = 512
_watchers: list[Callable[[], None]] = []


@contextmanager
def on_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` whenever any thread starts to trace or compile, for a display of progress."""
    _watchers.append(tell)
    try:
        yield
    finally:
        _watchers.remove(tell)


def tell_of_compiling() -> None:
    for tell in _watchers:
        tell()


class _Note(NamedTuple):
    key: str
    result: Any
    """The result's structure."""
    uses_lapack: bool


def _form_of(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, False
    if isinstance(leaf, jax.core.Tracer):
        return ()
    if not hasattr(leaf, "dtype"):
        return (type(leaf).__name__,)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class Program:
    """Like `jax.jit` with float64 allowed. Its first `static` arguments are not traced."""

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self._function, self._static = function, static
        self._ready: dict[Any, tuple[Callable[..., Any], Any]] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        forms = tuple(map(_form_of, leaves))
        with jax.enable_x64(True):
            if not all(forms):  # it is part of a larger program
                return self._function(*arguments)
            form = arguments[: self._static], structure, forms
            call, result = self._ready.get(form) or self._prepared(form, leaves)
            return result.unflatten(call(*leaves))

    def _prepared(self, form: Any, leaves: Sequence[Any]) -> tuple[Callable[..., Any], Any]:
        with self._locks.setdefault(form, threading.Lock()):
            if form not in self._ready:
                if len(self._ready) >= _MOST_FORMS:
                    self._ready, self._locks = {}, {}
                self._ready[form] = self._found(form, leaves)
            return self._ready[form]

    def _found(self, form: Any, leaves: Sequence[Any]) -> tuple[Callable[..., Any], Any]:
        name = None
        with suppress(names.NamelessError):
            name = f"{names.tracing()} {names.name_of((self._function, form))}"
        if name and (content := entries.read("programs", name)):
            note = pickle.loads(content)
            if call := _load(note, len(leaves)):
                return call, note.result
        lowered, note = self._lowered(form, leaves)
        call = _load(note, len(leaves))
        if call is None:
            tell_of_compiling()
            call = lowered.compile(_OPTIONS)
            _keep(note.key, call)
        if name and names.is_code_on_disk():
            entries.write("programs", name, pickle.dumps(note))
        return call, note.result

    def _lowered(self, form: Any, leaves: Sequence[Any]) -> tuple[Any, _Note]:
        fixed, structure, forms = form
        results: list[Any] = []

        def flat(*leaves: Any) -> list[Any]:
            outputs, result = jax.tree.flatten(self._function(*fixed, *structure.unflatten(leaves)))
            results.append(result)
            return outputs

        flat.__name__ = getattr(self._function, "__name__", "program")
        # An unused argument stays, so that the text alone says what the program takes.
        lowered = jax.jit(flat, keep_unused=True).lower(*leaves)
        text = lowered.as_text()
        key = hashlib.sha256(f"{names.machine()} {_OPTIONS} {forms} {text}".encode()).hexdigest()
        return lowered, _Note(key, results[0], "lapack_" in text)


def _load(note: _Note, inputs: int) -> Any:
    content = entries.read("programs", note.key)
    if content is None:
        return None
    takes, gives = (
        jax.tree.structure(((0,) * inputs, {})),
        jax.tree.structure([0] * note.result.num_leaves),
    )
    try:
        if note.uses_lapack:  # lowering would have linked it; without that, a call crashes
            from jaxlib import lapack

            lapack._lapack.initialize()
        return serialize_executable.deserialize_and_load(
            content, takes, gives, execution_devices=jax.devices()[:1]
        )
    except Exception:  # whatever is wrong with it, compiling again is the cure
        return None


def _keep(key: str, executable: Any) -> None:
    if entries.cache_folder():
        with suppress(Exception):  # a program that calls back into Python cannot be kept
            entries.write("programs", key, serialize_executable.serialize(executable)[0])
