"""A run described in TOML: its experts, its combiner and any users' files that define them."""

import linecache
import pickle
import sys
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from inspect import signature
from os import fspath
from pathlib import Path
from tomllib import TOMLDecodeError
from types import ModuleType
from typing import Any
from zlib import crc32

from pydantic import BaseModel, ConfigDict, ValidationError

from smc_stack.aliases import JSON, FilePath
from smc_stack.combiners.catalogue import as_combiner
from smc_stack.combiners.core import Combiner
from smc_stack.containers import without_keys
from smc_stack.descriptions import as_call
from smc_stack.errors import (
    InputError,
    call_with_keys,
    check_choice,
    check_count,
    check_known,
    check_seed,
    naming,
    unknown,
    users_error,
)
from smc_stack.experts.external import External
from smc_stack.experts.pretrained import Pretrained
from smc_stack.experts.smc import SMC
from smc_stack.pretrained.weights import WeightSets
from smc_stack.protocols import Expert
from smc_stack.reading.streams import read_dated_table
from smc_stack.reading.tables.sources import about
from smc_stack.reading.tables.text import decode, read_bytes
from smc_stack.stack.copies import USERS_MODULE
from smc_stack.stack.core import Stack, stack_of
from smc_stack.stack.learning.bank import BANKS, built_in_expert, chosen_experts, filtered
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.tracing.arguments import DATA_NAMES, undecorated


class _Keys(BaseModel):
    """The keys at the top of a config, with their types and defaults."""

    model_config = ConfigDict(extra="forbid", strict=True)

    seed: int = 0
    warmup: int = 30
    combiner: str | JSON = "auto"
    compare: list[str | JSON] = []
    experts: dict[str, JSON] = {}
    market: bool | None = None
    bank: str | None = None


@dataclass(frozen=True)
class ConfigSource:
    """A config's text with that of the files which it names, so that it can travel to a worker."""

    text: str = ""
    path: str = ""
    files: tuple[tuple[str, bytes], ...] = ()
    combiner: str | None = None
    """The combiner that a flag names, in place of the text's."""
    tabular: bool = False
    """Whether the data are a table of covariates and a target, and not a price file."""
    experts: bytes | None = None
    """A pickle of experts that were given in Python, in place of the text's."""


@dataclass(frozen=True)
class Config:
    """The experts, the combiner and the other settings that a config describes."""

    experts: dict[str, object]
    """The experts that it names, which are all there are unless it has a bank."""
    combiner: Combiner
    compare: list[Combiner]
    seed: int
    warmup: int
    source: ConfigSource
    market: bool | None
    """None if the config does not state it."""
    bank: str | None
    stated_combiner: str | JSON
    """The combiner as the text states it, whether or not a flag replaces it."""

    @property
    def is_given(self) -> bool:
        """Whether the user gave any config or experts. If not, these are just the defaults."""
        return bool(self.source.text or self.source.experts)

    def spec(self, bank: str | None = None, measures: Sequence[str] = ()) -> StackSpec:
        """Return the settings of a new stack, with any other `bank` in place of its own.

        A bank gains the experts that read these measures, and turns the market layer on.
        """
        bank = bank or self.bank
        experts = chosen_experts(self.experts, bank, list(measures) if bank else [])
        market = bank is not None if self.market is None else self.market
        return StackSpec(experts, self.combiner, self.seed, self.warmup, market=market)

    def __reduce__(self) -> tuple[object, ...]:
        return _built_once, (self.source,)


