"""Files that are written whole, and the limits on memory."""

import errno
import os
from pathlib import Path

import pytest

from sionna_afdm.core.host import memory
from sionna_afdm.core.host.paths import written_whole

resource = pytest.importorskip("resource")
GB = 2**30


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")

    def fail_with(error):
        with written_whole(path) as scratch:
            scratch.write_text("ne")
            raise error

    with pytest.raises(OSError, match=r"No space.*a\.csv'") as caught:
        fail_with(OSError(errno.ENOSPC, "No space"))
    assert caught.value.errno == errno.ENOSPC
    with pytest.raises(KeyboardInterrupt):
        fail_with(KeyboardInterrupt)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_links_and_permissions_stay(tmp_path):
    path, link = tmp_path / ("a" * 255), tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with written_whole(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )


def test_streams_are_written_and_not_replaced(capfd):
    reading, writing = os.pipe()
    os.write(1, b"before ")
    for path in ("/dev/stdout", f"/dev/fd/{writing}"):
        with written_whole(path) as scratch:
            scratch.write_text("rows")
    os.close(writing)
    with open(reading) as pipe:
        assert (capfd.readouterr().out, pipe.read()) == ("before rows", "rows")


@pytest.fixture
def batch_bytes(tmp_path, monkeypatch):
    """The uncached function on a machine with 64 GB, whose system files are in ``tmp_path``."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_physical_bytes", lambda: 64 * GB)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return memory.batch_bytes.__wrapped__


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 3 * GB}),
        ("0::/job/step", {"job/memory.max": 3 * GB, "job/step/memory.max": "max"}),
        ("0::/job", {"job/memory.high": 3 * GB, "job/memory.max": 5 * GB, "other/memory.max": GB}),
        ("4:memory:/docker/1\n1:cpu:/", {"memory/memory.limit_in_bytes": 3 * GB}),
        ("4:memory:/docker/1/job", {"memory/job/memory.limit_in_bytes": 3 * GB}),
        ("4:memory:/pod/1", {"memory/memory.stat": f"rss 1\nhierarchical_memory_limit {3 * GB}"}),
    ],
)
def test_the_limit_of_a_control_group(membership, files, batch_bytes):
    assert batch_bytes() == 32 * GB
    for name, content in (files | {"cgroup": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content}\n")
    assert batch_bytes() == GB


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"MEM_PER_NODE": "3072"}, GB),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "3"}, GB),
        ({"MEM_PER_NODE": "0"}, 32 * GB),
    ],
)
def test_the_limit_of_a_slurm_job(settings, expected, batch_bytes, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert batch_bytes() == expected


@pytest.mark.parametrize(("kind", "limit"), [("RLIMIT_DATA", 3 * GB), ("RLIMIT_AS", 5 * GB)])
def test_the_limits_of_a_shell(kind, limit, batch_bytes, monkeypatch):
    Path("status").write_text(f"VmSize:\t {2 * GB // 1024} kB\n")
    soft, unlimited = {getattr(resource, kind): limit}, resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda x: (soft.get(x, unlimited), unlimited))
    assert batch_bytes() == GB
