"""Refinements that the user chooses in place of a model's own."""

from collections.abc import Mapping, Sequence
from typing import Any

from dpfm_core.config import Choice, validated
from dpfm_core.errors import DpfmError
from dpfm_core.plugin.registry import registry

Refinements = str | Sequence[str | Mapping[str, Any]]
_NONE = "none"


def chosen_refinements(given: Refinements) -> tuple[Choice, ...]:
    """With their defaults spelt out. Text is a YAML list whose brackets may be left out."""
    if isinstance(given, str):
        given = _parsed(given.strip())
    if not isinstance(given, Sequence):
        raise DpfmError(f"refinements: expected a list, not {type(given).__name__}")
    choices = (validated(Choice, each, "refinements") for each in given)
    return tuple(registry.with_defaults("refinement", each, installed=False) for each in choices)


def _parsed(text: str) -> Any:
    from dpfm_core.formats.tables.yaml_file import (
        parse_yaml,  # matching otherwise never needs PyYAML
    )

    if text == _NONE:
        return []
    listed = text if text.startswith("[") else f"[{text}]"
    return parse_yaml(listed, f"refinements {text}")
