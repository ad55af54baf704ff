from functools import partial

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayes_stpp.data.region import Region
from bayes_stpp.models.hawkes.decay_likelihood import DecayLikelihood
from bayes_stpp.models.hawkes.excitation import DecaySum, NearSum
from bayes_stpp.ops import pairs
from bayes_stpp.ops.adjoint import by_hand
from bayes_stpp.ops.arrays import choose, search_within, tensor
from bayes_stpp.ops.gamma import draw_gamma_below, log_gamma_cdf, log_marginal
from bayes_stpp.ops.lattice import Lattice
from bayes_stpp.ops.pairs import NearPairs, Points
from bayes_stpp.ops.polygon import MassTable, holds
from bayes_stpp.ops.scan import linear_scan
from tests.support import FALSE_ALARM

seeds = st.integers(0, 10**6)


def random_points(rng, count):
    """Times on a coarse grid, so that many tie."""
    sequence, time = rng.integers(3, size=count), rng.integers(30, size=count) / 3
    order = np.lexsort((time, sequence))
    return Points(
        time[order], rng.uniform(-3, 3, (count, 2)), rng.integers(2, size=count), sequence[order]
    )


def dense_sum(events, queries, weight, scales):
    lag = tensor(queries.time[:, None] - events.time)
    exponent = lag.abs() / scales[0]
    if len(scales) == 2:
        exponent = exponent + tensor(((queries.xy[:, None] - events.xy) ** 2).sum(-1)) / (
            2 * scales[1] ** 2
        )
    acts = (lag > 0) & torch.from_numpy(queries.sequence[:, None] == events.sequence)
    return (acts * torch.exp(-exponent) * weight[events.kind][:, queries.kind].T).sum(1)


@pytest.mark.parametrize("kind", [DecaySum, NearSum])
@given(seeds, st.integers(0, 60))
def test_kernel_sums_and_gradients_match_dense_arrays(kind, seed, count):
    rng = np.random.default_rng(seed)
    events, queries = random_points(rng, count), random_points(rng, 25)
    queries = Points(*(column[::-1].copy() for column in queries))
    kernel, pull = kind(events, queries), tensor(rng.normal(size=25))
    for turn in range(4):  # The list of pairs must follow the scales up and down.
        weight = tensor(rng.random((2, 2))).requires_grad_()
        scales = tensor(np.exp(rng.uniform(-2, 1.5, 1 + (kind is NearSum)))).requires_grad_()
        if kind is NearSum and turn % 2:
            kernel.pairs.cover(*scales.tolist())
        fast, slow = kernel(weight, scales), dense_sum(events, queries, weight, scales)
        torch.testing.assert_close(fast, slow, atol=1e-5, rtol=1e-9)
        found, expected = (
            torch.autograd.grad(value @ pull, [weight, scales]) for value in (fast, slow)
        )
        torch.testing.assert_close(found, expected, atol=2e-4, rtol=1e-9)


def test_near_sums_do_not_depend_on_earlier_scales():
    events = random_points(np.random.default_rng(0), 200)
    fresh, used, weight = (
        NearSum(events, events),
        NearSum(events, events),
        torch.ones(2, 2).double(),
    )
    used.pairs.cover(0.9, 0.6)
    assert torch.equal(fresh(weight, tensor([0.5, 0.3])), used(weight, tensor([0.5, 0.3])))
    assert len(used.pairs.parents) > len(fresh.pairs.parents) == 0


def test_pairs_are_listed_for_steady_scales_but_not_for_a_stray_draw():
    events = random_points(np.random.default_rng(0), 900)
    kernel, weight = NearSum(events, events), torch.ones(2, 2).double()
    for _ in range(20):
        kernel(weight, tensor([0.5, 0.1]))
    listed = kernel.pairs.parents
    kernel(weight, tensor([50.0, 5.0]))
    assert len(listed) > 0
    assert kernel.pairs.parents is listed


def test_too_many_pairs_lower_the_cut_and_not_the_memory(monkeypatch):
    monkeypatch.setattr(pairs, "PAIR_LIMITS", (100, 100))
    events = random_points(np.random.default_rng(0), 200)
    near = NearPairs(events, events)
    assert near.cover(5.0, 3.0) < pairs.CUT / 2
    assert 0 < len(near.parents) <= 100


