"""No state of the compile cache gives a wrong kernel or an error. The kernels are one line."""

import os
import resource
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from numba.core.compiler_lock import global_compiler_lock

from torch_ttmetad.kernels import cache
from torch_ttmetad.kernels.native import cached_c_function


@pytest.fixture(autouse=True)
def own_cache(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", os.path.abspath("cache"))


def release(factor):
    """Every release has the same file, name and bytecode."""
    source = Path("tiny.py").absolute()
    source.write_text(f"def kernel(x):\n    return {factor} * x\n")
    function = runpy.run_path(str(source), run_name=__name__)["kernel"]
    kernel = cached_c_function("int64(int64)", function)
    assert kernel.ctypes(1) == factor
    return kernel


def files():
    return [path for path in Path("cache").rglob("*") if path.is_file()]


def test_a_kernel_is_kept_until_its_source_changes():
    assert [release(factor).cache_hits for factor in (2, 2, 3, 3)] == [0, 1, 0, 1]
    assert len(files()) == 1


def test_a_full_disk_does_not_bring_back_the_old_release():
    release(2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        release(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files() == []
    assert release(3).cache_hits == 0


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another kernel", "folder"])
def test_a_damaged_file_is_compiled_again(damage):
    release(2)
    other = files()[0].read_bytes()
    release(3)
    [path] = files()
    good = path.read_bytes()
    flipped = good[:2000] + bytes([good[2000] ^ 1]) + good[2001:]
    contents = {"empty": b"", "cut": good[:-9], "one bit": flipped, "another kernel": other}
    path.unlink()
    if damage == "folder":
        path.mkdir()
    else:
        path.write_bytes(contents[damage])
    assert [release(3).cache_hits for _ in range(2)] == [0, damage != "folder"]


def test_another_numba_has_a_file_of_its_own(monkeypatch):
    release(2)
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert release(2).cache_hits == 0
    assert len(files()) == 2


def test_nothing_is_kept_after_an_upgrade_under_the_running_program(monkeypatch):
    monkeypatch.setattr(cache, "_IMPORTED_SOURCES", "an earlier release")
    release(2)
    assert files() == []


def test_writers_at_once_leave_one_whole_file():
    kernel = release(2)
    store, signature = kernel._cache, kernel._sig
    with global_compiler_lock:
        result = kernel._compile_uncached()
        store.save_overload(signature, result)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: store.save_overload(signature, result), range(12)))
    assert len(files()) == release(2).cache_hits == 1


def test_a_function_with_nowhere_to_be_kept_still_runs():
    assert cached_c_function("int64(int64)", eval("lambda x: 5 * x")).ctypes(1) == 5


@pytest.mark.parametrize(("rank", "lines"), [("0", 1), ("1", 0)])
def test_compiling_is_announced_once_by_the_first_rank(capsys, monkeypatch, rank, lines):
    monkeypatch.setenv("PMI_RANK", rank)
    cache.announce_compiling.cache_clear()
    release(2)
    release(3)
    assert capsys.readouterr().err.count("Compiling") == lines
