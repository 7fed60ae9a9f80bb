"""A kernel cache that is damaged or cannot be saved never ends a solve, nor runs the wrong code."""

import errno
import runpy

import pytest
from numba.core import caching

from matchwright.solvers import kernels


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "source.py").write_text("def add(x):\n    return x + 1\n")
    return tmp_path / "cache"


def fresh_run(cache):
    """What a new process would compute, and whether it would come from the cache."""
    function = runpy.run_path(str(cache.parent / "source.py"), run_name=__name__)["add"]
    compiled = kernels.kernel("i8(i8)")(function).load()
    return compiled(2), bool(compiled.stats.cache_hits)


def disk_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def zeroed_middle(data):
    third = len(data) // 3
    return data[:third] + bytes(third) + data[2 * third :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-40], zeroed_middle])
def test_a_damaged_file_is_compiled_again_and_repaired(cache, pattern, damage):
    assert fresh_run(cache) == (3, False)
    (path,) = cache.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert fresh_run(cache) == (3, False)
    assert fresh_run(cache) == (3, True)


def test_a_damaged_index_on_a_full_disk_is_passed_over(cache, monkeypatch):
    fresh_run(cache)
    (index,) = cache.rglob("*.nbi")
    index.write_bytes(b"")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", disk_full)
    assert fresh_run(cache) == (3, False)


def test_a_failed_save_does_not_revive_the_code_of_an_older_source(cache, monkeypatch):
    fresh_run(cache)
    (cache.parent / "source.py").write_text("def add(x):\n    return x + 100\n")
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", disk_full)
        assert fresh_run(cache) == (102, False)
    assert fresh_run(cache) == (102, False)
    assert fresh_run(cache) == (102, True)
