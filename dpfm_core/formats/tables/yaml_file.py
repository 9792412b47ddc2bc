"""YAML settings, without the readings of YAML 1.1 that change a value behind the user's back."""

import re
from typing import Any

import yaml

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.parsing.text import quoted

MAX_VALUES = 1_000_000  # counted with aliases expanded

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]*$")
_FLOAT = re.compile(
    r"[-+]?(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$"
    r"|[-+]?\.(?:inf|Inf|INF)$|\.(?:nan|NaN|NAN)$"
)
# Pasted from a web page, indentation is no-break spaces, which YAML takes as part of the key.
_LAYOUT_SPACES = re.compile("(?:^|(?<=[:-]))[ \u00a0]+", re.MULTILINE)


class _Loader(yaml.SafeLoader):
    """1e-3 is a number and 010 is ten; 1:30 and 2024-01-02 stay text."""


_Loader.yaml_implicit_resolvers = {
    first: [each for each in resolvers if not each[0].endswith(("int", "float", "timestamp"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_TAG + "int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(_TAG + "float", _FLOAT, list("-+0123456789."))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


def _checked_size(node: yaml.Node, sizes: dict[int, int], name: object) -> int:
    """Refuse repeated keys, and aliases that multiply or contain themselves."""
    if id(node) in sizes:
        return sizes[id(node)]
    sizes[id(node)] = MAX_VALUES  # seen only by an alias inside its own anchor
    children = node.value if isinstance(node, yaml.SequenceNode) else []
    if isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise DpfmError(f"{name}: line {line}: a key must be a plain name")
            if key.value in lines:
                raise DpfmError(
                    f"{name}: line {line}: duplicate key {quoted(key.value)}, "
                    f"first set on line {lines[key.value]}"
                )
            lines[key.value] = line
            children.append(value)
    size = sizes[id(node)] = 1 + sum(_checked_size(child, sizes, name) for child in children)
    if size > MAX_VALUES:
        raise DpfmError(f"{name}: expands to more than the limit of {MAX_VALUES:,} values")
    return size


def parse_yaml(text: str, name: object) -> Any:
    """The value of one YAML document; None if it is empty."""
    try:
        loader = _Loader(_LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), text))
        if (root := loader.get_single_node()) is None:
            return None
        _checked_size(root, {}, name)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = " ".join(", ".join(filter(None, [error.context, error.problem])).split())
        if "'\\t'" in cause:
            cause = "YAML does not allow a tab here; use spaces"
        raise DpfmError(f"{name}: line {mark.line + 1 if mark else 1}: {cause[:300]}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise DpfmError(f"{name}: line {line}: holds a control character") from error
    except RecursionError as error:
        raise DpfmError(f"{name}: is nested too deeply") from error
    except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
        # PyYAML lets these out when a value does not suit its explicit tag.
        raise DpfmError(f"{name}: has an invalid value: {first_line(error)}") from error
