"""Settings as dataclasses: each field has its default, description and range in one place."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.files import read_text
from kvil_ros.common.limits import MAX_REPEATS


def setting(
    default: Any, about: str, low: float | None = None, high: float | None = None, choices: tuple[str, ...] = ()
) -> Any:
    """A dataclass field. The default gives its type; a tuple stands for a list of numbers."""
    return dataclasses.field(default=default, metadata={"about": about, "low": low, "high": high, "choices": choices})


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise KvilError(f"{name} must be a number, not {value!r}")
    return float(value)


def checked(field: dataclasses.Field, value: Any) -> Any:
    """`value` in the field's type, if it is within the field's range."""
    name, default, rules = field.name, field.default, field.metadata
    if isinstance(default, tuple):
        if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != len(default):
            raise KvilError(f"{name} must be a list of {len(default)} numbers, not {value!r}")
        return tuple(_number(name, item) for item in value)
    if isinstance(default, bool | str):
        if not isinstance(value, type(default)):
            raise KvilError(f"{name} must be {'text' if isinstance(default, str) else 'true or false'}, not {value!r}")
        if rules["choices"] and value not in rules["choices"]:
            raise unknown(name, value, rules["choices"])
        return value
    number = _number(name, value)
    if not rules["low"] <= number <= rules["high"]:
        raise KvilError(f"{name} must be from {rules['low']:g} to {rules['high']:g}, not {number:g}")
    if isinstance(default, int) and not number.is_integer():
        raise KvilError(f"{name} must be a whole number, not {number:g}")
    return int(number) if isinstance(default, int) else number


def fields_of(kind: type) -> dict[str, dataclasses.Field]:
    """A dataclass's, by name."""
    return {field.name: field for field in dataclasses.fields(kind)}


def checked_values(kind: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Some of a settings class's values, each as `checked` returns it. An unknown key is refused."""
    fields = fields_of(kind)
    for name in values:
        if name not in fields:
            raise unknown("key", name, fields)
    return {name: checked(fields[name], value) for name, value in values.items()}


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, which YAML 1.1 does not, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if len(set(keys)) < len(keys):
            raise KvilError(f"the key {max(keys, key=keys.count)!r} is given twice")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+0123456789.")
)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.yaml_constructors["tag:yaml.org,2002:map"])


def parse_yaml(text: str) -> dict[str, Any]:
    """The mapping that a text holds. Refusals name the line."""
    for number, line in enumerate(text.split("\n"), 1):
        if "\N{NO-BREAK SPACE}" in re.sub(r"#.*|\".*?\"|'.*?'", "", line):
            raise KvilError(f"line {number} has a no-break space, as text from a web page does; type a plain one")
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise KvilError(f"not valid YAML: {where}{error.problem or error.context}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise KvilError("not valid YAML: it has characters, values or a nesting that cannot be read") from error
    if not isinstance(content, dict | None):
        raise KvilError("expected lines of the form 'key: value'")
    return content or {}


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a file, which may be OpenCV's."""
    text = read_text(path).removeprefix("%YAML:1.0")  # OpenCV's first line is not YAML
    with concerning(path):
        return parse_yaml(text)


def read_overrides(kind: type, path: Path | None) -> dict[str, Any]:
    """The checked values in a YAML file of `key: value` lines, if there is one."""
    if path is None:
        return {}
    with concerning(path):
        return checked_values(kind, read_yaml(path))


def check_repeats(repeats: int) -> None:
    """Refuse what is no number of laps."""
    if not 0 <= repeats <= MAX_REPEATS or repeats != int(repeats):
        raise KvilError(f"the repeats must be a whole number from 0 to {MAX_REPEATS}, not {repeats}")


def checked_offset(offset: Sequence[float]) -> tuple[float, float, float]:
    """A goal's offset as three numbers. Anything beyond a metre is more likely millimetres."""
    try:
        x, y, z = map(float, offset)
    except (TypeError, ValueError) as error:
        raise KvilError(f"an offset is three numbers, x, y and z in metres, not {offset!r}") from error
    if not all(abs(value) <= 1 for value in (x, y, z)):
        raise KvilError(f"an offset must be within a metre, not ({x:g}, {y:g}, {z:g})")
    return x, y, z
