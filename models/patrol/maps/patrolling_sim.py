"""The .graph files of patrolling_sim.

After the node count and five fields about the image, each node is `id x y degree`, followed
`degree` times by `neighbour direction cost`.
"""

import re
from collections.abc import Iterator

from ddro_models.patrol.maps.draft import Draft, check_declared
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.text import quoted
from pyomo_ddro import InputError

WHOLE = r"\d{1,18}"
NUMBER = r"[-+]?(\d{1,18}([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,2})?"


class Fields:
    """The file's fields, one at a time, and the line of the last one."""

    def __init__(self, text: str) -> None:
        self.line = 0
        self.rest: Iterator[tuple[int, str]] = (
            (number, field[0])
            for number, line in enumerate(text.split("\n"), 1)
            for field in re.finditer(r"\S+", line.partition("#")[0])
        )

    def take(self, what: str, form: str = NUMBER) -> str:
        self.line, field = next(self.rest, (self.line, ""))
        if not re.fullmatch(form, field):
            found = quoted(field) if field else "the end of the file"
            raise InputError(
                f"line {self.line}: a patrolling_sim graph has {what} here, not {found}."
            )
        return field.replace(",", ".")

    def take_whole(self, what: str) -> int:
        return int(self.take(what, WHOLE))


def read_patrolling_sim(text: str) -> Draft:
    """Read a patrolling_sim graph. An edge that only one of its ends lists is one-way."""
    fields = Fields(text)
    draft = Draft()
    count = fields.take_whole("the node count")
    check_size(nodes=count)
    for _ in range(5):
        fields.take("the image's size, resolution or offset")
    declared: set[str] = set()
    entries = 0
    for _ in range(count):
        node = str(fields.take_whole("a node id"))
        if node in declared:
            raise InputError(f"line {fields.line}: node {node} is listed twice.")
        declared.add(node)
        draft.nodes[node] = float(fields.take("an x")), float(fields.take("a y"))
        degree = fields.take_whole("a number of neighbours")
        check_size(entries=(entries := entries + degree))
        for _ in range(degree):
            neighbour = str(fields.take_whole("a neighbour's id"))
            line = fields.line
            fields.take("a compass direction", "[A-Za-z]+")
            draft.connect(node, neighbour, one_way=True, line=line, length=fields.take("a cost"))
    fields.take(f"nothing after its {count} nodes", "")
    check_declared(draft.nodes, declared)
    return draft
