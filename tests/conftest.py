import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of measured data."""
    if not os.environ.get("CELLFLEET_DATA"):
        pytest.skip("set CELLFLEET_DATA to the folder of measured data")
    return Path(os.environ["CELLFLEET_DATA"]).resolve()


@pytest.fixture(scope="session")
def program():
    """Find a system program, or skip the test."""

    def find(name):
        path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        return path or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def cellfleet():
    """Run the command line as a user would."""

    def run(*arguments, check=True, env=None, **options):
        command = [sys.executable, "-m", "cellfleet", *map(str, arguments)]
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | (env or {}), **options
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    return run
