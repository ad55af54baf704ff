"""Fit several cities whose branching is partially pooled, then forecast each.

python inference/pool_cities.py leeds.csv york.csv ripon.csv --horizon 7d
"""

import argparse
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.autoname import scope
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, init_to_value

import bayes_stpp as stpp
from bayes_stpp.cli.arguments import settings


def hierarchy(programs: list[stpp.Program]) -> None:
    """Draw each city's branching about a shared centre. Its other priors are its own."""
    zero = torch.zeros((), dtype=torch.float64)
    centre = pyro.sample("centre", dist.Normal(zero, 1.5))
    spread = pyro.sample("spread", dist.LogNormal(zero - 1, 0.7))
    with pyro.plate("city", len(programs)):
        log_odds = pyro.sample("log_odds", dist.Normal(centre, spread))
    for city, program in enumerate(programs):
        with scope(prefix=str(city)):
            program(given={"branching": log_odds[city].sigmoid()})


def pool(programs: list[stpp.Program], steps: int = 1000, draws: int = 400) -> list[stpp.Fit]:
    """Train one guide for all the cities, and return a fit for each."""
    modes = [stpp.fit(program, program.events, "map", progress=False) for program in programs]
    start = {
        f"{city}/{name}": torch.tensor(values[0])
        for city, mode in enumerate(modes)
        for name, values in mode.draws.items()
    }
    model = partial(hierarchy, programs)
    guide = AutoLowRankMultivariateNormal(model, init_loc_fn=init_to_value(values=start))
    optimizer = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / steps)})
    with pyro.get_param_store().scope():
        svi = SVI(model, guide, optimizer, Trace_ELBO())
        for _ in range(steps):
            svi.step()
        sites = Predictive(guide, num_samples=draws)()

    fits = []
    for city, program in enumerate(programs):
        city_draws = {name.removeprefix(f"{city}/"): values for name, values in sites.items()}
        city_draws["branching"] = sites["log_odds"][..., city].sigmoid()
        fits.append(stpp.Fit.from_draws(program, city_draws))
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cities", nargs="+", help="a table of events with no marks for each city")
    parser.add_argument("--spec", default="hawkes", help="a spec from models/, or a model's name")
    parser.add_argument("--data", action="append", metavar="KEY=VALUE", help="a data option")
    parser.add_argument("--steps", type=int, default=1000, help="the steps of SVI")
    parser.add_argument("--horizon", default="7d", help="how far ahead")
    args = parser.parse_args()

    pyro.set_rng_seed(0)
    spec = stpp.load_model(args.spec)
    cities = [spec.bind(stpp.read_events(file, **settings(args.data))) for file in args.cities]
    for file, fit in zip(args.cities, pool(cities, args.steps), strict=True):
        table = stpp.forecast(fit, horizon=args.horizon).to_frame()
        print(file, fit, table.to_string(), sep="\n\n")
