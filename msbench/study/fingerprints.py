"""Fingerprints of code, so that results of an edited plugin are never taken for current ones."""

import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import msbench
from msbench.core.parameters import fields_of

# All of msbench that computes a result. Edits elsewhere, as to reports, leave results current.
_ENGINE = ("core", "scenarios", "estimators", "markov_tests", "metrics", "study/blocks.py", "study/truth.py")
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "joblib", "hydra-core", "scikit-survival")
_SOURCES = (".py", ".yaml", ".so", ".pyd")


def _hash_files(paths: list[Path]) -> str:
    files = [file for path in paths for file in ([path] if path.is_file() else sorted(path.rglob("*")))]
    contents = (file.read_bytes().replace(b"\r\n", b"\n") for file in files if file.suffix in _SOURCES)
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:20]


@cache
def engine() -> str:
    return _hash_files([Path(msbench.__file__).parent / name for name in _ENGINE])


@cache
def package_code(name: str) -> str:
    """The source of an imported package or single module, as it was when first asked for."""
    if name == "msbench":
        return engine()
    module = sys.modules[name]
    return _hash_files([Path(path) for path in getattr(module, "__path__", None) or [str(module.__file__)]])


def _package(value: Any) -> str | None:
    """The package that a class, function or module can be imported from; None for a script's or a local one."""
    is_module = isinstance(value, types.ModuleType)
    name = value.__name__ if is_module else getattr(value, "__module__", None) or "__main__"
    if name in ("__main__", "__mp_main__") or "<locals>" in getattr(value, "__qualname__", ""):
        return None
    found = (top for top in (name.split(".")[0], name) if getattr(sys.modules.get(top), "__file__", None))
    return next(found, "builtins" if name.split(".")[0] in sys.stdlib_module_names else None)


def _is_users(package: str) -> bool:
    """Whether a package that a plugin merely uses is the user's own, and so apt to be edited."""
    if package.split(".")[0] in (*sys.stdlib_module_names, "msbench"):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(str(sys.modules[package].__file__)).parts)


class _Walk:
    """Describes the code behind a value: packages by their source, and a script's classes by their bytecode."""

    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}
        self.packages: set[str] = set()

    def plugin(self, value: Any) -> Iterator[str]:
        for cls in type(value).__mro__:
            package = _package(cls)
            if package and package not in sys.stdlib_module_names:
                self.packages.add(package)
        yield from self.describe(type(value))
        for field in fields_of(value).values():
            yield from self.describe(field)

    def describe(self, value: Any) -> Iterator[str]:
        if value is None or isinstance(value, str | bytes | int | float | np.generic):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield (repr(value.tolist()) if value.dtype.hasobject else hashlib.sha256(value.tobytes()).hexdigest())
        elif isinstance(value, set | frozenset):
            yield from sorted("".join(self.describe(item)) for item in value)
        elif isinstance(value, list | tuple | Mapping):
            for item in value.items() if isinstance(value, Mapping) else value:
                yield from self.describe(item)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            yield from self._object(value)

    def _object(self, value: Any) -> Iterator[str]:
        if isinstance(value, types.CodeType):
            yield from self.describe([value.co_code, value.co_names, value.co_consts])
        elif isinstance(value, partial):
            yield from self.describe([value.func, value.args, value.keywords])
        elif isinstance(value, types.ModuleType | type | types.FunctionType):
            yield from self._definition(value)
        elif isinstance(value, property | cached_property | staticmethod | classmethod) or hasattr(value, "py_func"):
            yield from self.describe([getattr(value, key, None) for key in ("fget", "func", "__func__", "py_func")])
        elif attrs.has(type(value)) or _package(type(value)) is None or type(value).__module__ == "msbench":
            yield from self.plugin(value)
        else:
            yield getattr(value, "__name__", type(value).__qualname__)

    def _definition(self, value: Any) -> Iterator[str]:
        package = _package(value)
        yield getattr(value, "__qualname__", value.__name__)
        if package:
            self.packages.update([package] if _is_users(package) else [])
        elif isinstance(value, type):
            own = {k: v for k, v in vars(value).items() if k[:2] != "__" or k.endswith(("init__", "call__"))}
            own.pop("_abc_impl", None)
            yield from self.describe([value.__bases__, own])
        elif isinstance(value, types.FunctionType) and "attrs generated" not in value.__code__.co_filename:
            used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
            closed = inspect.getclosurevars(value).nonlocals
            yield from self.describe([value.__code__, value.__defaults__, value.__kwdefaults__, used, closed])


def _names(code: types.CodeType) -> list[str]:
    inner = [name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const)]
    return [*code.co_names, *inner]


def fingerprint(plugin: Any) -> tuple[str, dict[str, str]]:
    """A hash of a plugin's code and msbench's, and the hash of each package that a worker must also have."""
    walk = _Walk()
    text = "\0".join(walk.plugin(plugin))
    packages = {name: package_code(name) for name in sorted({*walk.packages, "msbench"})}
    return hashlib.sha256(f"{text}{list(packages.values())}".encode()).hexdigest()[:20], packages


def versions(distributions: set[str]) -> dict[str, str]:
    found = {"python": sys.version.split()[0], "msbench": msbench.__version__}
    for name in (*_LIBRARIES, *sorted(distributions)):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