def test_scan_matches_a_loop_and_has_gradients():
    rng = np.random.default_rng(0)
    decay, gain = (
        tensor(rng.random(9)).requires_grad_(),
        tensor(rng.random((9, 2))).requires_grad_(),
    )
    state, expected = 0, []
    for step in range(9):
        expected.append(state := decay[step] * state + gain[step])
    torch.testing.assert_close(linear_scan(decay, gain), torch.stack(expected))
    assert torch.autograd.gradcheck(linear_scan, (decay, gain))


def box_mass(box, centres, scale):
    low, high = (
        special.ndtr((np.array(corner) - centres) / scale) for corner in (box[:2], box[2:])
    )
    return (high - low).prod(axis=1)


OUTER, HOLE, ISLAND = (0, 0, 7, 4), (2, 1, 3, 3), (9, 0, 9.5, 1)
ANGLE = 0.6
TURN = np.array([[np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]])
SHAPE = (shapely.box(*OUTER) - shapely.box(*HOLE)) | shapely.box(*ISLAND)
TURNED = Region.from_outline(shapely.transform(SHAPE, lambda xy: xy @ TURN), "km")


@given(seeds, st.floats(-6, 4))
def test_gaussian_mass_matches_error_functions(seed, log_scale):
    scale, rng = np.exp(log_scale), np.random.default_rng(seed)
    on_edges = [[0, 0], [3, 0], [2, 2], [7, 4]]
    centres = np.vstack([rng.uniform(-1, 10, (300, 2)) * [1, 0.5], on_edges])
    exact = (
        box_mass(OUTER, centres, scale)
        - box_mass(HOLE, centres, scale)
        + box_mass(ISLAND, centres, scale)
    )
    np.testing.assert_allclose(
        TURNED.boundary.gaussian_mass(centres @ TURN, scale), exact, atol=3e-4
    )
    np.testing.assert_allclose(
        MassTable(TURNED.boundary, centres @ TURN)(tensor(scale)), exact, atol=4e-4
    )


@pytest.mark.parametrize("scale", [0.01, 0.05, 0.5, 3])
def test_gaussian_mass_in_a_disc_of_many_vertices(scale):
    disc = Region.from_outline(shapely.Point(0, 0).buffer(3, quad_segs=2000), "km")
    radii = np.linspace(0, 3.1, 400)
    exact = stats.ncx2.cdf(9 / scale**2, 2, radii**2 / scale**2)
    found = disc.boundary.gaussian_mass(radii[:, None] * TURN[0], scale)
    # The outline itself is simplified by a tenth of a metre, which the narrowest kernel feels.
    np.testing.assert_allclose(found, exact, atol=3e-4 + 5e-5 / scale)


def test_quick_containment_matches_shapely():
    points = np.random.default_rng(0).uniform(-5, 12, (50_000, 2))
    np.testing.assert_array_equal(
        TURNED.contains_km(points), shapely.intersects_xy(TURNED.shape, *points.T)
    )


def test_compiled_containment_matches_shapely_on_a_ragged_outline_with_a_hole():
    rng = np.random.default_rng(0)
    angle, radius = np.linspace(0, 2 * np.pi, 300, endpoint=False), rng.uniform(2, 4, 300)
    star = shapely.Polygon(np.column_stack([np.cos(angle), np.sin(angle)]) * radius[:, None])
    region = Region.from_outline((star - shapely.box(0, 0, 1, 1)) | shapely.box(4, 4, 5, 5), "km")
    points = rng.uniform(-6, 6, (5000, 2))
    inside = [holds(region.boundary.outline, x, y) for x, y in points]
    np.testing.assert_array_equal(inside, shapely.intersects_xy(region.shape, *points.T))


