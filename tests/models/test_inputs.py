import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

import fedsim
from fedsim.data import Dataset, Source
from fedsim.errors import InputError
from fedsim.models import recipe
from fedsim.models.features import scattering_features
from fedsim.models.inputs import Preparation

ROOT = Path(__file__).parents[2]
HEAD = yaml.safe_load((ROOT / "conf/experiment/head.yaml").read_bytes())
FEATURES = HEAD["model"]["features"]


def planned(encoder=None, name="linear", targets="classes", **features):
    return Preparation({"name": name, "features": features}, encoder, Source(), targets)


def clumps(train, test, width=12, seed=0):
    random = np.random.default_rng(seed)
    y = np.arange(train + test) % 3
    x = 5 + (4 * np.eye(3, width)[y] + random.standard_normal((len(y), width))).astype("f4")
    return Dataset("npz", x[:train], y[:train], x[train:], y[train:])


def fitted(dataset, **features):
    preparation = planned(**{**FEATURES, **features})
    return preparation, preparation.fit(preparation.apply(dataset))


def test_scatter_linear_is_the_scattering_encoder(tmp_path):
    x = np.random.default_rng(0).random((3, 1, 8, 8), np.float32)
    dataset = Dataset("npz", x, np.arange(3), x[:0], np.arange(0))
    expected = scattering_features(x, cache=tmp_path, deskew=True, norm=30)
    for arguments in [(None, "scatter_linear"), ("scattering", "linear")]:
        preparation = planned(*arguments, deskew=True, components=None, norm=30)
        found = preparation.fit(preparation.apply(dataset))
        np.testing.assert_array_equal(found.x_train, expected)
        assert (found.schema.shape, found.x_test.shape) == ([324], (0, 324))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e38])
def test_one_users_values_raise_nothing_and_move_no_other(value):
    x = np.random.default_rng(0).random((23, 8, 8), np.float32)
    clean = Dataset("npz", x[:3], np.arange(3), x[3:], np.arange(20))
    odd = replace(clean, x_train=x[:3].copy())
    odd.x_train[0] = value
    for encoder in (None, "scattering"):
        preparation = planned(encoder, **FEATURES)
        first, second = (preparation.fit(preparation.apply(d)).x_train for d in (clean, odd))
        np.testing.assert_array_equal(first[1:], second[1:])


def test_counts_become_floats_for_built_in_models_alone():
    x = np.arange(6).reshape(3, 2)
    dataset = Dataset("npz", x, np.arange(3), x, np.arange(3))
    assert planned().apply(dataset).x_train.dtype == np.float32
    assert Preparation({"_target_": "own.Net"}, None, Source(), "classes").apply(dataset) is dataset


def test_rescaling_leaves_the_callers_array_alone():
    dataset = clumps(5, 5)
    found = planned(norm=2).fit(dataset)
    np.testing.assert_allclose(np.linalg.norm(found.x_train, axis=1), 2, rtol=1e-6)
    np.testing.assert_array_equal(dataset.x_train, clumps(5, 5).x_train)


def test_fitting_uses_only_test_inputs_that_are_then_not_scored():
    dataset = replace(clumps(30, 80), y_test=np.arange(80))
    preparation, found = fitted(dataset)
    assert len(found.y_test) == len(found.x_test) == 40
    assert "40 of the 80" in preparation.notes["public_data"]
    other = clumps(7, 80, seed=1)
    public = np.setdiff1d(np.arange(80), found.y_test)
    other.x_test[public] = dataset.x_test[public]
    for name, value in fitted(other)[0].state()[1].items():
        assert torch.equal(value, preparation.state()[1][name])


@pytest.mark.parametrize("width", [6, 90], ids=["tall", "wide"])
def test_full_whitening_gives_the_public_rows_unit_covariance(width):
    dataset = replace(clumps(0, 80, width), y_test=np.arange(80))
    preparation, found = fitted(dataset, pca=5, whiten=1, clusters=0, norm=None)
    public = np.delete(dataset.x_test, found.y_test, axis=0)
    white = preparation.transform(dataset.schema, public)
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(5), atol=1e-4)


def test_a_node_that_rounds_otherwise_gets_the_same_features():
    dataset = clumps(50, 800)
    noise = np.random.default_rng(1).normal(0, 1e-6, dataset.x_test.shape).astype("f4")
    other = replace(dataset, x_test=dataset.x_test + noise)
    np.testing.assert_allclose(fitted(dataset)[1].x_train, fitted(other)[1].x_train, atol=1e-3)


