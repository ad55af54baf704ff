"""Tasks on a Dask cluster. The scheduler gives a lost worker's tasks to the others."""

import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import metadata
from typing import Any

from bayes_stpp.errors import InputError, WorkerError
from bayes_stpp.workers.task import run_packed

#: The seconds between checks that the cluster is still there.
_POLL = 1.0


class Cluster:
    """A connection to a scheduler, whose workers run the same version of bayes_stpp."""

    def __init__(self, address: str, patience: float) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. In the clone, run: pip install '.[dask]'"
            ) from None
        self._address, self._patience = address, patience
        try:
            self._client = Client(address, timeout=patience, set_as_default=False)
        except (OSError, ValueError) as error:
            reason = f"no answer in {patience:g} s" if isinstance(error, OSError) else error
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({reason}). Give the address that "
                "`dask scheduler` prints, such as tcp://127.0.0.1:8786, or use --jobs."
            ) from None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=self._patience)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {self._address} has no workers. Start one with "
                f"`dask worker {self._address} --nthreads 1`."
            ) from None
        own = metadata.version("bayes_stpp")
        found = self._client.run(metadata.version, "bayes_stpp", on_error="return")
        for worker, version in found.items():
            if isinstance(version, str | ImportError) and version != own:
                has = f"version {version}" if isinstance(version, str) else "none"
                raise InputError(
                    f"Every worker needs bayes_stpp {own}, but the one at {worker} has {has}."
                )

    def run(self, work: bytes, tasks: list[bytes]) -> Iterator[bytes]:
        """Yield each task's result, in order."""
        from distributed import KilledWorker

        client = self._client
        with warnings.catch_warnings():
            # Scattered data dies with its worker, whereas the scheduler can repeat a task.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(bytes, work, pure=False)
        futures = deque(client.submit(run_packed, shared, task, pure=False) for task in tasks)
        try:
            while futures:
                yield self._result(futures.popleft())
        except KilledWorker:
            raise WorkerError(
                "One task killed several workers in turn, perhaps for lack of memory. Give "
                "them a higher --memory-limit."
            ) from None
        except CancelledError:
            raise WorkerError(f"Lost the scheduler at {self._address} before the end.") from None
        finally:
            futures.clear()  # Dask cancels the tasks that nobody holds.

    def _result(self, future: Any) -> bytes:
        staffed = time.monotonic()
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_POLL)
            try:
                if self._client.nthreads():
                    staffed = time.monotonic()
            except (OSError, AttributeError):  # A client that has shut down has no scheduler.
                raise CancelledError from None
            if time.monotonic() - staffed > self._patience:
                raise WorkerError(
                    f"The scheduler at {self._address} has had no workers for "
                    f"{self._patience:g} s. Start some, and run this again."
                )

    def close(self) -> None:
        """Leave the cluster running."""
        self._client.close()
