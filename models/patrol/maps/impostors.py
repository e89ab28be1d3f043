"""Tables whose first two columns would pass for edges, and would give a wrong map."""

from ddro_models.patrol.maps.table import Row, is_number
from ddro_models.patrol.maps.text import quoted
from ddro_models.patrol.maps.weights import WEIGHT_NAMES

ADD_A_HEADER = "add a header that names the columns source and target"
COORDINATES = {"x", "y", "lat", "lon", "latitude", "longitude"}


def refuse_impostors(rows: list[Row]) -> None:
    """Refuse a table with no edge header that looks like something other than an edge list."""
    _refuse_node_table(rows[0])
    _refuse_matrix(rows)
    _refuse_adjacency_list(rows)
    _refuse_counts(rows)


def _refuse_node_table(first: Row) -> None:
    if 1 in first.columns_named(WEIGHT_NAMES) or first.columns_named(COORDINATES)[:2] == [1, 2]:
        raise first.error(f"this table describes nodes. List one edge a line, or {ADD_A_HEADER}.")


def _refuse_matrix(rows: list[Row]) -> None:
    for size in (len(rows), len(rows) - 1):
        if size < 3 or len(rows[-1].cells) not in (size, size + 1):
            continue
        block = [row.cells[-size:] for row in rows[-size:]]
        if not all(len(cells) == size and all(map(is_number, cells)) for cells in block):
            continue
        is_symmetric = block == [list(column) for column in zip(*block, strict=True)]
        if is_symmetric or {cell for cells in block for cell in cells} <= {"0", "1"}:
            raise rows[0].error(
                f"this is an adjacency matrix. List one edge a line, or {ADD_A_HEADER}."
            )


def _refuse_adjacency_list(rows: list[Row]) -> None:
    """Refuse an adjacency list: a line for each node, with only nodes after it."""
    lists = {row.cells[0].removesuffix(":"): set(row.cells[1:]) for row in rows}
    longer = [row for row in rows if len(row.cells) > 2]
    extras = {cell for row in longer for cell in row.cells[2:]}
    if len(lists) < len(rows) or not extras or not extras <= lists.keys():
        return
    is_ragged = len({len(row.cells) for row in rows}) > 1
    is_mutual = all(node in lists.get(other, ()) for node in lists for other in lists[node])
    if is_ragged or is_mutual:
        raise longer[0].error(
            f"{quoted(longer[0].cells[2])} could be a further neighbour or an extra column. "
            f"List one edge a line, or {ADD_A_HEADER}."
        )


def _refuse_counts(rows: list[Row]) -> None:
    first, *edges = rows
    nodes = {cell for row in edges for cell in row.cells[:2]}
    if first.cells == [str(len(nodes)), str(len(edges))]:
        raise first.error(
            "this could be an edge, or the numbers of nodes and edges. "
            f"Start the line with # to skip it, or {ADD_A_HEADER} above it to keep it."
        )
