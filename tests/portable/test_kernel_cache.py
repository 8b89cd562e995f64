"""Compiled code is reused only while it is whole, and is what its sources say."""

import importlib
import sys

import pytest

CALLEE = """
from mcg._portable import kernel

@kernel
def inner():
    return 1
"""
CALLER = """
from callee import inner
from constants import SCALE
from mcg._portable import kernel

@kernel
def outer():
    return SCALE * inner()
"""
SOURCES = {"callee": CALLEE, "caller": CALLER, "constants": "SCALE = 10"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the modules afresh, and return the kernel's answer and whether it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def run(**changes):
        from mcg._portable import _kernel_cache

        _kernel_cache._source_hash.cache_clear()
        for name, source in (SOURCES | changes).items():
            (tmp_path / f"{name}.py").write_text(source)
            sys.modules.pop(name, None)
            _kernel_cache._source_digests.pop(name, None)
        importlib.invalidate_caches()
        outer = importlib.import_module("caller").outer
        return outer(), bool(outer.stats.cache_hits)

    return run


def test_a_change_to_a_callee_or_a_constant_is_noticed(run):
    assert [run(), run()] == [(10, False), (10, True)]
    assert run(callee=CALLEE.replace("1", "2")) == (20, False)
    assert run(callee=CALLEE.replace("1", "2"), constants="SCALE = 7") == (14, False)


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:500] + b"??" + data[502:]])
def test_a_damaged_entry_is_replaced(run, tmp_path, damage):
    run()
    for entry in tmp_path.glob("__pycache__/*.nbc"):
        entry.write_bytes(damage(entry.read_bytes()))
    assert [run(), run()] == [(10, False), (10, True)]


def test_a_callee_gets_no_machine_code_until_python_calls_it(run):
    run()
    inner = sys.modules["callee"].inner
    [library] = [compiled.library for compiled in inner.callee.overloads.values()]
    assert "available_externally" in library.get_llvm_str()
    assert not inner.signatures
    assert inner() == 1


def test_kernels_run_with_nowhere_to_write(run, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # Root ignores permissions, but not a file in the way.
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    assert [run(), run()] == [(10, False), (10, False)]
