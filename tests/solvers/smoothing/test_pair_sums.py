import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cqreg._solvers.smoothing.neighbours import PairKernel

SHAPES = {
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2,
    "fourth-order": lambda u: 105 / 64 * (1 - u**2) ** 2 * (1 - 3 * u**2),
}


def double_loop(controls, widths, name, values, derivative):
    sums = np.zeros(values.shape)
    for i, here in enumerate(controls.T):
        for j, there in enumerate(controls.T):
            gaps = (here - there) / widths
            if np.abs(gaps).max() >= 1:
                continue
            factors = SHAPES[name](gaps) / widths
            if derivative is not None:  # A complex step is exact for polynomials.
                slope = SHAPES[name](gaps[derivative] + 1e-20j).imag / 1e-20
                factors[derivative] = slope / widths[derivative] ** 2
            sums[:, i] += factors.prod() * values[:, j]
    return sums


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("derivative", [None, 0])
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    dimension=st.integers(1, 3),
    width=st.floats(0.01, 10),
    digits=st.sampled_from([0, 1, 12]),
    offset=st.sampled_from([0, 1000]),
)
def test_fast_sums_equal_a_double_loop(name, derivative, seed, dimension, width, digits, offset):
    random = np.random.default_rng(seed)
    controls = offset + random.standard_t(2, (dimension, 50)).round(digits)
    widths, values = width * random.uniform(1, 2, dimension), random.normal(size=(2, 50))
    expected = double_loop(controls, widths, name, values, derivative)
    found = PairKernel(controls, widths, name).sums(values, derivative)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-8 / widths.prod())
