from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from kymatio.scattering2d.frontend.numpy_frontend import ScatteringNumPy2D

from fedsim.data import Source
from fedsim.errors import InputError
from fedsim.experiments.launching.composing import compose
from fedsim.models.features.wavelets import deskew, scattering_features
from fedsim.models.inputs import Preparation

ROOT = Path(__file__).parents[2]
ALL = {"deskew": True, "components": 20, "norm": 30.0}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One cache, so that the whitening is fitted once."""
    return tmp_path_factory.mktemp("features")


def noise(*shape):
    return np.random.RandomState(0).rand(*shape).astype(np.float32)


def bar(slant, shift):
    y, x = torch.arange(28.0)[:, None] - 13.5, torch.arange(28.0) - 13.5
    return torch.exp(-((x - slant * y - shift) ** 2) / 4 - y**2 / 40)[None, None]


@pytest.mark.parametrize(("shape", "size"), [((3, 28, 28), 3969), ((2, 3, 32, 32), 15552)])
def test_defaults_are_group_normalised_scattering(tmp_path, shape, size):
    images = noise(*shape)
    options = yaml.safe_load((ROOT / "conf/model/scatter_linear.yaml").read_bytes())["features"]
    groups = ScatteringNumPy2D(J=2, shape=shape[-2:])(images).reshape(len(images), 27, -1)
    groups = groups - groups.mean(2, keepdims=True)
    expected = groups / np.sqrt(groups.var(2, keepdims=True) + 1e-5)
    ours = scattering_features(images, cache=tmp_path, **options)
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours, expected.reshape(-1, size), atol=2e-3)


@pytest.mark.parametrize("options", [{}, ALL])
def test_a_row_depends_on_its_own_image_alone(shared, options):
    images = noise(5, 12, 12)
    others = np.concatenate([images[:1], 100 * images[2:] - 7])
    first, second = (scattering_features(x, cache=shared, **options) for x in (images, others))
    np.testing.assert_allclose(first[0], second[0], atol=1e-3)


def test_whitened_features_are_the_same_on_every_machine(shared):
    # Saved weights rely on these numbers: if they must change, raise cache.FORMAT.
    expected = np.loadtxt(ROOT / "tests/samples/whitened_features_v1.csv", delimiter=",")
    ours = scattering_features(noise(2, 12, 12), cache=shared, **ALL)
    np.testing.assert_allclose(ours, expected, atol=0.05)
    np.testing.assert_allclose(np.linalg.norm(ours, axis=1), 30, rtol=1e-5)


def test_whitened_features_ignore_how_images_were_standardised(shared):
    images = noise(2, 12, 12)
    raw, standard = (scattering_features(x, cache=shared, **ALL) for x in (images, 3 * images - 1))
    np.testing.assert_allclose(raw, standard, atol=1e-3)


def test_channels_are_whitened_one_by_one(shared):
    images, options = noise(2, 3, 12, 12), {"deskew": True, "components": 5}
    colour = scattering_features(images, cache=shared, **options)
    green = scattering_features(images[:, 1], cache=shared, **options)
    assert colour.shape == (2, 15)
    np.testing.assert_allclose(colour[:, 5:10], green, atol=1e-4)


@pytest.mark.parametrize("options", [{}, ALL])
def test_blank_flat_and_extreme_images_give_finite_features(shared, options):
    images = np.zeros((4, 12, 12), np.float32)
    images[1], images[2, 5], images[3] = -0.4, 1, 1e11 * noise(12, 12)
    assert np.isfinite(scattering_features(images, cache=shared, **options)).all()


def test_no_images_give_no_rows(tmp_path):
    assert scattering_features(noise(0, 28, 28), cache=tmp_path, **ALL).shape == (0, 20)


@pytest.mark.parametrize(("slant", "shift"), [(0, 0), (0.5, 0), (-0.3, 2.5)])
def test_deskew_stands_a_bar_upright_in_the_middle(slant, shift):
    np.testing.assert_allclose(deskew(bar(slant, shift)), bar(0, 0), atol=0.04)


def test_the_cache_tells_content_shape_and_options_apart(tmp_path):
    images = noise(2, 8, 12)
    changed = images.copy()
    changed[-1, -1, -1] += 1
    for x in (images, np.asfortranarray(images), changed, images.reshape(2, 12, 8)):
        scattering_features(x, cache=tmp_path)
    scattering_features(images, cache=tmp_path, deskew=True)
    assert len(list(tmp_path.glob("*.npy"))) == 4


def test_progress_is_whole_lines_and_a_second_call_computes_nothing(tmp_path, capsys):
    images = noise(3, 8, 8)
    scaled = scattering_features(images, cache=tmp_path, norm=2)
    progress = capsys.readouterr().err
    assert "3/3" in progress
    assert "\r" not in progress
    plain = scattering_features(images, cache=tmp_path)
    assert capsys.readouterr().err == ""
    np.testing.assert_allclose(scaled, 2 * plain / np.linalg.norm(plain, axis=1)[:, None], 1e-5)
    np.testing.assert_array_equal(images, noise(3, 8, 8))
    assert np.linalg.norm(plain, axis=1).min() > 3


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (noise(2, 64), {}, "need images"),
        (np.full((1, 8, 8), "a"), {}, "need images"),
        (noise(2, 28, 28, 3), {}, "channels first"),
        (np.full((1, 8, 8), np.nan), {}, "finite"),
        (np.full((1, 8, 8), 1e30), {}, "finite"),
        (noise(1, 8, 8), {"deskw": True}, "Did you mean deskew"),
        (noise(1, 8, 8), {"deskew": "no"}, "true or false"),
        *[(noise(1, 8, 8), {"components": bad}, "1 to 300") for bad in (0, 301, 2.5, True)],
        *[(noise(1, 8, 8), {"norm": bad}, "norm must") for bad in (0, -1, np.nan, np.inf, "1")],
    ],
)
def test_refuses_bad_input_before_any_work(tmp_path, images, options, message):
    with pytest.raises(InputError, match=message):
        scattering_features(images, cache=tmp_path, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("count", "options"), [(5000, {}), (1, ALL)])
def test_refuses_what_does_not_fit_in_memory(tmp_path, monkeypatch, count, options):
    monkeypatch.setattr("fedsim.limits.available_memory", lambda: 10**6)
    with pytest.raises(InputError, match="GB of memory"):
        scattering_features(noise(count, 28, 28), cache=tmp_path, **options)


@pytest.mark.parametrize(("name", "epochs"), [("best", 10), ("one_report", 1)])
def test_presets_keep_their_budget_and_name_valid_options(name, epochs):
    preset = compose("train", [f"+experiment={name}"])
    assert (preset.epsilon, preset.epochs) == (10, epochs)
    Preparation(dict(preset.model), None, Source(), "classes")
    assert preset.model.features.components
