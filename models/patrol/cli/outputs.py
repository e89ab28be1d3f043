"""Files that the command writes: checked before the work, and replaced in one step after it."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pyomo_ddro import InputError


def suffix_of(name: str) -> str:
    return Path(name).suffix.lower()


def check_output(name: str, suffixes: Collection[str], inputs: Iterable[str]) -> None:
    """Refuse a name that `write_output` could not, or should not, write to."""
    if suffix_of(name) not in suffixes:
        raise InputError(f"{name}: the ending sets the format. Use {' or '.join(suffixes)}.")
    with _draft_beside(name) as (target, draft):
        if target.exists():
            sources = filter(os.path.exists, map(os.path.expanduser, inputs))
            if any(map(target.samefile, sources)):
                raise InputError(f"{name}: this is also an input file. Choose another name.")
            if not (target.is_file() and os.access(target, os.W_OK)):
                raise InputError(f"{name}: this is a folder or read-only. Choose another name.")
        draft.touch(exist_ok=False)


def write_output(name: str, content: bytes) -> None:
    """Whatever happens, the file holds either what it held before or all of `content`."""
    with _draft_beside(name) as (target, draft):
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


@contextmanager
def _draft_beside(name: str) -> Iterator[tuple[Path, Path]]:
    """The file that a name or link leads to, and an unused name in its folder."""
    target = Path(os.path.realpath(os.path.expanduser(name)))
    draft = target.parent / f".ddro-patrol-{secrets.token_hex(8)}"
    try:
        yield target, draft
    except OSError as error:
        raise InputError(
            f"{name}: cannot be written ({error.strerror}). "
            "Choose a folder that exists, has room and may be written to."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()
