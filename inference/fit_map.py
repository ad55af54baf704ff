"""Find the most probable parameters of any model: a quick look, with no uncertainty.

python inference/fit_map.py events.csv models/hawkes.toml --region city.geojson
"""

import argparse

import arviz as az

import bayes_stpp as stpp
from bayes_stpp.cli.arguments import settings

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("events", help="a table of events")
parser.add_argument("spec", help="a spec from models/, or a model's name")
parser.add_argument("--region", help="a polygon file, or W,S,E,N")
parser.add_argument("--data", action="append", metavar="KEY=VALUE", help="any other data option")
parser.add_argument("--fit", action="append", metavar="KEY=VALUE", help="an option of stpp.fit")
parser.add_argument("--out", help="where to save the fit")
args = parser.parse_args()

events = stpp.read_events(args.events, region=args.region, **settings(args.data))
fit = stpp.fit(stpp.load_model(args.spec), events, method="map", **settings(args.fit))
print(fit, end="\n\n")
point = fit.to_arviz(everything=False)  # One draw, so ArviZ's mean is the estimate.
print(az.summary(point, kind="stats")["mean"].rename("point estimate"))
if args.out:
    fit.save(args.out)
