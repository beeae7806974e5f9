import shutil
import subprocess
import sys
from pathlib import Path

import cellfleet


def test_a_change_to_a_constant_in_another_file_recompiles_the_kernel(tmp_path):
    package = tmp_path / "cellfleet/estimators"
    (package / "core").mkdir(parents=True)
    shutil.copy(Path(cellfleet.__file__).parent / "estimators/core/compiled.py", package / "core")
    (package.parent / "__init__.py").touch()
    (package / "scale.py").write_text(
        "from cellfleet.estimators.core.compiled import kernel\nfrom cellfleet.estimators.gain import GAIN\n"
        "@kernel\ndef scale(x):\n    return GAIN * x\n"
    )
    script = "from cellfleet.estimators.scale import scale; print(scale(1), len(scale.stats.cache_hits))"
    answers = []
    for gain in (2, 3, 2):
        (package / "gain.py").write_text(f"GAIN = {gain}\n")
        options = {"cwd": tmp_path, "env": {"XDG_CACHE_HOME": str(tmp_path)}, "text": True}
        answers.append(subprocess.check_output([sys.executable, "-B", "-c", script], **options))
    assert answers == ["2 0\n", "3 0\n", "2 1\n"]
