"""Time bayes_stpp beside its first release and its peers, and print each ratio by its target.

    python -m experiments.speed.benchmark [NAME...]

A name such as "small" stands for all that begin with it, such as "small/sihp". Each peer is
installed in an environment of its own. Rows are saved as they finish, and the table holds all the
rows that have been saved in the folder. Run it on an idle machine.
"""

import argparse
import json
import os
import platform
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.io.output import atomic
from experiments.common.study import markdown
from experiments.speed import jobs, numerics
from experiments.speed.bench import Bench, Row

_Part = Callable[[Bench], Iterator[Row]]
_MET = {True: "yes", False: "**no**", None: ""}


def parts(arena: Path) -> dict[str, _Part]:
    """Name everything that can be run, in the table's order."""
    tasks = jobs.arena_tasks(arena)
    models = [*stpp.model_names(), "etas-clustered"]
    return {
        **{f"arena/{name}": partial(jobs.arena, folder=arena, names=[name]) for name in tasks},
        "arena/all": partial(jobs.arena, folder=arena, names=list(tasks)),
        **{f"small/{name}": partial(jobs.small, name=name) for name in jobs.SMALL_FITS},
        "tree-backtest": jobs.tree_backtest,
        "nuts/release": jobs.nuts,
        "nuts/nutpie": jobs.nutpie,
        "attention": numerics.attention,
        "exponential": numerics.exponential,
        **{f"scaling/{name}": partial(numerics.scaling, name=name) for name in sorted(models)},
        "cox-hawkes": numerics.cox_hawkes,
        "svi-step": numerics.svi_step,
        "million": numerics.million,
        "latency": numerics.latency,
    }


def _write(out: Path, rows: dict[str, list[Row]]) -> str:
    """Save the rows, and return their table."""
    lines = [row._replace(met=_MET[row.met]) for own in rows.values() for row in own]
    columns = ["Work", "Ours", "Peer", "Ratio", "By CPU", "Target", "Met"]
    table = markdown(pd.DataFrame(lines, columns=columns).set_index("Work"))
    caption = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}."
    text = f"{caption}\n\n{table}\n"
    for name, content in (("rows.json", json.dumps(rows)), ("benchmark.md", text)):
        with atomic(out / name) as file:
            file.write(content.encode())
    return text


def main(arguments: list[str] | None = None) -> None:
    """Run the parts that the command line names, or all of them."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, beside_data = parser.add_argument, Path(os.environ.get("BAYES_STPP_DATA", ".")).parent
    add("names", nargs="*", metavar="NAME", help="by default, all")
    add("--list", action="store_true", help="print the names")
    add("--tiny", action="store_true", help="only show that it works, in a folder of its own")
    add("--reuse", choices=["none", "peers", "all"], default="none", help="saved measurements")
    add("--arena", type=Path, default=beside_data / "arena", help="the forecasting tasks' folder")
    add("--environments", type=Path, default=Path("results/peers"), help="the peers' folder")
    add("--out", type=Path, default=Path("results/benchmark"), help="the results' folder")
    args = parser.parse_args(arguments)
    known = parts(args.arena.absolute())
    if args.list:
        print(*known, sep="\n")
        return
    chosen = {}
    for given in args.names:
        if not (own := {n: part for n, part in known.items() if given in (n, n.split("/")[0])}):
            parser.error(f"unknown name {given}; --list prints the names")
        chosen |= own
    out = args.out.absolute() / "tiny" if args.tiny else args.out.absolute()
    out.mkdir(parents=True, exist_ok=True)
    bench = Bench(args.environments.absolute(), out, args.tiny, args.reuse)
    saved = json.loads((out / "rows.json").read_text()) if (out / "rows.json").exists() else {}
    rows = {name: [Row(*row) for row in saved.get(name, [])] for name in known | saved}
    for name, part in (chosen or known).items():
        rows[name] = []
        for row in part(bench):
            print(*row[:-1], _MET[row.met], sep=" | ", file=sys.stderr, flush=True)
            rows[name].append(row)
            _write(out, rows)
    print(_write(out, rows))


if __name__ == "__main__":
    main()
