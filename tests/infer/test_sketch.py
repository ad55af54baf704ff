import numpy as np
import pytest

from bayes_stpp.infer.laplace.subspace import Spectrum


def test_a_sketch_with_few_rows_gives_the_right_variance_once_debiased():
    information, rows = np.geomspace(0.1, 1000, 150), 200
    root = np.random.default_rng(0).normal(size=(rows, 150)) * np.sqrt(information / rows)
    exact = (information / (1 + information)).sum()

    def variance(spectrum):
        """That of the log rate, summed over the events."""
        return information @ np.diag(spectrum.power(np.eye(150), 1, -1))

    assert variance(Spectrum.of(root)) > 1.5 * exact
    assert variance(Spectrum.of(root).debiased(rows)) == pytest.approx(exact, rel=0.1)
