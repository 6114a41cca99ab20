import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from rigloop import RigloopError, workers
from rigloop.workers import WorkerPool
from tests.conftest import ROOT
from tests.rigs import wait_until
from tests.worker_jobs import KeyProblem, hang, refuse


@pytest.fixture
def pool():
    before = set(psutil.Process().children())
    with WorkerPool(size=2) as pool:
        assert set(psutil.Process().children()) <= before
        yield pool
    assert set(psutil.Process().children()) <= before


def pid_in(file):
    wait_until(file.exists)
    return int(file.read_text())


def wait_until_gone(pid):
    def is_gone():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(is_gone)


def test_one_process_at_low_priority_does_one_job_after_another(pool, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    pid = pool.submit(os.getpid).result()
    assert pool.submit(os.write, 1, b"noise").result() == 5
    assert pool.submit(int, "ff", base=16).result() == 255
    assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
    assert pool.submit(os.getpid).result() == pid
    assert psutil.Process(pid).nice() > psutil.Process().nice()


def test_errors_arrive_and_the_pool_goes_on(pool):
    refusal = pool.submit(refuse).exception()
    assert (type(refusal), str(refusal), refusal.key) == (KeyProblem, "gain: is zero", "gain")
    with pytest.raises(RigloopError, match="internal error: ZeroDivisionError"):
        pool.submit(divmod, 1, 0).result()
    with pytest.raises(TypeError, match="pickle"):
        pool.submit(id, threading.Lock()).result()
    with pytest.raises(ChildProcessError, match=r"ended .* try again"):
        pool.submit(os._exit, 1).result()
    pid = pool.submit(os.getpid).result()
    psutil.Process(pid).kill()
    wait_until(lambda: psutil.Process(pid).num_threads() == 1)
    wait_until_gone(pid)
    assert pool.submit(abs, -1).result() == 1


def test_arguments_are_pickled_by_another_thread(pool):
    class Name:
        def __reduce__(self):
            return str, (threading.current_thread().name,)

    assert pool.submit(str, Name()).result() == "rigloop-worker"


def test_a_short_job_passes_a_long_one_and_a_kill_makes_room(pool, tmp_path):
    first = pool.submit(hang, tmp_path / "first")
    done = pool.submit(abs, -1)
    assert done.result() == 1
    second = pool.submit(hang, tmp_path / "second")
    never, short = pool.submit(hang, tmp_path / "never"), pool.submit(abs, -2)
    pid = pid_in(tmp_path / "first")
    pid_in(tmp_path / "second")
    assert not short.done()
    for job in (done, never, first):
        pool.kill(job)
    assert (done.result(), short.result(), second.done()) == (1, 2, False)
    assert not psutil.pid_exists(pid)
    assert not (tmp_path / "never").exists()
    pool.close()
    for job in (first, never, second, pool.submit(abs, -3)):
        with pytest.raises(ChildProcessError, match="was stopped"):
            job.result(0)


def test_a_job_has_a_time_limit(tmp_path):
    with WorkerPool(time_limit=0.05) as pool, pytest.raises(ChildProcessError, match=r"0\.05 s"):
        pool.submit(hang, tmp_path / "pid").result()


def test_an_idle_process_ends_and_the_next_job_starts_another(pool, monkeypatch):
    monkeypatch.setattr(workers, "_LONGEST_IDLE", 0.01)
    wait_until_gone(pool.submit(os.getpid).result())
    assert pool.submit(abs, -1).result() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal to a process group")
def test_a_worker_ignores_ctrl_c_and_ends_with_a_parent_that_is_killed(tmp_path):
    (tmp_path / "unguarded.py").write_text(
        "import os, pathlib, signal, sys\n"
        "from rigloop.workers import WorkerPool\n"
        "from tests.worker_jobs import hang\n"
        "signal.signal(signal.SIGINT, lambda *_: None)\n"
        "pool = WorkerPool()\n"
        "pid = pool.submit(os.getpid).result()\n"
        "os.killpg(0, signal.SIGINT)\n"
        "assert pool.submit(os.getpid).result() == pid\n"
        "pool.submit(hang, pathlib.Path(sys.argv[1])).result()\n"
    )
    command = [sys.executable, tmp_path / "unguarded.py", tmp_path / "pid"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=env, process_group=0) as parent:
        try:
            pid = pid_in(tmp_path / "pid")
        finally:
            parent.send_signal(signal.SIGKILL)
    wait_until_gone(pid)


def test_a_hang_in_compiled_code_ends_at_the_time_limit_with_no_help_from_the_parent(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(workers, "_fail", lambda *_: None)
    with WorkerPool(time_limit=0.01) as pool, pytest.raises(ChildProcessError, match="ended"):
        pool.submit(hang, tmp_path / "pid", keep_the_lock=True).result()
