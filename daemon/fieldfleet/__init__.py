"""A live map of a physical field, with honest error bars, from a fleet of mobile sensors."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fieldfleet.api import (
        Filter,
        InputError,
        Kernel,
        check_coverage,
        fit,
        krige,
        make_model,
        place,
        read_model,
        replay,
        validate,
        write_model,
    )

__all__ = [
    "Filter",
    "InputError",
    "Kernel",
    "check_coverage",
    "fit",
    "krige",
    "make_model",
    "place",
    "read_model",
    "replay",
    "validate",
    "write_model",
]


def __getattr__(name: str) -> Any:
    # Late, so that `fieldfleet --help` does not wait for numpy and scipy.
    if name not in __all__:
        raise AttributeError(f"module 'fieldfleet' has no attribute '{name}'")
    from importlib import import_module

    return getattr(import_module("fieldfleet.api"), name)


def __dir__() -> list[str]:
    return __all__