@dataclass
class Modules:
    """Users' Python files, each run once. Naming one in a config is the consent to run it."""

    folder: Path
    files: dict[str, bytes] = field(default_factory=dict)
    _loaded: dict[str, ModuleType] = field(default_factory=dict)

    def find(self, reference: str) -> Any:
        """Return the object that a reference such as my_model.py:garch names."""
        file, _, name = reference.rpartition(":")
        if not file or not name.isidentifier():
            raise InputError(
                f"{reference!r} must name a file and something in it, as in my_model.py:garch."
            )
        if file not in self._loaded:
            self._loaded[file] = self._run(file)
        contents = vars(self._loaded[file])
        if name not in contents:
            defined = [
                key
                for key, value in contents.items()
                if getattr(value, "__module__", None) == contents["__name__"]
            ]
            raise unknown(f"name in {file}:", name, defined)
        return contents[name]

    def read(self, file: str) -> bytes:
        """Return the content of a file that the config names, and keep it for the workers."""
        if file not in self.files:
            self.files[file] = read_bytes(self.folder / file)
        return self.files[file]

    def _run(self, file: str) -> ModuleType:
        path = self.folder / file
        with about(path):
            code = self.read(file)
        module = ModuleType(f"{USERS_MODULE}{crc32(code):x}")
        module.__file__ = filename = str(path)
        sys.modules[module.__name__] = module
        lines = code.decode(errors="replace").splitlines(keepends=True)
        # Tracebacks then show the code, even on a worker that lacks the file.
        linecache.cache[filename] = len(code), None, lines, filename
        sys.path.append(str(path.parent))
        try:
            exec(compile(code, filename, "exec"), vars(module))
        except Exception as error:
            raise users_error(f"The file {file}", error) from error
        finally:
            sys.path.remove(str(path.parent))
        return module

    def combiner(self, reference: str, keys: JSON) -> Combiner:
        """Return a user's combiner, or the one that a user's function makes from these keys."""
        rule = as_combiner(self.instance(reference, keys))
        _, _, name = reference.rpartition(":")
        return replace(rule, name=name, _label=as_call(name, **keys) if keys else name)

    def instance(self, reference: str, keys: JSON = {}) -> Any:  # noqa: B006
        """Return a user's object, or what a user's class or function makes from these keys."""
        definition = self.find(reference)
        if callable(definition):
            return _users_call(reference, definition, keys)
        if keys:
            raise InputError(
                f"{reference} is not a function, so it takes no key {next(iter(keys))!r}."
            )
        return definition

    def expert(self, reference: str, keys: JSON) -> object:
        """Return the expert that a user's model, factory or class gives with these keys."""
        definition = self.find(reference)
        if isinstance(definition, type) and issubclass(definition, Expert):
            return _users_call(reference, definition, keys)
        if isinstance(definition, SMC | External | Pretrained | Expert) and not keys:
            return definition
        if not callable(definition):
            raise InputError(
                f"{reference} must be a NumPyro model, a function that returns one, or an "
                "expert's class."
            )
        return (
            SMC(definition, **keys) if _is_model(definition, keys) else filtered(definition, keys)
        )


def _is_model(function: Callable[..., object], keys: JSON) -> bool:
    """Return whether a function has an argument left for the data, and so is no model's factory."""
    arguments = signature(undecorated(function)).parameters
    if "data" in keys or (arguments.keys() - keys).intersection(DATA_NAMES):
        return True
    first = next(iter(arguments.values()), None)
    if first is None or first.name in keys:
        return False
    return first.default is first.empty and first.kind is not first.KEYWORD_ONLY


def _users_call(reference: str, factory: Callable[..., object], keys: JSON) -> Any:
    """Call a user's function with a config's keys, and point any error at the user's line."""
    try:
        return call_with_keys(factory, keys)
    except InputError:
        raise
    except Exception as error:
        raise users_error(reference, error) from error


def _keys(text: str) -> _Keys:
    """Parse a config's text, or say in plain words what is wrong with it."""
    try:
        return _Keys(**tomllib.loads(text))
    except TOMLDecodeError as error:
        raise InputError(
            f'It is not valid TOML: {error}. Text needs straight quotes, as in name = "ons".'
        ) from None
    except ValidationError as errors:
        problem = errors.errors()[0]
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            raise unknown("key", key, _Keys.model_fields) from None
        hint = " Give each expert a table, as in [experts.gjr]." if key == "experts" else ""
        raise InputError(f"{key} cannot be {problem['input']!r}. {problem['msg']}.{hint}") from None


