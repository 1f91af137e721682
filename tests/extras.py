"""An optional package may be absent, or broken beside another's version. Its tests then skip, and say why."""

from importlib import import_module

import pytest


def need(name):
    try:
        return import_module(name)
    except Exception as error:
        pytest.skip(f"{name} cannot be imported: {type(error).__name__}: {error}", allow_module_level=True)
