"""What every timed script shares. It needs only the standard library, as peers' scripts use it."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median wall time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def peak_gb() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux that figure starts from the parent's.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def serve(*tasks: Callable[..., dict[str, Any]]) -> None:
    """Run the task that the command line names, and print its figures as a last line of JSON."""
    task = {task.__name__: task for task in tasks}[sys.argv[1]]
    figures = task(**json.loads(sys.argv[2]))
    print("\n" + json.dumps({"gb": peak_gb()} | figures))