def expert_from(keys: JSON, modules: Modules, tabular: bool) -> object:
    """Return the expert that one table of a config describes."""
    model = keys.get("model")
    if not isinstance(model, str):
        raise InputError(
            'It needs a line such as model = "gjr_garch" or model = "my_model.py:garch".'
        )
    if model == "external":
        check_known("key", keys, ["model", "file"])
        if not isinstance(keys.get("file"), str):
            raise InputError('It needs the file of its forecasts, as in file = "forecasts.csv".')
        return read_external(str(modules.folder / keys["file"]))
    file = keys.get("weights")
    if model == "pretrained" and isinstance(file, str):
        check_known("key", keys, ["model", "weights"])
        path = modules.folder / file
        with about(path):
            return Pretrained(path, _sets=WeightSets.read(modules.read(file)))
    if ":" in model or model.endswith(".py"):
        expert = modules.expert(model, without_keys(keys, ["model"]))
    else:
        expert = built_in_expert(keys)
    if not isinstance(expert, SMC | External | Pretrained):
        # In a price file, a column on the same row is not known before the return.
        defaults: JSON = {"known_ahead": tabular and not getattr(expert, "lags", 0)}
        if not tabular:
            defaults["columns"] = []
        for name, default in defaults.items():
            if getattr(expert, name, None) is None:
                object.__setattr__(expert, name, default)
    return expert


def read_external(file: str) -> External:
    """Return the expert whose forecasts are in this file, which has a column of times."""
    with about(file):
        return External(read_dated_table(file), _file=str(Path(file).absolute()))


def build(source: ConfigSource) -> Config:
    """Make the experts and combiners that a config describes. Files that it names are run."""
    modules = Modules(Path(source.path).parent, dict(source.files))
    with about(source.path or None):
        keys = _keys(source.text)
        experts = {}
        if source.experts:
            experts = pickle.loads(source.experts)
        else:
            for name, table in keys.experts.items():
                with naming(name):
                    experts[name] = expert_from(table, modules, source.tabular)
        if keys.bank is not None:
            check_choice("bank", keys.bank, BANKS)
        combiner = as_combiner(keys.combiner, modules.combiner)
        compare = [as_combiner(rule, modules.combiner) for rule in keys.compare]
        check_seed(keys.seed)
        check_count("warmup", keys.warmup, 0)
    if source.combiner:
        modules.folder = Path()  # a flag's file is relative to where the command runs
        combiner = as_combiner(source.combiner, modules.combiner)
    names_experts = "experts" in keys.model_fields_set or source.experts
    return Config(
        experts=experts,
        combiner=combiner,
        compare=compare,
        seed=keys.seed,
        warmup=keys.warmup,
        source=replace(source, files=tuple(modules.files.items())),
        market=keys.market,
        bank=keys.bank or (None if names_experts else "default"),
        stated_combiner=keys.combiner,
    )


@lru_cache(maxsize=4)
def _built_once(source: ConfigSource) -> Config:
    """Build a config in a worker, which so traces its models for its first job only."""
    return build(source)


def load(path: FilePath | None, **settings: Any) -> Config:
    """Return the config in a file, or the defaults. `settings` are fields of its `ConfigSource`."""
    if path is None:
        return build(ConfigSource(**settings))
    with about(path):
        text, _ = decode(read_bytes(path))
        if not text.strip():
            raise InputError("It is empty. Leave out --config for the default bank.")
    return build(ConfigSource(text, fspath(path), **settings))


def read_config(path: FilePath) -> Stack:
    """Return a new stack from a TOML config. Python files that it names are run.

    Parameters
    ----------
    path : str or path
        The config.

    Returns
    -------
    Stack
        It has seen no data. To open a run that was saved with this config, pass its `experts`
        and its `combiner` to `Stack.load`.

    Examples
    --------
    >>> _ = Path("bank.toml").write_text('combiner = "ons"\\n[experts.a]\\nmodel = "garch"')
    >>> ss.read_config("bank.toml").combiner.name
    'ons'
    """
    return stack_of(StackData.empty(load(path).spec()))
