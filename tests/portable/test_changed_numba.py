"""A later Numba may change the private parts that we use. That may cost speed, and nothing else."""

import os
import subprocess
import sys

import pytest
from stored import GOLDEN

# Each change leaves Numba itself working. It comes with whether our own compiler survives it.
CHANGES = {
    "a class has moved": ("from numba.core import codegen; del codegen.JITCodeLibrary", False),
    "a hook takes another argument": (
        """
from numba.core.codegen import CPUCodeLibrary as Library
usual = Library._optimize_functions
Library._optimize_functions = lambda self, module, level: usual(self, module)
def add_llvm_module(self, module):
    self._optimize_functions(module, 3)
    self._final_module.link_in(module)
Library.add_llvm_module = add_llvm_module
""",
        False,
    ),
    "the cache's key has another form": (
        """
from numba.core.caching import Cache
usual = Cache._index_key
Cache._index_key = lambda *arguments: {"version": 2, "key": usual(*arguments)}
""",
        True,
    ),
    "the cache asks its files for more": (
        """
from numba.core.caching import Cache
Cache._load_overload = Cache._save_overload = lambda self, *_: self._cache_file.lock()
""",
        True,
    ),
}


def run(change, code, cache):
    """Return what a new process writes to standard error."""
    command = [sys.executable, "-c", f"{CHANGES[change][0]}\n{code}"]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(name, marks=() if "hook" in name else pytest.mark.slow)  # Each takes seconds.
        for name in CHANGES
    ],
)
def test_kernels_still_run(change, tmp_path):
    code = "import mcg._portable, numpy; assert mcg._portable.entropy(numpy.full(4, 0.25)) == 2"
    is_warned = "each run compiles it again" in run(change, code, tmp_path)
    assert is_warned != CHANGES[change][1]


@pytest.mark.slow
def test_plain_numba_gives_the_same_bits(tmp_path):
    """One differing bit would lose a message."""
    paths = [
        str(GOLDEN / f"trajectories/format-1/CodeCart.{name}.npz")
        for name in ("arimec", "fimec", "interval")
    ]
    code = f"import mcg; assert all(mcg.receive(path).verified for path in {paths})"
    assert "each run compiles it again" in run("a class has moved", code, tmp_path)
