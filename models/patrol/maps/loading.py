"""Finding the right reader for a source."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from ddro_models.patrol.maps.draft import Draft, Map
from ddro_models.patrol.maps.edge_list import read_edge_list
from ddro_models.patrol.maps.generated import BUILT_INS, generate, is_built_in
from ddro_models.patrol.maps.gml import GRAPH_OPENING, read_gml
from ddro_models.patrol.maps.graphml import read_graphml
from ddro_models.patrol.maps.node_link import read_node_link
from ddro_models.patrol.maps.patrolling_sim import read_patrolling_sim
from ddro_models.patrol.maps.text import blaming, read_text
from pyomo_ddro import InputError

READERS = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".json": read_node_link,
    ".graph": read_patrolling_sim,
}


def load_map(
    source: str | Path, *, two_way: bool = False, encoding: str | None = None, lengths: bool = False
) -> Map:
    """Read a map from a file, or generate a built-in one such as "grid:5x10".

    `two_way` accepts one-way edges as two-way. `encoding` is for a file with no byte-order mark.
    `lengths` gives each edge the attribute "length".
    Raises InputError for any source that cannot be used.
    """
    with blaming(source):
        if not os.path.exists(os.path.expanduser(source)):
            if is_built_in(str(source)):
                return generate(str(source)).finish(str(source), two_way=two_way, lengths=lengths)
            raise InputError(f"there is no such file. The built-in maps are {BUILT_INS}.")
        path = Path(source)
        text, notes = read_text(path, encoding)
        draft = _choose_reader(text, path.suffix.lower())(text)
        draft.notes[:0] = notes
        return draft.finish(path.stem, two_way=two_way, lengths=lengths)


def _choose_reader(text: str, suffix: str) -> Callable[[str], Draft]:
    """The reader for a file: by its content where possible, since editors add .txt to any name."""
    if re.match(r"\s*<([?!]|graph)", text):
        return read_graphml
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        return read_node_link
    if GRAPH_OPENING.search(text):
        return read_gml
    return READERS.get(suffix, read_edge_list)
