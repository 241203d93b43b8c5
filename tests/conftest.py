from importlib import import_module

import pytest


@pytest.fixture
def nothing_negligible(monkeypatch):
    """Let prices decide for small matrices too, so that they take the routes of large ones."""
    for module in ("core.routes", "operators._set_up", "methods.exact"):
        monkeypatch.setattr(import_module(f"diagest.{module}"), "NEGLIGIBLE", 0)
