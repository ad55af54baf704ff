"""The default Hawkes model on 30-day windows of earthquakes around Japan.

python -m experiments.hawkes.japan
"""

import time

import shapely

import bayes_stpp as stpp
from experiments.common.study import data

BOX = shapely.box(121.9, 21.9, 150.1, 46.1)
#: What turns a log density per km² into one in the benchmark's standardised coordinates.
TO_BENCHMARK = 12.840


def read(part: str) -> stpp.Events:
    """Read the windows of ``train``, ``dev`` or ``test``."""
    file = data("japan", f"{part}.csv")
    return stpp.read_events(file, sequence="sequence", region=BOX, start=0, end=30)


if __name__ == "__main__":
    began = time.process_time()
    fit = stpp.fit("hawkes", read("train"), progress=False)
    print(f"{fit}\nfit: {time.process_time() - began:.0f} CPU s")
    for part in ("dev", "test"):
        score = stpp.score(fit, read(part))
        print(f"{part}: temporal {score.temporal:.3f}, spatial {score.spatial + TO_BENCHMARK:.3f}")
