"""cellfleet as its users install it: outside the checkout, with only its own dependencies."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers import Server, wait_for

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(source, program, tmp_path):
    uv = shutil.which("uv", path=f"{ROOT / '.tools/bin'}{os.pathsep}{os.environ['PATH']}") or program("uv")

    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    if source == "wheel":
        call(uv, "build", "--wheel", "--out-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    else:
        program("git")
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        package = f"git+{ROOT.as_uri()}"
    (tmp_path / "locked.txt").write_text(
        call(uv, "export", "--project", ROOT, "--frozen", "--no-emit-project", "--no-hashes")
    )
    call(uv, "venv", "--python", sys.executable, "venv")
    call(uv, "pip", "install", "--python", "venv", "--constraint", "locked.txt", package)
    with Server(tmp_path, "demo", [tmp_path / "venv/bin/cellfleet"]) as demo:
        wait_for(lambda: any(pack["soc"] for pack in demo.get("/v1/packs")["items"]), 300, "estimates")
        for path in ("/docs/swagger-ui-bundle.js", "/sign-in", "/v1/models/lfp"):
            assert demo.http.get(path).status_code == 200
        call("venv/bin/cellfleet", "--help")  # loads every command, and so all that they import
