"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from fiscids_sysid.errors import InputError


def required(module: str, source: str, kind: str) -> Any:
    """Return the module, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{source} is {kind}, which needs the package {module.partition('.')[0]}. Install it with "
            'pip install "fiscids-sysid[formats]", or save the data as CSV.'
        ) from None
