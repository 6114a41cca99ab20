"""A pool of worker processes, for work that would hold up the scans, or that can hang or crash.

Neither multiprocessing nor pebble will do. Their processes import the user's `__main__` again, and
rigloop is called from scripts that have no `if __name__ == "__main__"` guard.
"""

import faulthandler
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, ParamSpec, Protocol, Self, TypeVar

from rigloop._errors import RigloopError

_LONGEST_IDLE = 300.0  # seconds that a process waits for another job
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

P = ParamSpec("P")
T = TypeVar("T")


class Jobs(Protocol):
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Run `fn`, which is a module-level function, in another process.

        The arguments are pickled later, by another thread, so do not change them. If the job
        raises a RigloopError, so does the future. Any other error becomes a RigloopError. If the
        process dies, runs out of time or is killed, the future raises ChildProcessError.
        """


class _Job(NamedTuple):
    future: Future[Any]
    call: partial[Any]


class WorkerPool:
    """Runs up to `size` jobs at once, each for at most `time_limit` seconds. The rest wait in turn.

    No method blocks, since the caller may be a scan: each process has a thread that starts it and
    talks to it. Only the end of a `with` block waits, until the killed processes are gone.
    """

    def __init__(self, size: int = 4, time_limit: float = 600.0) -> None:
        self._size, self._time_limit = size, time_limit
        self._changed = threading.Condition()  # guards all that follows
        self._waiting: deque[_Job] = deque()
        self._running: list[_Job] = []
        self._threads: list[threading.Thread] = []
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        threads = list(self._threads)
        self.close()
        for thread in threads:
            thread.join()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """See `Jobs.submit`."""
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()  # so that only `kill` ends a job, and `cancel` cannot
        with self._changed:
            if self._closed:
                self.kill(future)
                return future
            busy = sum(not job.future.done() for job in (*self._running, *self._waiting))
            if len(self._threads) < min(busy + 1, self._size):
                thread = threading.Thread(target=self._work, name="rigloop-worker", daemon=True)
                thread.start()
                self._threads.append(thread)
            self._waiting.append(_Job(future, partial(fn, *args, **kwargs)))
            self._changed.notify()
        return future

    def kill(self, future: Future[Any]) -> None:
        """End a job, whether it runs or still waits. A finished job keeps its result."""
        _fail(future, "the calculation was stopped before it had finished. Start it again.")

    def close(self) -> None:
        """Kill every job and every process."""
        with self._changed:
            self._closed = True
            jobs = (*self._running, *self._waiting)
            self._changed.notify_all()
        for job in jobs:
            self.kill(job.future)

    def _work(self) -> None:
        worker = _Worker(self._time_limit)
        while job := self._next_job():
            if not job.future.done():  # it may have been killed while it waited
                worker.run(job)
            with self._changed:
                self._running.remove(job)
            del job  # its arguments and its result may be large
        worker.end()

    def _next_job(self) -> _Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed, _LONGEST_IDLE)
            if self._closed or not self._waiting:
                self._threads.remove(threading.current_thread())
                return None
            self._running.append(self._waiting.popleft())
            return self._running[-1]


class _Worker:
    """One process, which is replaced when it has died or been killed. Its methods block."""

    def __init__(self, time_limit: float) -> None:
        self._time_limit = time_limit
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: _Job) -> None:
        too_long = f"the calculation took over {self._time_limit:g} s. Try again with less data."
        timer = threading.Timer(self._time_limit, _fail, [job.future, too_long])
        timer.daemon = True
        timer.start()
        try:
            error, result = pickle.loads(self._ask(job))
            if error:
                job.future.set_exception(_rebuilt(*error))
            else:
                job.future.set_result(result)
        except Exception as failure:  # InvalidStateError too, if it was killed as it answered
            self.end()
            with suppress(InvalidStateError):
                job.future.set_exception(failure)
        finally:
            timer.cancel()

    def end(self) -> None:
        if self._process:
            with suppress(OSError), self._process:  # closes the pipes, and waits
                self._process.kill()
        self._process = None

    def _ask(self, job: _Job) -> bytes:
        # Pickled twice, so that a job that cannot be unpickled leaves no half message in the pipe.
        request = pickle.dumps(job.call)
        answered = False
        try:
            if self._process is None or self._process.poll() is not None:
                self.end()
                self._process = _start(self._time_limit)
            process = self._process
            assert process.stdin
            assert process.stdout
            # Whoever fails the future before the reply has come also kills the process.
            job.future.add_done_callback(lambda _: None if answered else process.kill())
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            reply: bytes = pickle.load(process.stdout)
            answered = True
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise ChildProcessError(
                f"the process that does the calculations ended ({error}). "
                "Check that the PC has free memory, and try again."
            ) from None
        return reply


def _fail(future: Future[Any], message: str) -> None:
    with suppress(InvalidStateError):  # it has finished already
        future.set_exception(ChildProcessError(message))


def _rebuilt(kind: type[RigloopError], args: tuple[Any, ...], fields: dict[str, Any]) -> Exception:
    """Pickle would call `kind(*args)`, which fails if the class has an `__init__` of its own."""
    error = kind.__new__(kind, *args)
    vars(error).update(fields)
    return error


def _start(time_limit: float) -> "subprocess.Popen[bytes]":
    """Ctrl-C does not reach the process: it has its own process group, or its own console."""
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.BELOW_NORMAL_PRIORITY_CLASS
    one_thread = dict.fromkeys(_BLAS_THREADS, "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "rigloop.workers", str(time_limit)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(sys.path)},
        process_group=0,
        creationflags=flags,
    )


def _answer(request: bytes) -> bytes:
    try:
        return pickle.dumps((None, pickle.loads(request)()))
    except RigloopError as refusal:
        error = refusal
    except Exception as fault:
        error = RigloopError(f"internal error: {fault!r}.")
        error.add_note(traceback.format_exc())
    return pickle.dumps(((type(error), error.args, vars(error)), None))


def _serve(time_limit: float) -> None:
    """The worker's side."""
    if sys.platform != "win32":
        os.nice(10)
    # The pipes leave the standard streams. A library may print, and on Windows a library that is
    # being loaded hangs while another thread reads standard input.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    waiting = queue.SimpleQueue[bytes]()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(requests))
        finally:
            os._exit(0)  # the pipe has closed, so the parent is gone

    threading.Thread(target=listen, daemon=True).start()
    while True:
        request = waiting.get()
        # Compiled code that hangs may keep the interpreter lock from `listen`. This timer needs
        # no lock, so it ends such a job even if the parent has died.
        faulthandler.dump_traceback_later(time_limit + 1, exit=True)
        pickle.dump(_answer(request), replies)
        replies.flush()
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
