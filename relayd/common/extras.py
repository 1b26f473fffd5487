"""Libraries that only some commands need, and that the daemon's image leaves out."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional library is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name}; install it from a relayd checkout with: "
            f"pip install '.[{extra}]'"
        ) from None
