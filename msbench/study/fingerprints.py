"""Fingerprints of code, so that results of an edited plugin are never taken for current ones.

A fingerprint has two halves: the source files of the plugin's packages, and the code and values that are
really loaded. A script's class has only the second, and a module edited since its import needs both.
"""

import dis
import hashlib
import importlib.util
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import msbench
from msbench.core.parameters import fields_of

# All of msbench that computes a result. Edits elsewhere, as to reports, leave results current.
_ENGINE = ("core", "scenarios", "estimators", "markov_tests", "metrics", "study/blocks.py", "study/truth.py")
_SOURCES = (".py", ".yaml", ".so", ".pyd")
_SCRIPTS = ("__main__", "__mp_main__")
_CONSTANTS = (str, bytes, int, float, complex, np.generic, type(None))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


@lru_cache(10_000)
def _hash_file(path: Path, modified: int, size: int) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def _hash_sources(paths: list[Path]) -> str:
    files = [file for path in paths for file in ([path] if path.is_file() else sorted(path.rglob("[!.]*")))]
    stats = [(file, file.stat()) for file in files if file.suffix in _SOURCES and file.is_file()]
    return _hash("".join(_hash_file(file, stat.st_mtime_ns, stat.st_size) for file, stat in stats))


@cache
def _engine() -> str:
    return _hash_sources([Path(msbench.__file__).parent / name for name in _ENGINE])


def code_of(name: str) -> str:
    """The hash of a package's source, or for "module:Class" that of the class as loaded. Workers must agree."""
    if name == "msbench":
        return _engine()
    module_name, _, qualname = name.partition(":")
    found: Any = importlib.import_module(module_name)
    if not qualname:
        return _hash_sources([Path(path) for path in getattr(found, "__path__", None) or [found.__file__]])
    for attribute in qualname.split("."):
        found = getattr(found, attribute)
    return _loaded_code(found)


def _loaded_code(cls: type) -> str:
    return _hash("\0".join(_Walk(cls).describe(cls)))


def _package(module: str) -> str | None:
    """The package with source files that a module belongs to; None for a script or a notebook."""
    names = () if module in _SCRIPTS else (module.split(".")[0], module)
    return next((name for name in names if getattr(sys.modules.get(name), "__file__", None)), None)


def _is_library(module: str) -> bool:
    """Whether a module is not the user's own, and so not apt to be edited."""
    top = module.split(".")[0]
    if top in (*sys.stdlib_module_names, "msbench"):
        return top not in _SCRIPTS
    place = getattr(sys.modules.get(module), "__file__", None)
    if place is None and top not in sys.modules:
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(top)
            place = spec.origin if spec else None
    return bool({"site-packages", "dist-packages"} & set(Path(place or "").parts))


class _Walk:
    """Describes a value and all the user's code that it reaches."""

    def __init__(self, plugin: type) -> None:
        self.seen: dict[int, Any] = {}
        self.packages: set[str] = set()
        self.own = {cls.__module__.split(".")[0] for cls in plugin.__mro__} - {"msbench", "abc", "builtins", "typing"}

    def describe(self, value: Any) -> Iterator[str]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, set | frozenset):
            yield from sorted("".join(self.describe(item)) for item in value)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            for part in self._parts(value):
                yield from self.describe(part)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple | Mapping):
            return [len(value), *(value.items() if isinstance(value, Mapping) else value)]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, *value.co_consts]
        if isinstance(value, types.ModuleType | type | types.FunctionType):
            return self._definition(value)
        if isinstance(value, property | cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if hasattr(value, "__wrapped__"):  # cached, compiled, static and class methods
            return [value.__wrapped__]
        if isinstance(value, msbench.Estimator | msbench.MarkovTest | msbench.Scenario | msbench.Metric):
            self.own.update(_Walk(type(value)).own)
            return [type(value), fields_of(value)]
        return self._state(value)

    def _state(self, value: Any) -> list[Any]:
        """What copying an object would keep of it. NumPy's global generator differs in every process."""
        with suppress(Exception):
            if value is not np.random.mtrand._rand:
                parts = getattr(value, "__name__", "") if isinstance(value, np.ufunc) else value.__reduce_ex__(2)
                return [list(part) if isinstance(part, Iterator) else part for part in parts]
        return [type(value)]

    def _definition(self, value: Any) -> list[Any]:
        module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__ or "builtins"
        name = getattr(value, "__qualname__", module)
        if _is_library(module) and module.split(".")[0] not in self.own:
            return [name, *self._closure(value)]
        package = _package(module) if "<locals>" not in name else None
        self.packages.update([package] if package else [])
        if isinstance(value, types.ModuleType):
            return [name]
        if isinstance(value, type):
            members = {k: v for k, v in vars(value).items() if k[:2] != "__" or k.endswith(("init__", "call__"))}
            members.pop("_abc_impl", None)
            return [name, value.__bases__, _lasting(members, package)]
        if value.__code__.co_filename.startswith("<attrs"):
            return [name]
        used = _lasting(self._globals(value), package)
        return [name, value.__code__, value.__defaults__, value.__kwdefaults__, used, *self._closure(value)]

    def _closure(self, value: Any) -> list[Any]:
        with suppress(ValueError):
            return [cell.cell_contents for cell in (value.__closure__ or ())] if inspect.isfunction(value) else []
        return []

    def _globals(self, function: types.FunctionType) -> dict[str, Any]:
        """The globals that a function only reads, and what it takes from the user's other modules."""
        steps = list(_instructions(function.__code__))
        written = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
        read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        used = {name: function.__globals__[name] for name in read if name in function.__globals__.keys() - written}
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            with suppress(Exception):
                used |= {} if _is_library(name) else {f"import {name}": importlib.import_module(name)}
        modules = [each for each in used.values() if inspect.ismodule(each) and not _is_library(each.__name__)]
        names = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")]
        return used | {f"{each.__name__}.{n}": vars(each)[n] for each in modules for n in names if n in vars(each)}


def _lasting(values: dict[str, Any], package: str | None) -> dict[str, Any]:
    """A package's source fixes how its lists and dicts begin, and what is put in them later is a cache."""
    return {name: value for name, value in values.items() if not (package and isinstance(value, list | dict | set))}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def fingerprint(plugin: Any) -> tuple[str, dict[str, str]]:
    """A hash of a plugin's code and msbench's, and the `code_of` all that a worker must import."""
    cls = type(plugin)
    walk = _Walk(cls)
    text = "\0".join(walk.describe([cls, fields_of(plugin)]))
    needed = {name: code_of(name) for name in sorted({*walk.packages, "msbench"})}
    code = _hash(f"{text}{list(needed.values())}")
    if _package(cls.__module__) in walk.packages and getattr(sys.modules[cls.__module__], cls.__qualname__, None):
        needed[f"{cls.__module__}:{cls.__qualname__}"] = _loaded_code(cls)
    return code, needed
