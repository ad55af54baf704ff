"""Sample a log-Gaussian Cox process by NUTS, check the chains, and forecast by thinning.

python inference/fit_lgcp.py events.csv --region city.geojson --horizon 7d --plot field.png
"""

import argparse

import arviz as az

import bayes_stpp as stpp
from bayes_stpp.cli.arguments import settings
from bayes_stpp.plots import style
from bayes_stpp.plots.surfaces import intensity_map

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("events", help="a table of events")
parser.add_argument("--region", help="a polygon file, or W,S,E,N")
parser.add_argument("--horizon", default="7", help="the length of the forecast, such as 7d")
parser.add_argument("--data", action="append", metavar="KEY=VALUE", help="any other data option")
parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="an option of the lgcp")
parser.add_argument("--fit", action="append", metavar="KEY=VALUE", help="an option of stpp.fit")
parser.add_argument("--plot", help="where to save a map of the intensity at the forecast's start")
parser.add_argument("--out", help="where to save the fit")
args = parser.parse_args()

events = stpp.read_events(args.events, region=args.region, **settings(args.data))
model = stpp.load_model("lgcp", **settings(args.set))
fit = stpp.fit(model, events, method="nuts", **settings(args.fit))
print(fit, end="\n\n")
print(az.summary(fit.to_arviz(everything=False), kind="diagnostics"), end="\n\n")
print(stpp.forecast(fit, horizon=args.horizon).to_frame(levels=(50, 90)))
if args.plot:
    origin = events.clock.stamps(events.window.end)[0]
    style.save(intensity_map(fit, origin, ax=style.new_axes(6.5, 6)), args.plot)
if args.out:
    fit.save(args.out)
