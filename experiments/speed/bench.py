"""Runs measurements, each in a process of its own, and keeps them as they finish."""

import json
import os
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from bayes_stpp.io.output import atomic
from experiments.speed.measure import Cost, from_json, timed, to_json

ROOT = Path(__file__).absolute().parents[2]
OURS, RELEASE = "ours", "release"
_BSTPP = (
    "bstpp==0.1.4 numpy==1.26.4 scipy==1.12.0 ml_dtypes==0.3.2 pandas==2.2.3 geopandas==1.0.1 "
    "matplotlib==3.8.4 contourpy==1.2.1 shapely==2.0.6 pyogrio==0.10.0"
)
#: These peers need versions of their own.
_APART = {
    "bstpp": f"{_BSTPP} numpyro==0.15.0",
    "bstpp-score": f"{_BSTPP} numpyro==0.13.2",
    "hawkes": "intensify==0.3.3 hawkes-rs==0.1.2 tick==0.8.0.2 numpydoc six",
}
#: These are laid over our environment, so that both sides have the same torch and NumPy.
_LAID_OVER = {
    RELEASE: "bayes_stpp at 49927c1",
    "chronos": "chronos-forecasting==2.3.2",
    "easytpp": "easy-tpp==0.3.0",
    "nutpie": "nutpie==0.16.8",
}
#: Every library keeps the memory that it frees, which halves BSTPP's times.
_ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": "8000000000",
    "MALLOC_ARENA_MAX": "1",
}


class Row(NamedTuple):
    """One line of the table. ``ratio`` is of wall times, and ``by_cpu`` of CPU times."""

    work: str
    ours: str
    peer: str
    ratio: str
    by_cpu: str
    target: str
    met: bool | None


def shown(cost: Cost) -> str:
    """Write a cost."""
    unit, scale = ("s", 1) if cost.wall >= 1 else ("ms", 1000)
    wall, cpu = (f"{float(f'{scale * value:.3g}'):,g}" for value in (cost.wall, cost.cpu))
    return f"{wall} {unit} ({cpu} CPU)"


def faster(work: str, ours: Cost, peer: Cost, least: float | None, notes: tuple[str, str]) -> Row:
    """Compare speeds, where ours should be at least so many times the peer's."""
    ratio, by_cpu = peer.wall / ours.wall, peer.cpu / ours.cpu
    sides = shown(ours) + notes[0], shown(peer) + notes[1]
    target, met = ("", None) if least is None else (f"{least:g}× at least", ratio >= least)
    return Row(work, *sides, f"{ratio:.3g}× as fast", f"{by_cpu:.3g}×", target, met)


@dataclass(frozen=True)
class Bench:
    """Runs the scripts in ``speed/``.

    Attributes
    ----------
    environments, out
        The folders of the peers' environments, and of results.
    tiny
        Whether to use so little data and so few steps that a run only shows that it works.
    reuse
        Whose saved measurements stand in for new ones: ``"none"``, ``"peers"`` or ``"all"``.
    """

    environments: Path
    out: Path
    tiny: bool
    reuse: str
    #: The measurements of this run, which several rows may share.
    _taken: set[tuple[str, str]] = field(default_factory=set)

    def size(self, full: Any, tiny: Any) -> Any:
        """Choose a setting by the mode."""
        return tiny if self.tiny else full

    @cached_property
    def scratch(self) -> Path:
        """The folder of saved measurements, and of the files that pass between them."""
        (self.out / "measurements").mkdir(parents=True, exist_ok=True)
        return self.out / "measurements"

    def python(self, side: str) -> Path:
        """Return a side's interpreter, installing it if need be."""
        if side == OURS:
            return Path(sys.executable)
        folder, wanted = self.environments / side, (_APART | _LAID_OVER)[side]
        python, receipt = folder / "bin" / "python", folder / "installed.txt"
        if receipt.exists() and receipt.read_text() == wanted:
            return python
        print(f"Installing {wanted}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        arguments = wanted.split()
        if side == RELEASE:
            arguments = ["--no-deps", "--ignore-installed", f"git+file://{ROOT}@{arguments[-1]}"]
        if side in _LAID_OVER:
            (packages,) = folder.glob("lib/*/site-packages")
            (packages / "ours.pth").write_text(sysconfig.get_path("purelib"))
            arguments += ["-c", str(ROOT / "constraints.txt")]
        subprocess.run([python, "-m", "pip", "install", "-q", *arguments], check=True)
        receipt.write_text(wanted)
        return python

    def call(self, side: str, *arguments: Any) -> tuple[Cost, str]:
        """Run a side's interpreter; return the cost of the whole process, and its output."""
        command = [self.python(side), *map(str, arguments)]
        path = "" if side == RELEASE else str(ROOT)
        variables = os.environ | _ALLOCATOR | {"MPLBACKEND": "Agg", "PYTHONPATH": path}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        options: dict[str, Any] = {"cwd": self.scratch, "capture_output": True, "text": True}
        cost, done = timed(lambda: subprocess.run(command, env=variables, **options))
        if done.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-3000:]}")
        return cost, done.stdout

    def measure(self, side: str, script: str, task: str, **options: Any) -> dict[str, Any]:
        """Run a script's task. Its figures gain ``process``, the cost with the imports."""
        path = Path(__file__).with_name(f"run_{script}.py")
        cost, printed = self.call(side, path, task, json.dumps(options, default=str))
        return from_json(printed.splitlines()[-1]) | {"process": cost}

    def run(self, side: str, script: str, task: str, **options: Any) -> dict[str, Any]:
        """Do that through :meth:`saved`."""
        name = f"{script} {task} {json.dumps(options, default=str)}"
        return self.saved(side, name, lambda: self.measure(side, script, task, **options))

    def saved(self, side: str, name: str, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Take a measurement and save it, unless a saved one may stand in for it."""
        file = self.scratch / f"{side}.json"
        earlier = from_json(file.read_text()) if file.exists() else {}
        may_reuse = self.reuse == "all" or (self.reuse == "peers" and side != OURS)
        if name in earlier and (may_reuse or (side, name) in self._taken):
            return earlier[name]
        self._taken.add((side, name))
        began, figures = time.time(), measure()
        if not self.tiny and self._has_compiled(side, began):
            figures = measure()
        with atomic(file) as stream:
            stream.write(to_json(earlier | {name: figures}).encode())
        return figures

    def _has_compiled(self, side: str, since: float) -> bool:
        """Tell whether numba has added to its cache, as it does once after installing."""
        folder = self.environments / side if side == RELEASE else ROOT / "bayes_stpp"
        return any(file.stat().st_mtime >= since for file in folder.rglob("*.nbc"))
