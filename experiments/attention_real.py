"""The attention family on real data: python experiments/attention_real.py [STUDY...].

A study is congestion, onsets, or MODEL:DATA such as nhp:taxi; by default all. BAYES_STPP_DATA
names the folder of data.
"""

import os
import sys
import time
from pathlib import Path

from attention_simulated import with_finer_rule

import bayes_stpp as stpp
from bayes_stpp.io.congestion import congestion_events

DATA = Path(os.environ["BAYES_STPP_DATA"])
#: For attention the target, and for the others 0.05 below the figures of Chang et al. (2025).
TARGETS = {
    "attention:taxi": 0.49,
    "attention:taobao": 1.26,
    "rmtpp:taxi": 0.296,
    "rmtpp:taobao": 0.953,
    "nhp:taxi": 0.464,
    "nhp:taobao": 1.107,
    "sahp:taxi": 0.248,
    "sahp:taobao": 1.118,
}


def report(label, model, train, test, target):
    began = time.process_time()
    fit = stpp.fit(model, train, progress=False)
    seconds = time.process_time() - began
    batches = len(fit.program.data.batches(fit.options["batch_size"]))
    pace = len(fit.losses) * len(train) / batches / seconds
    found, finer = (float(stpp.score(own, test)) for own in (fit, with_finer_rule(fit)))
    print(
        f"{label}: {found:.3f} ({target}); fit in {seconds:.0f} CPU s, "
        f"{pace:,.0f} events per CPU second; doubling the quadrature moves the score by "
        f"{abs(finer - found):.1e} (at most 0.002)",
        flush=True,
    )


def sequences(study):
    model, name = study.split(":")
    folder = DATA / "sequences" / name
    train, test = (stpp.read_events(folder / f"{part}.json.gz") for part in ("train", "test"))
    report(study, model, train, test, f"target {TARGETS[study]}")


def congestion():
    events = stpp.read_events(
        DATA / "traffic/congestion_blocks.csv",
        time="Start Time",
        site="End Sensor",
        dayfirst=True,
        network=DATA / "traffic/edges_along_freeway.csv",
        nodes=DATA / "traffic/sensor_metadata.csv",
    )
    train, test = events.between("2017-05-26", "2017-07-01").split("2017-06-22")
    report("congestion", "traffic-attention", train, test, "target -0.90")


def onsets():
    """Speeds under 30 mph for a quarter of an hour in Los Angeles; the last two days are scored."""
    frame = congestion_events(
        DATA / "traffic/la_speed_mph.csv.gz", speed_below=30, lasting="15min", clearing="15min"
    )
    print(f"onsets: {len(frame):,} at {frame['site'].nunique()} sensors")
    events = stpp.read_events(
        frame,
        site="site",
        network=DATA / "traffic/la_road_distances.csv.gz",
        nodes=DATA / "traffic/la_sensors.csv",
    )
    train, test = events.split("2012-03-06")
    for label, priors in (("background alone", {"gain": 1, "boost": 0}), ("with attention", {})):
        report(
            f"  {label}",
            stpp.load_model("traffic-attention", priors=priors),
            train,
            test,
            "no target",
        )


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["congestion", "onsets", *TARGETS]:
        if chosen in TARGETS:
            sequences(chosen)
        else:
            {"congestion": congestion, "onsets": onsets}[chosen]()
