import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kymatio.scattering2d.frontend.numpy_frontend import ScatteringNumPy2D

from fedsim.errors import InputError
from fedsim.models.features.scattering import Scattering, output_shape


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "shape", [(19, 1, 28, 28), (5, 3, 32, 32), (2, 2, 9, 14), (1, 1, 8, 8), (1, 1, 43, 21)]
)
def test_matches_kymatio(shape):
    images = noise(*shape)
    ours = Scattering(*shape[2:])(images).numpy()
    theirs = ScatteringNumPy2D(J=2, shape=shape[2:], L=8)(images.numpy())
    assert theirs.shape[2] == 81
    assert ours.shape[1:] == output_shape(*shape[1:]) == (81 * shape[1], *theirs.shape[3:])
    # Kymatio scales each of a path's filters with π rounded to 3.1415, which is 3e-5 too small.
    np.testing.assert_allclose(ours, theirs.reshape(ours.shape), rtol=1.5e-4, atol=1e-6)


@given(st.integers(8, 24), st.integers(8, 24), st.floats(-3, 3))
def test_a_constant_reaches_only_the_average(height, width, level):
    images = noise(1, 1, height, width)
    plain, raised = Scattering(height, width)(torch.cat([images, images + level]))
    np.testing.assert_allclose(raised[0] - plain[0], level, atol=1e-4)
    np.testing.assert_allclose(raised[1:], plain[1:], atol=1e-4)


@pytest.mark.parametrize("size", [(7, 28), (28, 3), (257, 28)])
def test_refuses_sizes_out_of_range(size):
    with pytest.raises(InputError, match="8 to 256 pixels"):
        Scattering(*size)
