"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from stdist._errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {extra} extra ({error}). Install it with: pip install 'stdist[{extra}]'"
        ) from None
