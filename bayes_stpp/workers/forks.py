"""Copies of this process, which start in milliseconds with its data and its compiled loops."""

import multiprocessing
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Generator
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle
import torch

from bayes_stpp.errors import WorkerError
from bayes_stpp.workers.task import DIED, end_with, run_and_pack


def can_fork() -> bool:
    """Tell whether a copy of this process could be trusted to compute."""
    # macOS's own libraries do not survive a fork, and nor do autograd's threads for a GPU.
    if sys.platform != "linux" or torch.cuda.device_count() or torch.xpu.device_count():
        return False
    # A caller that works on several threads may hold a lock in another.
    return threading.current_thread() is threading.main_thread()


def run_forked(
    function: Callable[..., Any], tasks: list[tuple[Any, ...]], count: int
) -> Generator[bytes, None, None]:
    """Yield each task's packed result in order. The copies end when this generator does."""
    context = multiprocessing.get_context("fork")
    copies = {}
    waiting = iter(range(len(tasks)))
    running: dict[Any, int] = {}
    results: dict[int, bytes | BaseException] = {}

    def assign(pipe: Connection) -> None:
        if (index := next(waiting, None)) is not None:
            pipe.send(index)
            running[pipe] = index

    try:
        for _ in range(min(count, len(tasks))):
            pipe, far_end = context.Pipe()
            given = far_end, os.getpid(), function, tasks
            process = context.Process(target=_serve, args=given, daemon=True)
            with warnings.catch_warnings():
                # Python warns of any other thread, such as a progress bar's. Tasks use none.
                warnings.simplefilter("ignore", DeprecationWarning)
                process.start()
            copies[pipe] = process
            far_end.close()
            assign(pipe)
        for index in range(len(tasks)):
            while index not in results:
                for ready in [pipe for pipe in wait(running) if isinstance(pipe, Connection)]:
                    try:
                        results[running.pop(ready)] = ready.recv()
                        assign(ready)
                    except (EOFError, OSError):
                        raise WorkerError(DIED) from None
            result = results.pop(index)
            if isinstance(result, BaseException):
                raise result
            yield result
    finally:
        for pipe, process in copies.items():
            process.kill()
            process.join()
            pipe.close()


def _serve(
    pipe: Connection, parent: int, function: Callable[..., Any], tasks: list[tuple[Any, ...]]
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C, and ends its copies.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)  # OpenMP's threads were not copied, and would be waited for in vain.
    end_with(parent)
    while True:
        task = tasks[pipe.recv()]
        try:
            pipe.send(run_and_pack(function, task))
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            pipe.send_bytes(cloudpickle.dumps(error))
