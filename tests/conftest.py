import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def maps():
    """The folder of public patrol maps, which the project does not ship."""
    folder = ROOT.parent / "shared" / "maps"
    if not folder.is_dir():
        pytest.skip(f"the public patrol maps are not in {folder}")
    return folder


@pytest.fixture(scope="session")
def nl_executable():
    """IPOPT's executable if there is one. Otherwise POUNCE, which only speaks its protocol."""
    return shutil.which("ipopt") or shutil.which("pounce", path=Path(sys.executable).parent)