def test_equal_components_and_repeated_rows_get_one_basis():
    dataset = replace(clumps(0, 160, 4), y_test=np.arange(160))
    public = np.setdiff1d(np.arange(160), fitted(dataset)[1].y_test)
    found = []
    for order in ([0, 1, 2, 3], [3, 1, 0, 2]):
        dataset.x_test[public] = np.tile(np.eye(4)[order], (20, 1))
        found.append(fitted(dataset)[0].state()[1])
    torch.testing.assert_close(found[0]["axes"], found[1]["axes"])
    assert len(found[0]["landmarks"]) == 4


def test_cluster_features_draw_a_class_together():
    def similarity(clusters):
        found = fitted(clumps(300, 600), clusters=clusters, norm=1)[1]
        return np.linalg.norm(found.x_train[found.y_train == 0].mean(axis=0))

    assert similarity(0) < 0.75 < 0.9 < similarity(1)


def test_a_restored_preparation_gives_the_training_features():
    dataset = clumps(9, 40)
    preparation, found = fitted(dataset)
    state, tensors = preparation.state()
    restored = Preparation.restore(json.loads(json.dumps(state)), tensors)
    np.testing.assert_array_equal(
        restored.transform(dataset.schema, dataset.x_train), found.x_train
    )
    with pytest.raises(InputError, match="whitening is missing"):
        Preparation.restore(state, {})
    with pytest.raises(InputError, match="Upgrade"):
        Preparation.restore({**state, "format": 2}, tensors)


def test_the_stored_format_gives_the_same_features():
    sample = json.loads((ROOT / "tests/samples/preparation_v1.json").read_bytes())
    tensors = {name: torch.tensor(value) for name, value in sample["tensors"].items()}
    restored, x = Preparation.restore(sample["state"], tensors), np.array(sample["x"], "f4")
    found = restored.transform(clumps(1, 1, x.shape[1]).schema, x)
    np.testing.assert_allclose(found, sample["features"], atol=1e-4)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: planned("owner/model", "scatter_linear"), "Use model=linear"),
        (lambda: planned("scattering", targets="tokens"), "next_token"),
        (lambda: planned("scattering", deskwe=True), "Did you mean deskew"),
        (lambda: planned(deskew=True), "Unknown feature option"),
        (lambda: planned(pca=0), "model.features.pca"),
        (lambda: planned(clusters=2), "model.features.clusters"),
        (lambda: planned("./no/such/folder"), "is not a folder"),
        (lambda: fitted(clumps(5, 3)), "only 3"),
        (lambda: fitted(replace(clumps(5, 20), x_test=np.ones((20, 12), "f4"))), "all alike"),
        (lambda: planned("scattering").apply(clumps(2, 2)), "need images"),
    ],
)
def test_refusals(work, message):
    with pytest.raises(InputError, match=message):
        work()


def test_the_recipe_is_made_for_the_presets_norm_and_clip():
    assert (FEATURES["norm"], HEAD["clip"]) == (recipe.NORM, recipe.CLIP)
    assert "epsilon" not in HEAD


@given(st.integers(1, 10**8), st.floats(0, 1e9), st.integers(1, 100), st.integers(1, 10**6))
def test_more_noise_gets_smaller_steps(users, noise, epochs, dim):
    sizes = {"users": users, "dim": dim, "epochs": epochs}
    quiet, loud = (recipe.head_settings(noise=each, **sizes) for each in (noise, 2 * noise + 1))
    assert 1 <= quiet["cohort"] <= users
    assert 0 < loud["lr"] < quiet["lr"] < np.inf


def test_the_recipe_learns_classes_and_numbers():
    d = clumps(4000, 800)
    keys = {"experiment": "head", "epsilon": 4, "progress": False}
    run = fedsim.train(train=(d.x_train, d.y_train), test=(d.x_test, d.y_test), **keys)
    assert run.summary["accuracy"] > 0.95
    assert "400 of the 800" in json.dumps(run.summary)
    train, test = ((x, 10 * x[:, 0] - 7 * x[:, 1]) for x in (d.x_train, d.x_test))
    assert fedsim.train(train=train, test=test, task="regression", **keys).summary["r2"] > 0.8


@pytest.mark.parametrize("encoder", [None, "scattering"])
def test_no_bit_of_the_features_depends_on_how_many_examples_come_first(encoder):
    if encoder and torch.__version__ < "2.7":
        pytest.xfail("this torch's matrix products round by an image's place in its batch")
    dataset = clumps(260, 80, 64)
    shaped = {key: getattr(dataset, key).reshape(-1, 1, 8, 8) for key in ("x_train", "x_test")}
    dataset, preparation = replace(dataset, **shaped), planned(encoder, **FEATURES)
    last = preparation.fit(preparation.apply(dataset)).x_train[-1]
    for count in (1, 2, 7, 257):
        found = preparation.transform(dataset.schema, dataset.x_train[-count:])
        np.testing.assert_array_equal(found[-1], last)
