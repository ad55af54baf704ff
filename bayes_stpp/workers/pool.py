"""The one interface through which chains, origins, paths and candidates are shared out."""

import multiprocessing
import numbers
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import cloudpickle
import torch

from bayes_stpp.errors import InputError, WorkerError
from bayes_stpp.workers.forks import can_fork, run_forked
from bayes_stpp.workers.task import DIED, end_with, one_thread, run_packed, unpack_result

_Result = TypeVar("_Result")
WorkersLike: TypeAlias = "Workers | int | str | None"
#: loky restarts a worker that grows by 300 MB, which compiled loops and data do without any leak.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
#: The seconds of work that repay copying this process, and those that repay starting new ones.
_WORTH_A_FORK, _WORTH_A_START = 0.5, 20.0
#: Unasked, no more processes than this are used, since each needs memory of its own.
_MAX_CORES = 8


class _Backend(Protocol):
    def run(self, work: bytes, tasks: list[bytes]) -> Iterator[bytes]: ...

    def close(self) -> None: ...


class Workers:
    """Where independent tasks run. Results depend on the seed alone, never on the workers.

    Functions take ``workers=4`` or ``workers="tcp://host:8786"`` directly. Open this in a ``with``
    block instead to keep the same processes for several calls. With no ``workers`` they use this
    machine's cores when the work is long enough to repay it.

    Parameters
    ----------
    where
        A number of local processes, or the address of a Dask scheduler. 1 is this process.
    patience
        The seconds to wait for a scheduler or a worker to answer, or for there to be a worker.

    Examples
    --------
    >>> with stpp.Workers(2) as workers:
    ...     week = stpp.forecast(fit, horizon="7d", workers=workers)
    ...     fortnight = stpp.forecast(fit, horizon="14d", workers=workers)
    """

    def __init__(self, where: int | str = 1, patience: float = 30.0) -> None:
        self._backend: _Backend | None = None
        if isinstance(where, str):
            from bayes_stpp.workers.cluster import Cluster

            self._backend = Cluster(where, patience)
        elif isinstance(where, bool) or not isinstance(where, numbers.Integral) or where < 1:
            raise InputError(
                "Workers are a number of processes from 1 up, or the address of a Dask "
                f"scheduler, not {where!r}."
            )
        elif where > 1:
            self._backend = _Processes(int(where))

    @classmethod
    def of(cls, given: WorkersLike) -> AbstractContextManager["Workers"]:
        """Open workers for a ``with`` block, which leaves open those that were open already."""
        if isinstance(given, Workers):
            return nullcontext(given)
        return _Automatic() if given is None else cls(given)

    def is_here(self, tasks: int) -> bool:
        """Tell whether so many tasks would run in this process."""
        # Starting a process for a lone task would only cost time.
        return self._backend is None or (tasks < 2 and isinstance(self._backend, _Processes))

    def map(
        self, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        """Yield ``function(*task)`` for each task, in order.

        What the tasks share belongs in the function, as by ``functools.partial``, which a worker
        unpacks only once. A task must take its random numbers from a seed in its arguments.
        """
        tasks = list(tasks)
        if self._backend is None or self.is_here(len(tasks)):
            for task in tasks:
                with one_thread():
                    result = function(*task)
                yield result
            return
        work, packed = cloudpickle.dumps(function), [cloudpickle.dumps(task) for task in tasks]
        yield from map(unpack_result, self._backend.run(work, packed))

    def map_short(
        self, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        """Do as :meth:`map` does, for tasks that may be too short to be worth sharing out."""
        return self.map(function, tasks)

    def close(self) -> None:
        """Stop the local processes, or leave the cluster."""
        if self._backend is not None:
            self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _free_cores() -> int:
    """Count this machine's cores, up to torch's number of threads: so just one inside a task."""
    threads = torch.get_num_threads()
    # In another's worker process, the user shares out the work already.
    if threads == 1 or multiprocessing.parent_process() is not None:
        return 1
    import loky

    return min(threads, loky.cpu_count(), _MAX_CORES)  # loky knows a container's limit.


class _Automatic(Workers):
    """This machine's cores, for work that is long enough to repay them."""

    def __init__(self) -> None:
        super().__init__()
        self._cores = _free_cores()

    def is_here(self, tasks: int) -> bool:
        return min(tasks, self._cores) < 2 or not can_fork()

    def map(
        self, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        tasks = list(tasks)
        if self.is_here(len(tasks)):
            yield from super().map(function, tasks)
            return
        with closing(run_forked(function, tasks, self._cores)) as results:
            yield from map(unpack_result, results)

    def map_short(
        self, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        """Work here until the pace shows that the remaining tasks would repay other processes."""
        waiting = deque(tasks)
        seconds = []
        while waiting:
            began = time.perf_counter()
            (result,) = super().map(function, [waiting.popleft()])
            seconds.append(time.perf_counter() - began)
            remaining = min(seconds) * len(waiting)
            yield result
            if remaining > _WORTH_A_FORK and not self.is_here(len(waiting)):
                yield from self.map(function, waiting)
                return
            # The first task may have been slow only because it set up the rest.
            if remaining > _WORTH_A_START and min(self._cores, len(seconds)) > 1:
                with Workers(self._cores) as started:
                    yield from started.map(function, waiting)
                return


class _Processes:
    """Local processes from loky, which unlike the standard library's never rerun the script."""

    def __init__(self, count: int) -> None:
        self._count, self._executor = count, None

    def run(self, work: bytes, tasks: list[bytes]) -> Iterator[bytes]:
        import loky

        executor = self._executor or loky.ProcessPoolExecutor(
            self._count, initializer=end_with, initargs=(os.getpid(),), env=_ENVIRONMENT
        )
        self._executor = executor
        try:
            futures = deque(executor.submit(run_packed, work, task) for task in tasks)
            while futures:
                yield futures.popleft().result()
        except BaseException as error:
            self.close()  # Or the tasks still waiting would hold up the next call.
            if isinstance(error, loky.BrokenProcessPool):
                raise WorkerError(DIED) from None
            raise

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None
