import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.models import catalogue

IMAGES = Schema("images", [3, 20, 17], 4)
NEXT = Schema("text", [6], 11, tokens=11)
BAGS = Schema("npz", [6], 3, labels=["a", "b", "c"], tokens=11)
PORTABLE = [name for name, entry in catalogue.MODELS.items() if not entry.count]
FOR_TOKENS = ["linear", "mlp", "transformer"]


def randomised(name, schema):
    torch.manual_seed(0)
    model = catalogue.build({"name": name, "_target_": None}, schema)
    for value in model.parameters():
        torch.nn.init.normal_(value, std=0.3)
    return model


@pytest.mark.parametrize(
    ("name", "schema", "shape"),
    [(name, IMAGES, (4,)) for name in PORTABLE]
    + [(name, *case) for name in FOR_TOKENS for case in [(NEXT, (6, 11)), (BAGS, (3,))]],
)
def test_a_model_sizes_itself_and_can_be_traced(name, schema, shape):
    model = randomised(name, schema)
    x = torch.randint(11, (3, 6)) if schema.tokens else torch.rand(3, *schema.shape)
    scores = model(x)
    assert scores.shape == (3, *shape)
    assert catalogue.parameters({"name": name}, schema) == sum(map(torch.numel, model.parameters()))
    torch.testing.assert_close(torch.fx.symbolic_trace(model)(x), scores)
    torch.testing.assert_close(model(x[1:2]), scores[1:2], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", FOR_TOKENS)
def test_no_place_sees_a_later_one(name):
    scores = randomised(name, NEXT)(torch.tensor([[1, 2, 3, 4, 5, 6], [1, 2, 3, 9, 9, 9]]))
    torch.testing.assert_close(scores[0, :3], scores[1, :3])
    assert not torch.allclose(scores[0, 3], scores[1, 3])


@given(st.lists(st.integers(1, 70), min_size=2, max_size=2), st.sampled_from([[], [1], [4]]))
def test_cnn_takes_any_image(sides, channels):
    model = catalogue.build({"name": "cnn", "width": 2}, Schema("", channels + sides, 3))
    assert model(torch.zeros(2, *channels, *sides)).shape == (2, 3)


def test_counting_allocates_and_draws_nothing():
    before = torch.get_rng_state()
    assert catalogue.parameters({"name": "mlp", "hidden": [10**6] * 2}, IMAGES) > 10**12
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("node", "schema", "message"),
    [
        ({"name": "mpl"}, IMAGES, "Did you mean mlp"),
        ({"name": "linear", "hidden": 3}, IMAGES, "does not take"),
        ({"name": "mlp", "hidden": [10**5] * 2}, IMAGES, "the limit is"),
        ({"name": "mlp", "hidden": [1] * 1001}, IMAGES, "at most 1000"),
        ({"name": "transformer", "heads": 5}, NEXT, "multiple of model.heads"),
        ({"name": "cnn"}, NEXT, "model=transformer"),
        ({"name": "cnn"}, Schema("table", [5], 2), "model=mlp"),
        ({"kind": "hf", "name": None}, NEXT, "model.name must name"),
    ],
)
def test_refusals(node, schema, message):
    with pytest.raises(InputError, match=message):
        catalogue.build(node, schema)


def test_a_server_may_choose_only_what_reads_no_file():
    assert catalogue.server_may_choose({"name": "linear"}, "scattering")
    assert not catalogue.server_may_choose({"name": "linear"}, "owner/model")
    assert not catalogue.server_may_choose({"kind": "hf", "name": "linear"})
    assert not catalogue.server_may_choose({"name": "hf"})
    assert not catalogue.server_may_choose({"name": "linear", "_target_": "os.getcwd"})
