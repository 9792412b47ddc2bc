from types import SimpleNamespace

import pytest

from dpfm_core import hookimpl, register
from dpfm_core.plugin.registry import HOOKS, Registry, registry


@pytest.fixture
def fresh_registry(monkeypatch):
    """The one registry, as it is when a process starts."""
    for name, value in vars(Registry()).items():
        monkeypatch.setattr(registry, name, value)


@pytest.fixture
def provide(fresh_registry):
    """provide("mask", Class) registers the class under the name `mine`."""

    def add(kind, factory):
        register(SimpleNamespace(**{HOOKS[kind]: hookimpl(lambda: {"mine": factory})}), "script")

    return add
