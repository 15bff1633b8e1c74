import numpy as np
import pytest
import torch

from fedsim.models.features import whitening


@pytest.fixture
def pairs(monkeypatch):
    """Feature 0 tells the pairs apart. Feature 1 varies more, but within pairs."""
    monkeypatch.setattr(whitening, "MAX_COMPONENTS", 6)
    random = torch.Generator().manual_seed(0)
    features = torch.randn(2000, 80, generator=random) / torch.arange(1, 81)
    features[:, 0] = features[::2, 0].repeat_interleave(2)
    features[:, 1] *= 6
    return features + 5


def test_centres_decorrelates_and_prefers_what_pairs_share(pairs):
    affine = whitening.fit_whitening(pairs)
    scores = (pairs @ affine[:-1] + affine[-1]).numpy()
    np.testing.assert_allclose(scores.mean(0), 0, atol=1e-4)
    np.testing.assert_allclose(np.corrcoef(scores.T), np.eye(6), atol=1e-4)
    assert abs(np.corrcoef(scores[:, 0], pairs[:, 0].numpy())[0, 1]) > 0.99


def test_does_not_depend_on_the_signs_of_eigenvectors(pairs, monkeypatch):
    expected, eigh = whitening.fit_whitening(pairs), torch.linalg.eigh

    def flipped(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * (-1) ** torch.arange(len(values))

    monkeypatch.setattr(torch.linalg, "eigh", flipped)
    np.testing.assert_allclose(whitening.fit_whitening(pairs), expected, atol=1e-4)


def test_strokes_come_in_similar_pairs(monkeypatch):
    monkeypatch.setattr(whitening, "STROKES", 100)
    images = whitening.draw_strokes(28, 20)
    assert images.shape == (200, 28, 20)
    assert (images.amin((1, 2)) == 0).all()
    assert (images.amax((1, 2)) > 0.8).all()
    same, other = images[::2] - images[1::2], images[2::2] - images[1:-1:2]
    assert 0 < same.square().mean() < 0.7 * other.square().mean()
