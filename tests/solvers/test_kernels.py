"""Compiling the kernels on a first run, and where no cache can be written."""

import os
import subprocess
import sys
import tempfile

import pytest

from matchwright.solvers import kernels


def test_a_first_run_says_that_it_compiles_and_does_not_count_it(tmp_path):
    script = (
        "import matchwright as mw; s, d = mw.instances.load('lalonde')\n"
        "m = mw.solve(d, s, time_limit=2); print(m.status, m.seconds < 2)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == ["optimal", "True"] and done.stderr.count("compiling") == 1


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_kernels_work_where_numba_can_write_no_cache(mode, tmp_path, monkeypatch):
    from numba.core import caching

    for locator in (caching.InTreeCacheLocator, caching.UserWideCacheLocator):
        monkeypatch.setattr(locator, "from_function", lambda *_: None)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (folder := tmp_path / f"matchwright-{os.getuid()}").mkdir()
    folder.chmod(mode)
    assert kernels.kernel("i8(i8)")(lambda x: x + 1)(2) == 3
    assert any(folder.iterdir()) == (mode == 0o700)
