"""Tasks on a Dask cluster. The scheduler gives a lost worker's tasks to the others."""

import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import metadata
from typing import Any

from bayes_stpp.errors import InputError, WorkerError, listing
from bayes_stpp.workers.task import run_packed

#: The seconds between checks that the cluster is still there.
_POLL = 1.0
#: The seconds that a scheduler gets to take our leave.
_CLOSING = 2.0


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
        try:
            found = self._client.run(
                metadata.version, "bayes_stpp", on_error="return", callback_timeout=self._patience
            )
        except TimeoutError:
            raise self._frozen(f"A worker of the scheduler at {self._address}") from None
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
        heard: dict[str, tuple[float, float]] = {}
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=self._patience if future.done() else _POLL)
            beats, now = self._heartbeats(), time.monotonic()
            # The scheduler's clock may differ from ours, so only a change in its times counts.
            heard = {
                worker: heard[worker] if heard.get(worker, (0, 0))[0] == beat else (beat, now)
                for worker, beat in beats.items()
            }
            if silent := [w for w, (_, since) in heard.items() if now - since > self._patience]:
                raise self._frozen(f"The worker at {listing(silent)}")
            if beats:
                staffed = now
            if now - staffed > self._patience:
                raise WorkerError(
                    f"The scheduler at {self._address} has had no workers for "
                    f"{self._patience:g} s. Start some, and run this again."
                )

    def _heartbeats(self) -> dict[str, float]:
        """Ask the scheduler when it last heard from each worker."""
        client = self._client
        try:
            identity = client.sync(client.scheduler.identity, callback_timeout=self._patience)
        except TimeoutError:
            raise self._frozen(f"The scheduler at {self._address}") from None
        except (OSError, AttributeError):  # A client that has shut down has no scheduler.
            raise CancelledError from None
        return {address: worker["last_seen"] for address, worker in identity["workers"].items()}

    def _frozen(self, who: str) -> WorkerError:
        return WorkerError(
            f"{who} has not answered for {self._patience:g} s. Restart it, and run this again."
        )

    def close(self) -> None:
        """Leave the cluster running."""
        with suppress(TimeoutError):
            self._client.close(timeout=_CLOSING)
