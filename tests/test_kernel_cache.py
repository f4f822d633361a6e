import os
import subprocess
import sys
from pathlib import Path

import pytest

from skymetrology.kernel_cache import _ingredients, _source_digest
from skymetrology.simulator import tracer

KERNEL = """
from skymetrology.numeric import compiled
from toy.constants import OFFSET
from toy.helper import scaled

@compiled
def kernel(x):
    return scaled(x) + OFFSET
"""
HELPER = (
    "from skymetrology.numeric import compiled\n\n@compiled\ndef scaled(x):\n    return {} * x\n"
)


@pytest.fixture
def toy(tmp_path):
    (package := tmp_path / "toy").mkdir()
    for name, text in {
        "kernel": KERNEL,
        "helper": HELPER.format(2),
        "constants": "OFFSET = 1",
    }.items():
        (package / f"{name}.py").write_text(text)
    return package


def run(toy, cache_home):
    """The kernel's value for 10, and whether it came from the disk."""
    code = "from toy.kernel import kernel; print(kernel(10), len(kernel.stats.cache_hits))"
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(cache_home)
    printed = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=toy.parent, env=env)
    return tuple(map(int, printed.split()))


def test_a_kernel_follows_a_helper_and_a_constant_in_other_files(toy, tmp_path):
    assert [run(toy, tmp_path), run(toy, tmp_path)] == [(21, 0), (21, 1)]
    (toy / "helper.py").write_text(HELPER.format(3))
    assert run(toy, tmp_path) == (31, 0)
    (toy / "constants.py").write_text("OFFSET = 5")
    assert run(toy, tmp_path) == (35, 0)


@pytest.mark.skipif(
    sys.platform != "linux", reason="the user's cache folder is named by XDG_CACHE_HOME"
)
def test_a_read_only_install_caches_with_the_user_or_not_at_all(toy, tmp_path):
    (blocked := toy / "__pycache__").touch()  # a file in the folder's place stops root too
    assert [run(toy, tmp_path / "home"), run(toy, tmp_path / "home")] == [(21, 0), (21, 1)]
    assert run(toy, blocked) == (21, 0)


def test_a_cache_that_names_a_module_which_is_gone_is_made_anew(toy, tmp_path):
    run(toy, tmp_path)
    (index,) = toy.glob("__pycache__/kernel.*.nbi")
    index.write_bytes(index.read_bytes().replace(b"numba.core.types", b"numba.gone.types"))
    assert [run(toy, tmp_path), run(toy, tmp_path)] == [(21, 0), (21, 1)]


def test_the_tracers_key_holds_each_of_its_files():
    folder, key = (
        Path(tracer.__file__).parent,
        set(_ingredients(tracer.render, "skymetrology", set())),
    )
    assert [path.name for path in folder.glob("*.py") if _source_digest(str(path)) not in key] == []
