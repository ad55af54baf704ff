"""Tree-Hawkes on the paper's Japan region: fitted to 1965–2006, scored on 2007–2016."""

import os
import time
from pathlib import Path

import bayes_stpp as stpp

FILE = Path(os.environ["BAYES_STPP_DATA"]) / "quakes" / "significant.csv.gz"

if __name__ == "__main__":
    events = stpp.read_events(FILE, region="110.2,31.92,180.1,72.05", where="Type=Earthquake")
    train, test = events.split("2007-01-01")
    for depth in (0, 3):
        began = time.process_time()
        model = stpp.TreeHawkes(depth=depth, background="uniform", seasonality=[], level=False)
        fit = stpp.fit(model, train, progress=False)
        print(f"{fit}\nfit: {time.process_time() - began:.0f} CPU s\n{stpp.score(fit, test)}")
    print(stpp.next_event(fit))
