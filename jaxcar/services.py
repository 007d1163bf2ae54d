"""Work that a front class offers but a higher layer does, such as `Fit.plot_map`.

The package root names the providers, so that the lower layers import nothing above them.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

providers: dict[str, str] = {}


def service(name: str) -> Callable[..., Any]:
    """The function that provides a service, imported on first use."""
    return resolve_name(providers[name])
