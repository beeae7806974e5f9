"""cellfleet as its users install it: outside the checkout, with only its own dependencies."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import pytest
import typer

from cellfleet.app.cli import app
from tests.servers import DAY_S, Server, wait_for

ROOT = Path(__file__).parents[2]
IMPORT_ALL = """
import cellfleet, importlib, pkgutil
for module in pkgutil.walk_packages(cellfleet.__path__, "cellfleet."):
    if not module.name.endswith(("__main__", ".env")):
        importlib.import_module(module.name)
"""


@pytest.fixture
def call(tmp_path):
    def run(*command, check=True, **options):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert not check or done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture
def uv(program, call):
    found = shutil.which("uv", path=f"{ROOT / '.tools/bin'}{os.pathsep}{os.environ['PATH']}") or program("uv")
    call(found, "venv", "--python", sys.executable, "venv")
    return partial(call, found)


def install(uv, folder, package):
    locked = uv("export", "--project", ROOT, "--frozen", "--no-emit-project", "--no-hashes").stdout
    (folder / "locked.txt").write_text(locked)
    uv("pip", "install", "--python", "venv", "--constraint", "locked.txt", package)


def borrow_bytecode(folder):
    """Compiling the libraries again takes longer than the rest. Python uses none that does not match its source."""
    (installed,) = folder.glob("venv/lib/*/site-packages")
    for package in {source.parent for source in installed.rglob("*.py")}:
        if (ours := Path(sysconfig.get_path("purelib"), package.relative_to(installed), "__pycache__")).is_dir():
            shutil.copytree(ours, package / "__pycache__", dirs_exist_ok=True)


def test_the_demo_runs_from_a_wheel(uv, call, tmp_path):
    uv("build", "--wheel", "--out-dir", tmp_path, ROOT)
    install(uv, tmp_path, *tmp_path.glob("*.whl"))
    borrow_bytecode(tmp_path)
    # Left to themselves, five processes would each compile the same libraries at once.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    call("venv/bin/python", "-c", IMPORT_ALL, env=environment)
    with Server(tmp_path, "demo", [tmp_path / "venv/bin/cellfleet"]) as demo:
        wait_for(lambda: any(pack["soc"] for pack in demo.get("/v1/packs")["items"]), 300, "estimates")
        for path in ("/docs/swagger-ui-bundle.js", "/sign-in", "/v1/models/lfp"):
            assert demo.http.get(path).status_code == 200


def test_a_git_url_installs_every_file_of_the_package(uv, call, program, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    install(uv, tmp_path, f"git+{ROOT.as_uri()}")
    committed = call(program("git"), "-C", ROOT, "ls-tree", "-r", "--name-only", "HEAD", "cellfleet").stdout.split()
    (installed,) = tmp_path.glob("venv/lib/*/site-packages")
    assert len(committed) > 100 and not [name for name in committed if not (installed / name).is_file()]
    assert "estimate" in call("venv/bin/cellfleet", "--help").stdout


def test_the_units_small_install_forwards_and_says_what_it_cannot_do(uv, call, server, tmp_path):
    uv("pip", "install", "--python", "venv", "--compile-bytecode", ROOT / "deploy/unit")
    assert sum(path.stat().st_size for path in (tmp_path / "venv/lib").rglob("*") if path.is_file()) < 100e6
    pack = server.enrol(cells=2)
    (tmp_path / "pack.json").write_text(json.dumps(pack))
    unit = "venv/bin/cellfleet", "unit", "--credential", "pack.json", "--spool", "spool", "--mqtt-url", server.mqtt_url
    call(*unit, input=json.dumps({"time": DAY_S, "current_a": -4, "voltage_v": [3.9, 3.91]}))
    assert server.settle(pack)["samples_stored"] == 1
    assert "--spool" in call(*unit, "--help").stdout
    refused = call(*unit, "--on-board", "--model", "nmc", "--cells", "2", check=False, input="")
    assert refused.returncode == 1 and "small install lacks" in refused.stderr
    arm = "--python-platform", "aarch64-manylinux_2_28", "--only-binary", ":all:"
    assert "numpy==" in uv("pip", "compile", *arm, ROOT / "deploy/unit/pyproject.toml").stdout


def test_the_list_of_commands_says_what_each_does_without_loading_it(call):
    code = "import sys; from cellfleet.app.cli import app; app(['--help'], standalone_mode=False); print(*sys.modules)"
    printed = call(sys.executable, "-c", code, env=os.environ | {"COLUMNS": "400"}).stdout
    assert not {"numpy", "sqlalchemy"} & set(printed.split())
    group = typer.main.get_command(app)
    for name in group.list_commands(None):
        assert group.get_command(None, name).help.splitlines()[0] in printed
