import numpy as np
import pytest
import shapely
from scipy import special

from bayes_stpp.ops.outlines import Outlines
from bayes_stpp.ops.polygon import mass_around
from bayes_stpp.ops.tiles import boundary_of
from tests.support import REGION


@pytest.mark.parametrize(
    ("scale", "tolerance"), [(0.002, 5e-4), (0.05, 4e-3), (0.7, 5e-4), (20, 1e-5)]
)
def test_gaussians_in_polygons_match_other_formulas(scale, tolerance):
    rng = np.random.default_rng(0)
    two = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.Point(4, 1).buffer(0.8)])
    outlines = Outlines(np.array([shapely.box(1, 0.5, 3, 2), REGION, two]))
    assert (scale < outlines.narrowest) == (scale == 0.002)
    corners = np.array([[1, 0.5], [3, 1], [3.5, 2.5], [4.75, 2.25], [2, 2], [4.8, 1]])
    for centre in np.vstack([corners, corners + rng.normal(0, scale, corners.shape)]):
        found = outlines.gaussians(centre[None], np.array([2.0]), scale) / 2
        box = np.diff(special.ndtr((np.array([[1, 0.5], [3, 2]]) - centre) / scale), axis=0).prod()
        others = [mass_around(*boundary_of(shape).tree, *centre, scale) for shape in (REGION, two)]
        np.testing.assert_allclose(found, [box, *others], atol=tolerance)
