"""Fit any model by variational inference, and look at the posterior in ArviZ.

python inference/fit_svi.py events.csv models/hawkes.toml --region city.geojson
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
fit = stpp.fit(stpp.load_model(args.spec), events, method="svi", **settings(args.fit))
print(fit.program.describe_priors(), fit, sep="\n\n")
data = fit.to_arviz(everything=False)
print(az.summary(data, kind="stats"))
if az.__version__.startswith("0."):
    pit = az.loo_pit(data, y="events")
    sensitivity = az.psens(data, component="prior")
else:
    pit = az.loo_pit(data)["events"]
    sensitivity = az.psense(data, group="prior")
inside = float(((pit > 0.05) & (pit < 0.95)).mean())
print(f"\n{inside:.0%} of the blocks' counts lie in their 90% leave-one-out intervals.")
print("Sensitivity to the priors, where over 0.05 means that they matter:")
for name, values in sensitivity.items():
    print(f"  {name}: {float(values.max()):.2f}")
if args.out:
    fit.save(args.out)
