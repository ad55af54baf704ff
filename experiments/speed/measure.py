"""What every timed script shares. It needs only the standard library, as peers' scripts use it."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Cost:
    """Seconds on the clock, and of CPU in this process and any that it has waited for."""

    wall: float
    cpu: float

    @classmethod
    def so_far(cls) -> "Cost":
        """Read both clocks."""
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return cls(time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.wall + other.wall, self.cpu + other.cpu)

    def __sub__(self, other: "Cost") -> "Cost":
        return Cost(self.wall - other.wall, self.cpu - other.cpu)

    def __truediv__(self, count: float) -> "Cost":
        return Cost(self.wall / count, self.cpu / count)


def median(costs: list[Cost]) -> Cost:
    """Take the median of each clock."""
    return Cost(statistics.median(c.wall for c in costs), statistics.median(c.cpu for c in costs))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Cost, Any]:
    """Return the median cost, and the last result."""
    costs = []
    for _ in range(repeats):
        began = Cost.so_far()
        result = work()
        costs.append(Cost.so_far() - began)
    return median(costs), result


def to_json(figures: Any) -> str:
    """Write figures that may hold costs."""
    return json.dumps(figures, default=asdict)


def from_json(text: str) -> Any:
    """Undo :func:`to_json`."""
    return json.loads(text, object_hook=lambda d: Cost(**d) if set(d) == {"wall", "cpu"} else d)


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
    print("\n" + to_json({"gb": peak_gb()} | figures))
