"""The clipped sum from factors: where terms cancel, where users fail, and for Hugging Face."""

import copy
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import fedsim
from fedsim.clients import LocalTrainer, LocalTraining
from fedsim.clients.gradients import sums
from fedsim.data.schema import Schema
from fedsim.data.text.padding import PADDING, SEGMENT
from fedsim.mechanisms.factors import Factors, Updates
from fedsim.models.hf import Scores
from fedsim.models.networks import mlp
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Classification


def summed(trainer, clip=1.0, users=None, **options):
    users = np.arange(trainer.users) if users is None else np.array(users, int)
    return trainer.clipped_sum(users, PrivateRandomness.seeded(users, 0), clip, **options)


def slowly(trainer, clip=1.0):
    users = np.arange(trainer.users)
    rows = trainer.updates(users, PrivateRandomness.seeded(users, 0)).astype(float)
    norms = np.linalg.norm(rows, axis=1)
    return 1 / np.maximum(clip, norms) @ rows, norms


def total_of(terms, shape, clip):
    total, users = np.zeros(np.prod(shape)), np.arange(len(terms[0].right))
    for _, batch in sums.measured((shape,), [terms], users):
        sums.add_clipped(total, batch, clip)
    return total


@settings(max_examples=60)
@given(
    st.integers(0, 15),
    st.integers(0, 9),
    st.sampled_from(["linear", "narrow", "embedding", "tied"]),
    st.integers(0, 99),
)
def test_a_user_whose_terms_cancel_moves_the_sum_by_at_most_the_clip(size, digits, kind, seed):
    draws, shape = np.random.default_rng(seed), (3 if kind == "narrow" else 20, 30)
    left, right = (draws.standard_normal((9, 2, side), np.float32) for side in shape)
    tokens = draws.integers(0, shape[0], (9, 2))
    right[0] *= 10.0**size
    right[0, 1] = -right[0, 0] * (1 + 10.0**-digits * draws.standard_normal(30))
    left[0, 1], tokens[0, 1] = left[0, 0], tokens[0, 0]
    terms = [Factors(tokens if kind == "embedding" else left, right)]
    if kind == "tied":
        left[0] = np.eye(20)[tokens[0]]
        halves = [(tokens[:, :1], right[:, :1]), (left[:, 1:], right[:, 1:])]
        terms = [Factors(*map(np.ascontiguousarray, half)) for half in halves]
    others = total_of([term[1:] for term in terms], shape, 1e-3)
    assert np.linalg.norm(total_of(terms, shape, 1e-3) - others) <= 1 + 1e-7
    # The same in a wider type, where the difference of two float32 is exact.
    exact = np.linalg.norm(right[0, 0].astype(float) + right[0, 1])
    exact *= np.linalg.norm(left[0, 0].astype(float)) if kind in ("linear", "narrow") else 1
    for _, batch in sums.measured((shape,), [[term[:1] for term in terms]], np.arange(1)):
        if isinstance(batch, Updates):
            assert exact * (1 - 1e-14) <= batch.norms[0] <= exact * (1 + 1e-6)


