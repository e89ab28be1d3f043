"""What all figures share: the optional matplotlib, the formats, and text that stays text."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.outputs import check_output, suffix_of, write_output
from pyomo_ddro import InputError

STYLE: dict[Any, Any] = {
    # Names come from users' files, so a $ in one must not start a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",
}
LONGEST_TITLE = 80


def check_figure(name: str, inputs: Iterable[str]) -> None:
    """Refuse a figure that cannot be written, because of its name or for lack of matplotlib."""
    check_output(name, (".png", ".svg", ".pdf"), inputs)
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise InputError(
            "--plot needs matplotlib, from pyomo-ddro's 'plot' extra. Run: pip install matplotlib"
        ) from error


@contextmanager
def saved_as(name: str) -> Iterator[Any]:
    """An empty figure, which is written to `name` when the block ends. It needs no display."""
    import matplotlib
    from matplotlib.figure import Figure

    image, suffix = io.BytesIO(), suffix_of(name)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(layout="constrained")
        yield figure
        figure.savefig(image, format=suffix[1:], dpi=120)
    write_output(name, image.getvalue())
    if suffix != ".svg" and any("missing from" in str(warning.message) for warning in caught):
        terminal.note(f"{name}: the font lacks some letters. An .svg uses the viewer's fonts.")


def label(text: str, longest: int = LONGEST_TITLE) -> str:
    """The text made printable, and cut to `longest` characters."""
    text = terminal.printable(text)
    return text if len(text) <= longest else text[: longest - 1] + "…"
