"""How large a map may be."""

from pyomo_ddro import InputError

MAX_BYTES = 32 * 2**20
MAX_NODES = 10_000
MAX_EDGES = 100_000
# Leaves room for every edge to be listed both ways, and for some repeats.
MAX_ENTRIES = 250_000


def check_size(*, nodes: int = 0, edges: int = 0, entries: int = 0) -> None:
    """Refuse a count that is over its limit; `entries` are rows or edges as a file lists them."""
    for count, limit, what in (
        (nodes, MAX_NODES, "nodes"),
        (edges, MAX_EDGES, "edges"),
        (entries, MAX_ENTRIES, "entries"),
    ):
        if count > limit:
            raise InputError(f"too large: it has more than {limit:,} {what}.")
