"""A cached kernel must never outlive a change to anything that it depends on."""

import os
import shutil
import subprocess
import sys

from helpers import ROOT

FILES = {
    "__init__.py": "",
    "util/__init__.py": "",
    "constants.py": "SCALE = 2\n",
    "callee.py": (
        "from mec_gym.constants import SCALE\nfrom mec_gym.util.jit import inline\n"
        "@inline\ndef scaled(x):\n    return SCALE * x\n"
    ),
    "kernel.py": (
        "from mec_gym import callee\nfrom mec_gym.util.jit import jit\n"
        "@jit\ndef run(x):\n    return callee.scaled(x) + 1\n"
    ),
    "unrelated.py": "",
}
SCRIPT = (
    "import mec_gym.unrelated; from mec_gym.kernel import run; "
    "print(run(10), 'cached' if run.stats.cache_hits else 'compiled')"
)


def test_a_change_in_another_file_compiles_the_kernel_again(tmp_path):
    package = tmp_path / "mec_gym"
    (package / "util").mkdir(parents=True)
    shutil.copy(ROOT / "mec_gym/util/jit.py", package / "util")
    for name, text in FILES.items():
        (package / name).write_text(text)
    environment = {name: own for name, own in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run():
        words = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(words, cwd=tmp_path, env=environment, text=True).strip()

    assert run() == "21 compiled"
    (package / "unrelated.py").write_text("# an edit\n")
    assert run() == "21 cached"
    (package / "constants.py").write_text("SCALE = 3\n")
    assert run() == "31 compiled"
    (package / "callee.py").write_text(FILES["callee.py"].replace("SCALE * x", "SCALE - x"))
    assert run() == "-6 compiled"
    assert len(list(package.glob("__pycache__/kernel.*.nbi"))) == 1
