"""Running a release's own code, taken from the repository's history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from tests.servers import Server

COMMITS = {"0.1.0": "bd604f2"}

_REPOSITORY = Path(__file__).parents[2]


def released_server(release, folder, **settings):
    """The code stays in one place, so that its kernels are compiled only once."""
    code = _REPOSITORY / ".pytest_cache" / "releases" / release
    if not code.exists():
        command = ["git", "-C", _REPOSITORY, "archive", COMMITS[release], "cellfleet"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)) as tar:
            tar.extractall(unfinished := code.with_name(f"{release}.part"), filter="data")
        unfinished.rename(code)
    return Server(folder, program=("env", f"PYTHONPATH={code}", sys.executable, "-m", "cellfleet"), **settings)
