"""Cached machine code lasts until any source that went into it changes."""

import subprocess
import sys

KERNEL = """
from overgfm_sc.core.numerics.jit import kernel
from .constants import STEP

@kernel
def advance(x):
    return x + STEP
"""
SCRIPT = "from toy.kernels import advance; print(advance(0), sum(advance.stats.cache_hits.values()))"


def test_a_change_in_another_file_renews_the_cache(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "kernels.py").write_text(KERNEL)

    def result_and_hits(step):
        (package / "constants.py").write_text(f"STEP = {step}")
        return subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, text=True).split()

    assert result_and_hits(1) == ["1", "0"]
    assert result_and_hits(1) == ["1", "1"]
    assert result_and_hits(2) == ["2", "0"]
