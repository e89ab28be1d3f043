"""Edge lengths, from the text that a map has for them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ddro_models.patrol.graphs import Edge, two_way_lengths
from ddro_models.patrol.maps.decimals import read_quantities
from ddro_models.patrol.maps.text import quoted
from pyomo_ddro import InputError

#: The attribute that holds them in a loaded map.
LENGTH = "length"
#: The names that lengths have in files. If a file has several, the first listed here is used.
LENGTH_NAMES = (
    *("length", "distance", "dist", "traveltime", "time", "duration", "cost", "weight", "value"),
)


class Listing(NamedTuple):
    """One mention of an edge."""

    source: str
    target: str
    length: str
    where: str  # such as "line 3: "


def length_name(names: Iterable[object]) -> tuple[object, list[str]]:
    """The attribute with the lengths, or None; and a note if there was a choice."""
    plain = {"".join(filter(str.isalpha, str(name).casefold())): name for name in names}
    found = [plain[name] for name in LENGTH_NAMES if name in plain]
    notes = [
        f"Lengths are read from {quoted(found[0])}, not {quoted(other)}." for other in found[1:2]
    ]
    return next(iter(found), None), notes


def read_lengths(
    listings: Sequence[Listing], edges: list[Edge], delimiter: str
) -> tuple[list[float], list[str]]:
    """A length for each of `edges`, and notes."""

    def blame(position: int, fault: str) -> InputError:
        source, target, _, where = listings[position]
        edge = f"the edge from {quoted(source)} to {quoted(target)}"
        return InputError(f"{where}the length of {edge} {fault}")

    lengths = read_quantities([listing.length for listing in listings], delimiter, blame)
    arcs: dict[Edge, set[float]] = {}
    for listing, length in zip(listings, lengths, strict=True):
        arcs.setdefault(listing[:2], set()).add(length)
    found, notes = two_way_lengths({arc: min(given) for arc, given in arcs.items()}, edges)
    if repeats := [arc for arc, given in arcs.items() if len(given) > 1]:
        notes.append(
            f"The edge from {quoted(repeats[0][0])} to {quoted(repeats[0][1])} has several "
            f"lengths. Of such parallel edges ({len(repeats)} in all), the shortest is taken."
        )
    return found, notes
