"""The ways in which a user can say which plugins to use."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msbench.core import registry
from msbench.core.errors import ConfigError
from msbench.core.parameters import override
from msbench.core.yaml_files import is_yaml_path


def named(kind: str, item: Any) -> list[tuple[str, Any]]:
    """An item is a plugin's name, an instance, a scenario file, or a mapping of names to any of these."""
    interface = registry.GROUPS[kind][1]
    if isinstance(item, interface):
        return [(type(item).__name__, item)]
    if kind == "scenario" and is_yaml_path(item):
        # The reader of scenario files is reached through the registry: a study imports no concrete plugin.
        return [(Path(item).stem, registry.load_plugin(kind, "markov").from_yaml(item))]
    if isinstance(item, str):
        return [(item, registry.load_plugin(kind, item))]
    if not isinstance(item, Mapping):
        hint = f" Give an instance: {item.__name__}()." if isinstance(item, type) else ""
        raise ConfigError(f"{kind} must be a name or a msbench.{interface.__name__}, not {item!r}.{hint}")
    return [(str(name), _defined(kind, str(name), value)) for name, value in item.items()]


def _defined(kind: str, name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return named(kind, value)[0][1]
    changes = {key: change for key, change in value.items() if key != "extends"}
    return override(named(kind, value.get("extends", name))[0][1], changes, f"{kind}.{name}")
