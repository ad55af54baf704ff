"""How one task is run, so that its result is the same wherever it runs."""

import functools
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import threadpoolctl
import torch

from bayes_stpp.errors import on_command_line

DIED = "A worker process died, perhaps for lack of memory. Use fewer --jobs."
#: torch's generator and Pyro's handlers belong to a process, so its threads must take turns.
_TURN = threading.Lock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread, since the number of threads changes how sums are rounded."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


@functools.lru_cache(maxsize=1)
def _unpack(work: bytes) -> Callable[..., Any]:
    return pickle.loads(work)


def end_with(parent: int) -> None:
    """End this process when its parent is gone, since a parent that is killed cannot do so."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # Windows does not give an orphan another parent.
        threading.Thread(target=watch, daemon=True).start()


def run_packed(work: bytes, task: bytes) -> bytes:
    """Call a pickled function on pickled arguments; return its result and warnings, pickled."""
    with _TURN:
        return run_and_pack(_unpack(work), pickle.loads(task))


def run_and_pack(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """Call a function; return its result and warnings, pickled."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with one_thread():
            result = function(*arguments)
    with on_command_line():  # As they were written, for the caller's process to word.
        messages = [(str(warning.message), warning.category) for warning in caught]
    return cloudpickle.dumps((result, messages))


def unpack_result(packed: bytes) -> Any:
    """Return a task's result, giving its warnings here."""
    result, caught = pickle.loads(packed)
    for message, category in caught:
        warnings.warn(message, category, stacklevel=2)
    return result
