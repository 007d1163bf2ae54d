"""Progress bars, on standard error. Work that ends quickly shows none."""

from typing import Any

_DELAY_SECONDS = 2.0


def progress_bar(shown: bool, description: str, unit: str, total: int | None = None, initial: int = 0) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=description,
        unit=f" {unit}",
        total=total,
        initial=initial,
        disable=not shown,
        delay=_DELAY_SECONDS,
        mininterval=0.5,
        leave=False,
    )
