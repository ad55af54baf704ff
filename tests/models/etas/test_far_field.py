import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from bayes_stpp.models.etas.far_field import FarField
from bayes_stpp.ops import barnes_hut
from bayes_stpp.ops.pairs import Points


@pytest.mark.parametrize(
    "values", [(0.8, 1e3, 1.5, 0.003), (1.3, 20.0, 2.0, 1.0), (1.0, 300.0, 1.2, 0.05)]
)
@pytest.mark.parametrize("seed", [0, 1, 6])  # The last two have events seconds apart.
def test_sums_and_gradients_match_every_pair(values, seed):
    rng, count = np.random.default_rng(seed), 900
    time = np.sort(rng.uniform(0, 1000, count // 9).repeat(9) + rng.lognormal(-2, 3, count))
    xy = rng.uniform(0, 100, (9, 2))[rng.integers(9, size=count)] + rng.standard_t(2, (count, 2))
    xy[::50], time[100] = xy[0], time[99]  # Repeated places, and a tie.
    size = rng.exponential(0.25, count)
    points = Points(time, xy, *np.zeros((2, count), dtype=np.int64))
    params = torch.tensor(values, dtype=torch.float64, requires_grad=True)

    def log_kernel(lag, squared, size):
        exponent, taper, power, area = params
        in_space = 4 * size - power * (squared + area * torch.exp(2.5 * size)).log()
        return in_space - exponent * (lag + 1e-3).log() - lag / taper

    lag, squared = torch.tensor(time[:, None] - time), ((xy[:, None] - xy) ** 2).sum(-1)
    terms = log_kernel(lag.clamp(min=0), torch.tensor(squared), torch.tensor(size)).exp()
    floor = 1e-4  # As a background would add.
    dense = ((terms * (lag > 0)).sum(1) + floor).log()
    fast = (FarField(points, size, points, 100.0)(log_kernel) + floor).log()
    assert (size > 1).sum() > 5
    untapered = (terms * torch.exp(lag.clamp(min=0) / values[1]) * (lag > 0)).sum(1) + floor
    assert ((fast.exp() - dense.exp()).abs() / untapered).max() < 1e-3
    assert (fast - dense).mean().abs() < 1e-4
    found, expected = (torch.autograd.grad(sums.sum(), params)[0] for sums in (fast, dense))
    torch.testing.assert_close(found * params, expected * params, rtol=2e-3, atol=0.1)


def scattered(count):
    """Events at a steady rate, half of them in one small patch, and a third at repeated places."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (count, 2)) * rng.choice([1, 0.03], (count, 1))
    xy[::3] = xy[rng.integers(5, size=len(xy[::3]))]
    return np.sort(rng.uniform(0, count / 5, count)), xy, rng.exponential(0.15, count)


def test_clumps_keep_the_sums_of_long_sequences():
    time, xy, size = scattered(12_000)
    sequence, rows = (np.arange(12_000) >= 3001).astype(np.int64), np.arange(99, 12_000, 100)
    events = Points(time, xy, 0 * sequence, sequence)
    queries = Points(time[rows], xy[rows], 0 * rows, sequence[rows])

    def log_kernel(lag, squared, size):
        return (
            4 * size - 1.6 * (squared + 0.02 * torch.exp(2.5 * size)).log() - lag.log() - lag / 3e3
        )

    lag, squared = time[rows, None] - time, ((xy[rows, None] - xy) ** 2).sum(-1)
    seen = torch.tensor((lag > 0) & (sequence[rows, None] == sequence))
    terms = log_kernel(*map(torch.tensor, (lag.clip(1e-9), squared, size))).exp()
    errors = FarField(events, size, queries, 100.0)(log_kernel) / (terms * seen).sum(1) - 1
    assert errors.square().mean().sqrt() < 1e-3
    assert errors.abs().max() < 5e-3


def test_a_query_visits_few_of_many_events_and_covers_them_all():
    time, xy, size = scattered(20_000)
    strength, room = np.exp(3 * size), np.empty((2, 20_002), np.int64)
    forest = barnes_hut.plant(time, xy, strength, np.ones((len(time), 1)))
    alone, together = barnes_hut.visit(
        forest, time, xy, strength, 7, 19_990, 4e3, 50.0, 50.0, 0.01, *room
    )
    members = [forest.order[low:high] for low, high, _ in forest.span[room[1, :together]]]
    covered = np.concatenate([room[0, :alone], *members])
    np.testing.assert_array_equal(np.sort(covered), np.arange(7, 19_990))
    assert alone + together < len(time) / 10


@pytest.mark.parametrize("least, most", [(0, 3), (1, 2)])
def test_large_events_are_not_paired_with_every_query(least, most):
    time, xy, _ = scattered(2000)
    size = np.random.default_rng(1).uniform(least, most, 2000)
    size[-9:-6] = least, least + 1, most  # On the borders of bands.
    points, asked = Points(time, xy, *np.zeros((2, 2000), dtype=np.int64)), []

    def log_kernel(lag, squared, size):
        values = 4 * size - 1.6 * (squared + 0.02 * torch.exp(2.5 * size)).log() - lag.log()
        asked.append(values.numel())
        return values

    fast = FarField(points, size, points, 100.0)(log_kernel)
    assert sum(asked) < 100 * len(time)
    lag, squared = time[:, None] - time, ((xy[:, None] - xy) ** 2).sum(-1)
    terms = log_kernel(*map(torch.tensor, (lag.clip(1e-9), squared, size))).exp()
    torch.testing.assert_close(fast, (terms * torch.tensor(lag > 0)).sum(1), rtol=5e-3, atol=0)


def test_no_events_sum_to_zero():
    time, xy, size = scattered(10)
    queries = Points(time, xy, *np.zeros((2, 10), dtype=np.int64))
    field = FarField(Points(*(column[:0] for column in queries)), size[:0], queries, 100.0)
    assert field(lambda lag, squared, size: -lag).tolist() == [0.0] * 10


@pytest.mark.parametrize("count", [200, 2100])
@pytest.mark.parametrize("growth", [-60, -20, 0, 8, 12, 16, 20, 30, 60, 300])
def test_a_kernel_too_steep_in_size_never_gets_much_too_large_a_sum(count, growth):
    rng = np.random.default_rng(0)
    time, xy = np.sort(rng.uniform(0, 100, count)), rng.uniform(0, 100, (count, 2))
    size = rng.exponential(0.145, count).clip(max=0.99)  # b = 1, in units of three magnitudes.
    points = Points(time, xy, *np.zeros((2, count), dtype=np.int64))

    def log_kernel(lag, squared, size):
        return growth * size - (lag + 0.1).log() - 1.5 * (squared + 4).log()

    lag, squared = torch.tensor(time[:, None] - time), torch.tensor(cdist(xy, xy) ** 2)
    terms = log_kernel(lag.clamp(min=0), squared, torch.tensor(size)).exp()
    dense = (terms * (lag > 0)).sum(1)
    # As a background would, this keeps out errors that are slight beside the usual sum.
    floor = dense.median()
    fast = FarField(points, size, points, 100.0)(log_kernel)
    gain = ((fast + floor) / (dense + floor)).log().mean()
    assert gain < 0.01
    assert gain > -0.01 or not 0 <= growth <= 8