@given(seeds, st.sampled_from([50, 20_000]))  # With many, whole columns of nodes are occupied.
def test_lattice_density_matches_a_direct_sum(seed, count):
    rng = np.random.default_rng(seed)
    lattice, queries = Lattice(rng.normal(size=(count, 2)), 0.3), rng.normal(size=(20, 2))
    weights = rng.random(len(lattice.centres))
    direct = stats.norm.pdf(queries[:, None], lattice.centres, 0.3).prod(axis=-1) @ weights
    np.testing.assert_allclose(lattice.density(weights, queries), direct, atol=1e-5)


def test_log_gamma_cdf_matches_scipy():
    shape = np.array([0.3, 2, 50, 50, 4000, 4000, 3])
    limit = np.array([0.1, 5, 30, 70, 3900, 4200, 500])
    expected = np.log(special.gammainc(shape, limit))
    np.testing.assert_allclose(log_gamma_cdf(shape, limit)[0], expected, atol=1e-10)
    assert np.isfinite(log_gamma_cdf(np.array([5000.0]), np.array([100.0]))).all()


@pytest.mark.parametrize("ceiling", [0.7, 1.5, np.inf])
def test_the_gamma_marginal_has_the_right_gradients(ceiling):
    gamma = tensor([[0.3, 0.5], [2, 2], [50, 40], [400, 410]]).requires_grad_()
    inputs = gamma, tensor([0.2, 3, 9, 50]).requires_grad_(), tensor(ceiling)
    inputs[2].requires_grad_(ceiling < np.inf)
    marginal = partial(by_hand, partial(log_marginal, np.array([0.0, 4, 7, 60])))
    assert torch.autograd.gradcheck(marginal, inputs, eps=1e-5)


@given(seeds, st.integers(0, 60), st.sampled_from([1, 2]), st.booleans())
def test_the_one_pass_likelihood_matches_dense_arrays(seed, count, kinds, alone):
    rng = np.random.default_rng(seed)
    events, probes = random_points(rng, count), random_points(rng, 9)
    events = events._replace(kind=events.kind % kinds)
    if alone:  # Then a long history is cut short.
        events, probes = (
            p._replace(time=np.sort(p.time), sequence=0 * p.sequence) for p in (events, probes)
        )
    scored, slot = events.time >= probes.time.min(), rng.integers(3, size=count)
    rate, course, weight, scale = inputs = [
        tensor(np.exp(rng.normal(-1, 2, shape))).requires_grad_()
        for shape in (kinds, 3, (kinds, kinds), ())
    ]
    fast = DecayLikelihood(events, scored, slot, probes.time, probes.sequence)(*inputs)
    rates = rate[events.kind] * course[slot] + dense_sum(events, events, weight, [scale])
    left = [
        dense_sum(events, probes._replace(kind=np.full(9, kind)), torch.eye(kinds), [scale])
        for kind in range(kinds)
    ]
    slow, pull = (rates[scored].log().sum(), torch.stack(left, 1)), tensor(rng.random((9, kinds)))
    torch.testing.assert_close(fast, slow)
    torch.testing.assert_close(
        *(torch.autograd.grad(a + (b * pull).sum(), inputs) for a, b in (fast, slow))
    )


def test_gamma_draws_below_a_ceiling():
    ones, gamma = np.ones(5000), stats.gamma(4, scale=1 / 3)
    draws = draw_gamma_below(4 * ones, 3 * ones, 1.2 * ones, np.random.default_rng(0))
    assert stats.kstest(gamma.cdf(draws) / gamma.cdf(1.2), "uniform").pvalue > FALSE_ALARM


def test_choose_follows_each_rows_weights():
    weights, rows = np.array([[1.0, 0, 3], [0, 2, 2]]), np.arange(8000) % 2
    counts = np.bincount(3 * rows + choose(weights, rows, np.random.default_rng(0)), minlength=6)
    assert counts[1] == counts[3] == 0
    assert stats.chisquare(counts[[0, 2, 4, 5]], [1000, 3000, 2000, 2000]).pvalue > FALSE_ALARM


def test_search_within_is_strict():
    found = search_within(
        np.array([0, 0, 2]),
        np.array([1.0, 2, 0]),
        np.array([0, 1, 2]),
        np.array([2.0, -np.inf, np.inf]),
    )
    assert found.tolist() == [1, 2, 3]
