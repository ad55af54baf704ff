"""Fit any model, then forecast counts with intervals from its posterior predictive paths.

python inference/forecast_intervals.py events.csv models/hawkes.toml --horizon 7d --every 1d
"""

import argparse

import bayes_stpp as stpp
from bayes_stpp.cli.arguments import settings

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("events", help="a table of events")
parser.add_argument("spec", help="a spec from models/, or a model's name")
parser.add_argument("--region", help="a polygon file, or W,S,E,N")
parser.add_argument("--data", action="append", metavar="KEY=VALUE", help="any other data option")
parser.add_argument("--fit", action="append", metavar="KEY=VALUE", help="an option of stpp.fit")
parser.add_argument("--horizon", default="7d", help="how far ahead")
parser.add_argument("--every", help="the length of a bin")
parser.add_argument("--by", default="total", help="the cells, such as grid:10x10")
parser.add_argument("--draws", type=int, default=1000, help="the number of paths")
parser.add_argument("--out", help="where to save the table")
args = parser.parse_args()

events = stpp.read_events(args.events, region=args.region, **settings(args.data))
fit = stpp.fit(stpp.load_model(args.spec), events, **settings(args.fit))
forecast = stpp.forecast(fit, horizon=args.horizon, every=args.every, by=args.by, draws=args.draws)
print(forecast, forecast.to_frame(levels=(50, 90)), sep="\n")
if args.out:
    forecast.save(args.out)
