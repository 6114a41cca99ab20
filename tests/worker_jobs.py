"""Jobs for the tests of the worker pool. It imports little, so that a worker starts quickly."""

import os
import re
import time

from rigloop import InputError


class KeyProblem(InputError):
    def __init__(self, key, reason):
        super().__init__(f"{key}: {reason}")
        self.key = key


def refuse():
    raise KeyProblem("gain", "is zero")


def hang(pid_file, keep_the_lock=False):
    pid_file.with_suffix(".new").write_text(str(os.getpid()))
    pid_file.with_suffix(".new").rename(pid_file)
    if keep_the_lock:
        re.match(r"(a*)*b", "a" * 200)
    time.sleep(1000)
