"""The errors and warnings that the library raises on purpose."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a file or an option. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """Inference could not go on, for instance because the loss is not finite."""


class WorkerError(FitError):
    """Worker processes, or the scheduler, were lost before the work was done."""


class DataWarning(UserWarning):
    """Rows were left out, or something was assumed about the data."""


class FitWarning(UserWarning):
    """A fit or a forecast should not be trusted as it stands."""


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
