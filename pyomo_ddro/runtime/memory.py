"""Refuse work that cannot fit in memory, before it starts."""

from pyomo_ddro.errors import InputError

_ALWAYS_FITS = 2e8


def require_memory(size: float, task: str, mend: str) -> None:
    """Raise unless `size` bytes are free."""
    if size < _ALWAYS_FITS:
        return
    import psutil

    free = psutil.virtual_memory().available
    if size > free:
        raise InputError(
            f"{task} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {mend}"
        )
