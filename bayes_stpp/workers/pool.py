"""The one interface through which chains, origins, paths and candidates are shared out."""

import numbers
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import cloudpickle

from bayes_stpp.errors import InputError, WorkerError
from bayes_stpp.workers.task import end_with, one_thread, run_packed, unpack_result

_Result = TypeVar("_Result")
WorkersLike: TypeAlias = "Workers | int | str | None"
#: loky restarts a worker that grows by 300 MB, which compiled loops and data do without any leak.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


class _Backend(Protocol):
    def run(self, work: bytes, tasks: list[bytes]) -> Iterator[bytes]: ...

    def close(self) -> None: ...


class Workers:
    """Where independent tasks run. Results depend on the seed alone, never on the workers.

    Functions take ``workers=4`` or ``workers="tcp://host:8786"`` directly. Open this in a ``with``
    block instead to keep the same processes for several calls.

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
        return cls(1 if given is None else given)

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

    def close(self) -> None:
        """Stop the local processes, or leave the cluster."""
        if self._backend is not None:
            self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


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
                raise WorkerError(
                    "A worker process died, perhaps for lack of memory. Use fewer --jobs."
                ) from None
            raise

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None
