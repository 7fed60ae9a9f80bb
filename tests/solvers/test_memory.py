"""Memory limits in containers."""

from matchwright.solvers.memory import cgroup_limits


def test_limits_of_control_groups(tmp_path):
    (tmp_path / "memory/job").mkdir(parents=True)
    (tmp_path / "memory/job/memory.limit_in_bytes").write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("5:cpu:/other\n4:memory:/job/step\n0::/\n")
    assert cgroup_limits(tmp_path, tmp_path / "own") == [1000]
