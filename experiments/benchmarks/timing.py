"""Clocks, memory and child processes."""

import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path


def best_time(function, repeats=5, budget=3.0):
    """The fastest of several runs, stopping early once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return min(times), result


def peak_megabytes():
    """Of this process alone: getrusage would carry over the peak of the one that started it."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def on_cores(cores):
    """The start of a command that is to run on the first so many."""
    return ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]


def _process(arguments, cores, folder, variables):
    # These two can hold NumPy's BLAS, and with it the peers, below full speed.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    return {
        "args": [*on_cores(cores), sys.executable, *map(str, arguments)],
        "cwd": folder,
        "env": environment | variables,
        "stdout": subprocess.PIPE,
        "text": True,
    }


def child(*arguments, cores=None, folder=None, **variables):
    """Run Python on the first `cores` cores, and return what it prints."""
    return subprocess.run(**_process(arguments, cores, folder, variables), check=True).stdout


@contextlib.contextmanager
def server(*arguments, cores=None, folder=None, **variables):
    """The same for a child that stays: a function that asks it for one more number."""
    options = _process(arguments, cores, folder, variables)
    with subprocess.Popen(**options, stdin=subprocess.PIPE) as process:

        def ask():
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        if not process.stdout.readline():
            raise subprocess.CalledProcessError(process.wait(), process.args)
        yield ask
