"""The outcome of one diagnostic, and of a set of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

#: A check fails only at a p-value under this: ten checks of a true model then pass 98% of the time.
ALARM = 0.002


@dataclass(frozen=True, eq=False)
class Check:
    """A verdict, one sentence on what it means and what to try, and the numbers behind it.

    Attributes
    ----------
    statistics
        Single numbers, such as a p-value.
    data
        The arrays that the check's figure is drawn from.
    """

    name: str
    passed: bool
    sentence: str
    statistics: dict[str, float] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return f"{'pass' if self.passed else 'FAIL'}  {self.name}: {self.sentence}"


class Diagnosis(Mapping[str, Check]):
    """The checks that apply to a fit, by name."""

    def __init__(self, checks: list[Check]) -> None:
        self._checks = {check.name: check for check in checks}

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed."""
        return [name for name, check in self.items() if not check.passed]

    def to_dict(self) -> dict[str, Any]:
        """Return each check's verdict, sentence and statistics."""
        return {
            name: {"passed": check.passed, "sentence": check.sentence, **check.statistics}
            for name, check in self.items()
        }

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.values()))
