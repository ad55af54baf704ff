"""Whether the printed SIHP finds the simulation's parameters, by MAP and by ADMM."""

import time
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from experiments.common.study import Study
from experiments.sihp.forecasts import Trial, expected
from experiments.sihp.simulation import DECAY, EPOCHS, INFLUENCE, NODES

#: The relative error under which a parameter counts as recovered. The paper's worst is 8.1%.
_TARGET = 0.1
_SYMBOLS = {"background_rate": "θ₀", "emission": "θ₁", "influence": "α₁", "recurrence": "α₂"}


def _estimate(trial: Trial, weight: float, periods: int, method: str) -> dict[str, Floats]:
    """Return the parameters, and the rates in the training, test and validation periods."""
    events, began = trial.simulation.events, time.process_time()
    model = trial.model("Printed", {"graph_weight": weight})
    fit = trial.fit(model, events.between(end=EPOCHS * (1 + periods)), method)
    found = {name: fit.draws[name].reshape(NODES, NODES) for name in _SYMBOLS}
    return found | {
        "seconds": np.array(time.process_time() - began),
        "time_scale": fit.draws["time_scale"],
        "objective": np.array(fit.diagnostics["log_posterior"]),
        "rates": expected(fit, events).reshape(3, -1),
    }


def recovery(run: Study) -> None:
    """The paper's table 1 and figure 6, with the weight of the regulariser chosen as there."""
    trial, weights = Trial(1, run.quick, run.seed, 100), run.size((8, 100, 1000), (1000,))
    periods, rates = trial.simulation.periods, trial.simulation.path[0][EPOCHS:].reshape(3, -1)
    few = max(periods // 10, 2)

    def error(found: dict[str, Floats], third: int) -> float:
        return float(np.abs(found["rates"] - rates)[third].mean())

    tried = run.each(_estimate, [(trial, weight, periods, "map") for weight in (*weights, 0)])
    weight, best = min(zip(weights, tried, strict=False), key=lambda pair: error(pair[1], 2))
    run.say(f"The validation periods choose a `graph_weight` of {weight} from {weights}.")
    settings = (weight, periods, "admm"), (weight, few, "map"), (0, few, "map")
    admm, *scarce = run.each(_estimate, [(trial, *own) for own in settings])
    _parameters(run, trial, best)
    table = pd.DataFrame(
        [[error(own, 1) for own in pair] for pair in ((best, tried[-1]), scarce)],
        pd.Index([periods, few], name="Training periods"),
        ["With the regulariser", "Without"],
    )
    run.table("regulariser", "Mean absolute error of the rate in the test periods.", table)
    gaps = np.abs(admm["rates"][0] / best["rates"][0] - 1)
    apart = abs(admm["objective"] - best["objective"]) / gaps.size
    run.claim(
        "ADMM solves the regularised problem",
        gaps.max() < 0.01 and apart < 1e-3,
        f"its rates are within {gaps.max():.2%} of MAP's, target 1%, and its objective within "
        f"{apart:.0e} nats a cell, target 0.001; {admm['seconds']:.0f} CPU s against "
        f"{best['seconds']:.0f}",
    )


def _influence(trial: Trial, changes: dict[str, Any]) -> list[float]:
    """Score α₁ on the one scale that the likelihood leaves open: its mean where linked is 1."""
    fit = trial.fit(trial.model("Printed", changes), trial.network.train)
    found, linked = fit.draws["influence"].reshape(NODES, NODES), INFLUENCE > 0
    found = found / found[linked].mean()
    wins = stats.mannwhitneyu(found[linked], found[~linked]).statistic
    ranked = wins / linked.sum() / (~linked).sum()
    return [100 * own for own in (np.abs(found[linked] - 1).mean(), found[~linked].mean(), ranked)]


def influence(run: Study) -> None:
    """Recover α₁ when B is not the true α₁, as the paper's is."""
    trial, order = Trial(1, run.quick, run.seed, 100), np.roll(np.arange(NODES), 2)
    priors: dict[str, dict[str, Any]] = {
        "None": {"graph_weight": 0},
        "Attractiveness, weight 8": {"structure": "attractiveness", "graph_weight": 8},
        "Wrong groups, weight 8": {
            "structure": INFLUENCE[order][:, order].tolist(),
            "graph_weight": 8,
        },
    }
    table = pd.DataFrame(
        run.each(_influence, [(trial, changes) for changes in priors.values()]),
        pd.Index(priors, name="Graph prior"),
        ["Error where linked (%)", "Size where not (%)", "Linked ranked above unlinked (%)"],
    )
    run.table("influence", "α₁, scaled to average 1 over the linked pairs.", table, 1)
    error, spurious = table.iloc[0, :2] / 100
    text = f"α₁ is recovered to {_TARGET:.0%} from the counts alone"
    run.claim(text, max(error, spurious) < _TARGET, f"its error where linked is {error:.1%}")


def _parameters(run: Study, trial: Trial, found: dict[str, Floats]) -> None:
    true, gather, linked = trial.simulation.truth, trial.simulation.gather, INFLUENCE > 0
    gain = found["influence"] * gather(found["emission"])
    ratios = {
        "Background θ₀": found["background_rate"] / true["background_rate"],
        "Recurrence α₂": found["recurrence"] / true["recurrence"],
        "Decay δ": found["time_scale"] / DECAY,
        "A linked pair's total jump α₁ Σ w θ₁": (gain / gather(true["emission"]))[linked],
        "Its own jump α₁ θ₁": (found["influence"] * found["emission"] / true["emission"])[linked],
    }
    ratios["All the above"] = np.concatenate([ratio.ravel() for ratio in ratios.values()])
    ratios["α₁ alone, where linked"] = found["influence"][linked]
    ratios["θ₁ alone"] = found["emission"] / true["emission"]
    errors = pd.Series({name: np.abs(ratio - 1).mean() for name, ratio in ratios.items()})
    table = pd.DataFrame(
        {"Values": [own.size for own in ratios.values()], "Error (%)": 100 * errors}
    )
    run.table("recovery", "Mean relative errors.", table.rename_axis("Parameter"), 1)
    spurious = gain[~linked].mean() / gain[linked].mean()
    run.say(f"Where the true jump is 0, the fitted one averages {spurious:.1%} of the others.")
    own = errors[["Background θ₀", "θ₁ alone", "α₁ alone, where linked", "Recurrence α₂"]]
    run.claim(
        f"each of θ₀, θ₁, α₁ and α₂ is recovered to {_TARGET:.0%}",
        own.max() < _TARGET,
        f"the worst is {own.idxmax()}, at {own.max():.1%}",
    )
    figure = Figure((11, 4.8), layout="constrained")
    for panels, (name, symbol) in zip(figure.subplots(2, 4).T, _SYMBOLS.items(), strict=True):
        both = np.array([true[name], found[name]])
        for ax, matrix, label in zip(panels, both, ("true", "estimated"), strict=True):
            image = ax.imshow(matrix, style.SEQUENTIAL, vmin=both.min(), vmax=both.max())
            ax.set(title=f"{label} {symbol}", xlabel="destination", ylabel="origin")
        figure.colorbar(image, ax=panels, shrink=0.6)
    run.figure("recovery", figure.axes[0])
