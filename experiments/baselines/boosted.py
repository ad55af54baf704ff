"""LightGBM on lagged counts, one bin ahead, with negative-binomial counts about its means."""

import numpy as np
from scipy import optimize, stats

from bayes_stpp.ops.arrays import Floats, Ints
from experiments.baselines.frames import Frames

_SETTINGS = {"objective": "poisson", "learning_rate": 0.08, "num_leaves": 63, "verbose": -1}
_SETTINGS |= {"min_data_in_leaf": 100, "feature_fraction": 0.7, "num_threads": 1, "max_bin": 127}
_MAX_ROUNDS, _PATIENCE = 600, 30


def _features(frames: Frames) -> Floats:
    """Return what is known as each bin starts, ``[bins, rows, columns, features]``."""
    counts, (day, week) = frames.counts, frames.periods
    usual = frames.log_usual.exp().numpy()

    def lagged(values: Floats, lag: int) -> Floats:
        return np.concatenate([np.full_like(values[:lag], np.nan), values[:-lag]])

    columns = [usual, *frames.features.numpy().swapaxes(0, 1)]
    columns += [lagged(counts, lag) for lag in (1, 2, 3, day, day + 1, week, week + 1)]
    for axes in (1, 2, (1, 2)):
        seen, expected = (own.sum(axes, keepdims=True) + 1 for own in (counts, usual))
        columns += [lagged(seen / expected, lag) for lag in (1, 2)]
        columns.append(lagged(seen, 1) / lagged(seen, week + 1))
    # Trips that arrived at a pair's origin.
    arrived, expected = (own.sum(1)[..., None] + 1 for own in (counts, usual))
    time, origin, destination = np.indices(counts.shape, sparse=True)
    columns += [lagged(arrived / expected, 1), time % day, time % week // day, origin, destination]
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)


def forecast(frames: Frames, draws: int, rng: np.random.Generator) -> Ints:
    """Draw each bin after training, ``[draws, bins, rows, columns]``.

    The last fifth of training chooses the rounds and the dispersion, and the whole is fitted again.
    """
    import lightgbm

    features, first, cut = _features(frames), frames.periods[0], frames.end * 4 // 5

    def rows(start: int, end: int | None) -> tuple[Floats, Floats]:
        return features[start:end].reshape(-1, features.shape[-1]), frames.counts[start:end].ravel()

    held, observed = rows(cut, frames.end)
    trial = lightgbm.train(
        _SETTINGS,
        lightgbm.Dataset(*rows(first, cut)),
        _MAX_ROUNDS,
        [lightgbm.Dataset(held, observed)],
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
    )

    def law(log_excess: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The variance is mean · (1 + a + b · mean)."""
        excess = np.exp(log_excess[0]) + np.exp(log_excess[1]) * means
        return means / excess, 1 / (1 + excess)

    means = trial.predict(held)
    best = optimize.minimize(
        lambda at: -stats.nbinom.logpmf(observed, *law(at, means)).mean(), [-1.0, -4.0]
    )
    whole = lightgbm.Dataset(*rows(first, frames.end))
    trees = lightgbm.train(_SETTINGS, whole, trial.best_iteration)
    means = trees.predict(rows(frames.end, None)[0]).reshape(frames.counts[frames.end :].shape)
    shape, chance = law(best.x, means)
    return np.array([rng.negative_binomial(shape, chance).astype(np.int16) for _ in range(draws)])
