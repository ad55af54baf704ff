import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from bayes_stpp.ops.decayed import DecayedSums


@given(st.integers(0, 999), st.integers(0, 30), st.integers(1, 3), st.sampled_from([1, 3]))
def test_sums_and_gradients_match_a_dense_array(seed, count, sequences, columns):
    rng = np.random.default_rng(seed)
    sequence, time = rng.integers(sequences, size=count), rng.integers(0, 40, count) / 2
    order = np.lexsort((time, sequence))
    sequence, time = sequence[order], time[order]
    # Halves make ties, and late queries at fast rates leave some history forgotten.
    at, own = rng.integers(24, 44, 8) / 2, rng.integers(sequences, size=8)
    cutoff, row = at - rng.integers(0, 3, 8), rng.integers(5, size=count)
    weight = torch.tensor(rng.normal(size=(5, columns)), requires_grad=True)
    rate = torch.tensor(rng.uniform(1, 2, 3) * rng.choice([0.1, 4]), requires_grad=True)
    seen = torch.tensor((time < cutoff[:, None]) & (sequence == own[:, None]))
    lag = torch.tensor(at[:, None] - time).clamp(min=0)
    dense = (seen[..., None] * weight[row] * torch.exp(-lag[..., None] * rate)).sum(1)
    fast = DecayedSums(time, sequence, at, own, cutoff)(weight, rate, row)
    pull = torch.tensor(rng.normal(size=(8, 3)))
    slopes = (torch.autograd.grad(sums, [weight, rate], pull) for sums in (fast, dense))
    for found, expected in [(fast, dense), *zip(*slopes, strict=True)]:
        torch.testing.assert_close(found, expected, atol=1e-8, rtol=1e-9)
