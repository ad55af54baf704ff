"""Fit files that earlier releases wrote still open whole.

To store files of a new format version: python -m tests.released.test_stored.
Never rewrite old ones.
"""

import json
import lzma
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_stpp as stpp
from bayes_stpp.infer.fit_file import FORMAT_VERSION

FOLDER = Path(__file__).parent / "stored"
FILES = sorted(FOLDER.glob("*/*.nc.xz"))


def figures(fit):
    events = fit.program.events
    return {"events": len(events), "span": events.span, "score": float(stpp.score(fit, events))}


@pytest.mark.parametrize("packed", FILES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_fit_opens_and_means_the_same(packed, tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(lzma.decompress(packed.read_bytes()))
    fit, expected = stpp.load(path), json.loads((packed.parent / "figures.json").read_text())
    stored = expected[packed.name]
    assert figures(fit) == stored | {"score": pytest.approx(stored["score"], rel=1e-4)}
    assert stpp.forecast(fit, horizon=1, draws=4).counts.shape == (4, 1, 1)


def test_a_new_process_opens_a_fit_with_context_that_its_model_does_not_read(tmp_path):
    packed = FOLDER / "version-1/hawkes-map-notices.nc.xz"
    (path := tmp_path / "fit.nc").write_bytes(lzma.decompress(packed.read_bytes()))
    code = "import sys, bayes_stpp; print(*bayes_stpp.load(sys.argv[1]).program.domain.context)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout.split() == ["map", "notices"], done.stderr


def test_a_fit_in_format_1_is_updated_to_todays_level(tmp_path):
    packed = FOLDER / "version-1/hawkes-city.nc.xz"
    (path := tmp_path / "fit.nc").write_bytes(lzma.decompress(packed.read_bytes()))
    earlier = stpp.load(path)
    later = stpp.update(earlier, earlier.program.events, method="map", steps=200, progress=False)
    assert {"level_walk", *earlier.draws} <= set(later.draws)


def test_the_current_version_is_stored():
    assert any(path.parent.name == f"version-{FORMAT_VERSION}" for path in FILES)


if __name__ == "__main__":
    from tests.contract.case import all_cases
    from tests.trips import read_counts

    (folder := FOLDER / f"version-{FORMAT_VERSION}").mkdir()
    cases = {case.model.name: case for case in reversed(all_cases())}
    further = ("hawkes-city", "hawkes-holidays-local", "poisson-covariates")
    further += ("hawkes-heavy-tails", "hawkes-mixture-by-mark", "poisson-smooth")
    further += ("attention-online-city", "tree-city", "tree-districts", "tree-districts-marks")
    cases |= {case.name: case for case in all_cases() if case.name in further}
    inputs = {name: (case.model, case.events, case.fit_options) for name, case in cases.items()}
    found = {}
    for name, (model, events, options) in (inputs | {"sihp": ("sihp", read_counts(), {})}).items():
        method = "svi" if name == "hawkes-city" else "map"
        fit = stpp.fit(model, events, method, **{"steps": 10, "draws": 8} | options)
        fit.save(plain := folder / "fit.nc")
        (folder / f"{name}.nc.xz").write_bytes(lzma.compress(plain.read_bytes()))
        plain.unlink()
        found[f"{name}.nc.xz"] = figures(fit)
    (folder / "figures.json").write_text(json.dumps(found, indent=1) + "\n")
