"""The errors and warnings that the library raises on purpose."""

import difflib
import numbers
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
#: The flags whose argument in Python is not their own name with a value.
_ARGUMENTS = {
    "dayfirst": "dayfirst=True",
    "monthfirst": "dayfirst=False",
    "no-space": "space=False",
    "drop-repeats": "drop_repeats=True",
    "exclude-gaps": "exclude_gaps=True",
    "keep-strays": "keep_strays=True",
    "own-windows": "own_windows=True",
    "jobs": "workers",
    "scheduler": "workers",
}
#: Quoted text, which may be the user's own; or a flag, with any example of its value.
_FLAG = re.compile(
    r"""(?<![^\s(])(?:'[^']*'|"[^"]*"|`[^`]*`|--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w-]|\.\w)"""
    r"(?: (?P<value>'[^']*'|(?!--)\S*[\d=_]\S*(?<![.,;)])|(?:k?m|excel|number|svi|nuts)\b))?)"
)


@contextmanager
def on_command_line() -> Iterator[None]:
    """Let messages name flags, as they are written, within a block."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C through compiled code, which reports it as the cause of a ``SystemError``."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def for_caller(message: str) -> str:
    """Word a message for whoever called: in Python, ``--crs km`` becomes ``crs='km'``."""
    return message if _ON_COMMAND_LINE.get() else _FLAG.sub(_as_argument, message)


def _as_argument(found: re.Match[str]) -> str:
    flag, value = found["flag"], found["value"]
    if flag is None:
        return found[0]
    if flag == "set" and value:
        key, _, setting = value.strip("'").partition("=")
        setting = {"true": "True", "false": "False"}.get(setting, setting)
        group, dot, name = key.partition(".")
        return f"`{group}={{{name!r}: {setting}}}`" if dot else f"`{key}={setting}`"
    name = _ARGUMENTS.get(flag, flag.replace("-", "_"))
    if value is None or "=" in name:
        return f"`{name}`" + (f" {value}" if value else "")
    is_literal = value.startswith("'") or value.isdecimal()
    return f"`{name}={value if is_literal else repr(value)}`"


class _Worded(Exception):
    """Messages are written with the command line's flags, and reworded when shown in Python."""

    def __str__(self) -> str:
        return for_caller(super().__str__())


class InputError(_Worded, ValueError):
    """A mistake in a file or an option. The message names the cause and the remedy.
    It is a ``ValueError``. The command line prints it and exits with status 2.

    Examples
    --------
    >>> stpp.load_model("hawks")
    Traceback (most recent call last):
    bayes_stpp.errors.InputError: Unknown model 'hawks'. Did you mean 'hawkes'? ...
    """


class FitError(_Worded, RuntimeError):
    """Inference could not go on, for instance because the loss is not finite.
    It is a ``RuntimeError``. The command line prints it and exits with status 1.

    Examples
    --------
    >>> explosive = stpp.Hawkes(priors={"rate": 1, "branching": 2, "time_scale": 1})
    >>> stpp.simulate(explosive, stpp.empty_events(0, 100), max_events=1000)
    Traceback (most recent call last):
    bayes_stpp.errors.FitError: The simulated path passed its budget of 1,000 events. ...
    """


class WorkerError(FitError):
    """Worker processes, or the scheduler, were lost before the work was done."""


class DataWarning(_Worded, UserWarning):
    """Rows were left out, or something was assumed about the data.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=stpp.DataWarning):
    ...     west = stpp.read_events("pickups.csv", region="-74,40.74,-73.98,40.77")
    >>> list(west.reading.dropped)
    ['outside the region']
    """


class FitWarning(_Worded, UserWarning):
    """A fit or a forecast should not be trusted as it stands.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=stpp.FitWarning):
    ...     stpp.fit("hawkes", events, "map", steps=1)
    Traceback (most recent call last):
    bayes_stpp.errors.FitWarning: The optimiser had not converged ...
    """


def listing(items: Iterable[object], most: int = 30) -> str:
    """Join items with commas, counting those past the first ``most``."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + more


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Build the error for a name that is not among ``known``."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(names)}.")


def check_seed(seed: int) -> int:
    """Refuse a seed that NumPy's generators would."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    return int(seed)