def test_examples_that_cancel_in_a_real_model():
    """Two copies of a huge input with opposite labels, and a model that is undecided."""
    model = nn.Linear(40, 2)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    x = np.random.default_rng(0).standard_normal((8, 40), np.float32)
    x[0] *= 1e9
    x[1] = np.nextafter(x[0], np.float32(np.inf))
    trainer = LocalTrainer(model, x, np.arange(8) % 2, users=np.arange(8) // 2)
    (total, norms), (others, _) = summed(trainer), summed(trainer, users=[1, 2, 3])
    assert norms[0] == pytest.approx(np.linalg.norm(x[1] - x[0]) / 8**0.5)
    assert np.linalg.norm(total - others) == pytest.approx(1, abs=1e-7)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(50, 40), nn.Linear(40, 20)

    def forward(self, x):
        return self.head(self.table(x[:, :4].long()).mean(dim=1) * x[:, 4:])


@pytest.mark.parametrize("each", [1, 2])
@pytest.mark.parametrize("kind", ["factors", "steps", "loop"])
def test_a_user_who_fails_adds_nothing_and_harms_nobody(each, kind):
    torch.manual_seed(0)
    x, y = np.random.default_rng(0).uniform(0, 9, (9 * each, 5)), np.arange(9 * each) % 3
    model, local = Bag(), LocalTraining(steps=2 if kind == "steps" else 1)
    if kind == "loop":
        model.head.weight.register_hook(lambda slope: slope)
    options = {"users": np.arange(len(x)) // each, "local": local}
    trainer = LocalTrainer(copy.deepcopy(model), x, y, **options)
    wanted, before = summed(trainer, users=[0, 2, 4, 6, 8])
    x[1 * each, 4], x[3 * each, 4], x[5 * each, 0], y[7 * each] = np.nan, np.inf, 50, 20
    trainer = LocalTrainer(model, x, y, **options)
    total, norms = summed(trainer)
    np.testing.assert_allclose(total, wanted, 1e-4, 1e-6)
    np.testing.assert_allclose(norms[::2], before, 1e-5)
    np.testing.assert_array_equal(norms[1::2], [np.nan, np.nan, 0, 0])
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        summed(trainer, strict=True)
    assert not summed(trainer, users=[])[0].any()


def test_on_a_node_one_users_data_changes_the_others_share_by_float64_rounding_alone():
    torch.manual_seed(0)
    model, draws, rests = mlp((30,), 3, 40), np.random.default_rng(0), []
    x, y = draws.standard_normal((20, 30), np.float32), draws.integers(0, 3, 20)
    for count in (1, 8):
        owners = np.concatenate([np.arange(1, 13), np.zeros(count, int)])
        trainer = LocalTrainer(model, x[: len(owners)], y[: len(owners)], users=owners).one_by_one
        rests.append(summed(trainer)[0] - summed(trainer, users=[0])[0])
    assert np.linalg.norm(rests[0] - rests[1]) < 1e-13


def test_two_threads_give_the_same_and_memory_does_not_grow_with_the_cohort(monkeypatch):
    x = np.random.default_rng(0).standard_normal((20_000, 200), np.float32)
    trainer, peaks = LocalTrainer(nn.Linear(200, 3), x, np.arange(len(x)) % 3), []
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for count in (9, 4_096, 20_000):
        tracemalloc.start()
        total, norms = summed(trainer, users=range(count))
        peaks.append(tracemalloc.get_traced_memory()[1] - 100 * count)  # a few numbers a user
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    np.testing.assert_allclose(np.concatenate(summed(trainer)), [*total, *norms], 1e-4, 1e-4)


def test_a_trainer_tells_whether_factors_would_save_much():
    def gains(model, examples=1, **local):
        x, y = np.zeros((2, 300), np.float32), np.arange(2)
        trainer = LocalTrainer(model, x, y, users=np.zeros(2, int), local=LocalTraining(**local))
        return trainer.gains_from_factors(examples)

    wide = mlp((300,), 3, 300)
    assert gains(wide)
    assert not any([gains(nn.Linear(300, 3)), gains(wide, 100), gains(wide, steps=2)])


FAMILIES = {
    "Bert": {"intermediate_size": 8},
    "Roberta": {"intermediate_size": 8},
    "DistilBert": {"hidden_dim": 8},
    "GPT2": {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1},
}


@pytest.mark.parametrize(
    ("family", "lora", "each"),
    [("Bert", False, 1), ("Roberta", True, 2), ("DistilBert", True, 1), ("GPT2", True, 1)],
)
def test_a_hugging_face_classifier_keeps_its_factors_and_the_loops_dropout(family, lora, each):
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    torch.manual_seed(0)
    sizes = {"vocab_size": 30, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = getattr(transformers, f"{family}Config")(**sizes, **FAMILIES[family])
    model = transformers.AutoModelForSequenceClassification.from_config(config)
    if lora:
        layers = {"DistilBert": ["q_lin", "v_lin"]}.get(family)
        options = {"target_modules": layers, "fan_in_fan_out": family == "GPT2"}
        adapter = peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False, **options)
        model = peft.get_peft_model(model, adapter)
    x = np.random.default_rng(0).integers(2, 30, (8, 20))
    x[4, 5:] += 2 * SEGMENT  # the second text of a pair
    x[np.arange(20) >= np.array([1, 20, 16, 17, 9, 2, 20, 5])[:, None]] = PADDING
    task = Classification(Schema("text", [20], 2, tokens=30))
    owners = None if each == 1 else np.arange(8) // each
    trainer = LocalTrainer(Scores(model), x, np.arange(8) % 2, users=owners, task=task)
    users = np.arange(trainer.users)
    batches = trainer.factored(users, PrivateRandomness.seeded(users, 0), strict=True)
    plain = [row for rows, batch in batches if not isinstance(batch, Updates) for row in rows]
    assert plain == ([] if family in ("Bert", "Roberta") else [4])
    for found, wanted in zip(summed(trainer, 0.1), slowly(trainer, 0.1), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-3, 1e-5)


def trained(**keys):
    torch.manual_seed(0)
    x, y = np.random.default_rng(0).standard_normal((12, 300), np.float32), np.arange(12) % 3
    data = {"train": (x, y), "test": (x, y), "user_ids": np.minimum(np.arange(12), 9)}
    return fedsim.train(mlp((300,), 3, 300), **data, cohort=10, rounds=1, seed=0, **keys)


@pytest.mark.parametrize(
    "keys", [{"trust": "central", "noise_multiplier": 1}, {"mechanism": "fastprojunit_kron"}]
)
def test_a_run_writes_out_no_update_and_gives_what_plain_vectors_give(keys, monkeypatch, caplog):
    caplog.set_level("INFO", "fedsim")

    def plain(self, users, streams, **options):
        yield np.arange(len(users)), self.updates(users, streams, **options)

    with monkeypatch.context() as patch:
        patch.setattr(LocalTrainer, "updates", None)
        found = trained(**keys)
    monkeypatch.setattr(LocalTrainer, "factored", plain)
    torch.testing.assert_close(found.model.state_dict(), trained(**keys).model.state_dict())
    assert "times faster" not in caplog.text


def test_a_run_that_factors_would_speed_up_says_so(caplog):
    caplog.set_level("INFO", "fedsim")
    trained(mechanism="fastprojunit_corr")
    assert "mechanism=fastprojunit_kron would be several times" in caplog.text
