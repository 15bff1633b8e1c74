"""Each family of Hugging Face models against transformers' own output, with tiny models."""

import hashlib
import json
import sqlite3
import zlib
from contextlib import closing

import numpy as np
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from huggingface_hub import constants
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, pre_tokenizers, processors
from tokenizers.models import WordLevel

import fedsim
from fedsim.data import Source, read
from fedsim.errors import InputError
from tests.experiments.test_deployed_runs import Link, federation  # noqa: F401
from tests.models.test_pretrained import (  # noqa: F401
    PICTURES,
    QUICK,
    SMALL,
    TEXTS,
    _own_cache,
    encoder,
    images,
    reviews,
    texts,
)

WORDS = ["<s>", "<pad>", "</s>", "<unk>", "good", "bad", "film", "a", "very"]
SIZE = {**SMALL, "intermediate_size": 16, "initializer_range": 0.3}
IDS = {"vocab_size": 9, "bos_token_id": 0, "pad_token_id": 1, "eos_token_id": 2}
SIDES = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
BART = {f"{side}_{key}": v for side in ("encoder", "decoder") for key, v in SIDES.items()}
STILL = {"attn_pdrop": 0.0, "embd_pdrop": 0.0, "resid_pdrop": 0.0, "initializer_range": 0.3}
TEXT = {
    "bert": SIZE,
    "roberta": {**SIZE, "max_position_embeddings": 12},
    "fnet": {"hidden_size": 16, "num_hidden_layers": 1, "intermediate_size": 16},
    "gpt2": SMALL | STILL,
    "bart": {"d_model": 16, "init_std": 0.3, **BART},
    "xlnet": {"d_model": 16, "n_layer": 1, "n_head": 2, "d_inner": 16, "initializer_range": 0.3},
}
SGD = {**QUICK, "clip": 1e3, "optimizer": {"lr": 0.1}, "seed": 0}


def tokenizer_for(family="bert", words=WORDS):
    split = Tokenizer(WordLevel({word: index for index, word in enumerate(words)}, "<unk>"))
    split.pre_tokenizer = pre_tokenizers.Whitespace()
    xlnet = family == "xlnet"
    split.post_processor = processors.TemplateProcessing(
        "$A </s> <s>:2" if xlnet else "<s> $A </s>",
        "<s> $A </s> $B:1 </s>:1",
        [("<s>", 0), ("</s>", 2)],
    )
    return hf.PreTrainedTokenizerFast(
        tokenizer_object=split,
        **{"bos_token": "<s>", "pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>"},
        padding_side="left" if xlnet else "right",
        model_input_names=["input_ids", "attention_mask", *["token_type_ids"] * xlnet],
    )


def tiny(family, kind=hf.AutoModelForSequenceClassification, **changes):
    torch.manual_seed(0)
    return kind.from_config(hf.AutoConfig.for_model(family, **TEXT[family] | IDS | changes)).eval()


def saved(folder, family, kind=hf.AutoModel):
    tiny(family, kind).save_pretrained(folder)
    tokenizer_for(family).save_pretrained(folder)
    return folder


def without(folder, part):
    weights = load_file(folder / "model.safetensors")
    kept = {name: value.clone() for name, value in weights.items() if part not in name}
    save_file(kept, folder / "model.safetensors", {"format": "pt"})
    return folder


def one_by_one(model, tokenizer, *columns, **options):
    with torch.no_grad():
        each = (tokenizer(*row, return_tensors="pt", **options) for row in zip(*columns))  # noqa: B905
        return torch.cat([model.eval()(**inputs).logits for inputs in each])


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("told_by", ["mask", "mask and labels", "pad_token_id"])
def test_a_language_model_does_not_train_on_padding(side, told_by, tmp_path):
    # With a mask, the padding's id may be that of a real token.
    model = tiny("gpt2", hf.AutoModelForCausalLM, pad_token_id=1 if "pad" in told_by else 2)
    tokenizer = tokenizer_for()
    tokenizer.pad_token, tokenizer.padding_side = WORDS[model.config.pad_token_id], side
    rows = dict(tokenizer(TEXTS, padding=True, return_tensors="np"))
    if "labels" in told_by:
        rows["labels"] = rows["input_ids"]
    if "mask" not in told_by:
        del rows["attention_mask"]
    keys = {"task": "next_token", "data": {"tokens": 9}, "cohort": 4, "out": tmp_path}
    trained = fedsim.train(model, train=rows, test=rows, **keys, **SGD).model
    texts = [tokenizer(text, return_tensors="pt").input_ids for text in TEXTS]
    sum(model(ids, labels=ids).loss / 4 for ids in texts).backward()
    step, gradient = (
        torch.cat([value.flatten() for value in values])
        for values in (
            [a - b for a, b in zip(model.parameters(), trained.parameters(), strict=True)],
            [value.grad for value in model.parameters()],
        )
    )
    assert F.cosine_similarity(step, gradient, dim=0) > 0.99999
    short = {name: values[[0, 3]] for name, values in rows.items() if name != "labels"}
    expected = [trained(texts[row]).logits[0, -1].softmax(0).max().item() for row in (0, 3)]
    found = fedsim.load(tmp_path, model=model).table(short)["probability"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("side", ["right", "left"])
def test_a_classifier_gets_the_mask_and_the_token_types(side, tmp_path):
    model, tokenizer = tiny("bert", pad_token_id=None), tokenizer_for()
    pairs, types = (TEXTS, TEXTS[::-1][1:] + ["a"]), {"return_token_type_ids": True}  # noqa: RUF005
    rows = dict(tokenizer(*pairs, padding=True, padding_side=side, return_tensors="np", **types))
    y = np.arange(4) % 2
    run = fedsim.train(model, train=(rows, y), test=(rows, y), out=tmp_path, **SGD)
    scores = one_by_one(run.model, tokenizer, *pairs, **types)
    loss = F.cross_entropy(scores, torch.tensor(y)).item()
    assert run.summary["loss"] == pytest.approx(loss, abs=1e-5)
    found = fedsim.load(tmp_path, model=model).table(rows)["probability"]
    np.testing.assert_allclose(found, scores.softmax(1).amax(1), atol=1e-5)


def test_a_column_that_the_model_cannot_get_is_refused_or_named(caplog):
    ids, y = np.array([[0, 4, 5, 2]] * 2), np.arange(2)
    rows = {"input_ids": ids, "position_ids": ids, "attention_mask": ids > 0, "label": y}
    with pytest.raises(InputError, match="column position_ids"):
        fedsim.train(tiny("bert"), train=rows, test=rows, **QUICK)
    columns = {"columns": ["input_ids", "attention_mask"]}
    fedsim.train("linear", train=rows, test=rows, data=columns, **QUICK)
    assert "gets no attention_mask of train" in caplog.text


@pytest.mark.parametrize("family", TEXT)
def test_a_text_classifier_trains_its_head_and_answers_as_peft_does(family, reviews, tmp_path):  # noqa: F811
    # BART's checkpoint has a head already, and the others get a new one.
    kind = hf.AutoModelForSequenceClassification
    folder = saved(tmp_path / "model", family)
    if family == "bart":
        tiny(family, num_labels=2).save_pretrained(folder)
    data, out = {**reviews, "length": 10}, tmp_path / "run"
    run = fedsim.train({"name": str(folder), "lora": 1}, data=data, out=out, **SGD)
    trained = {name for name, value in run.model.named_parameters() if value.requires_grad}
    assert any("lora_" not in name for name in trained)
    base = kind.from_pretrained(folder, num_labels=2)
    tuned = peft.PeftModel.from_pretrained(base, out / "adapter")
    sentences = [*TEXTS, "good </s> film"]
    expected = one_by_one(tuned, hf.AutoTokenizer.from_pretrained(folder), sentences)
    found = fedsim.load(out).table(sentences)["probability"]
    np.testing.assert_allclose(found, expected.softmax(1).amax(1), atol=1e-5)


def test_roberta_is_given_no_more_tokens_than_it_has_places(reviews, tmp_path):  # noqa: F811
    folder = saved(tmp_path / "model", "roberta")
    with pytest.raises(InputError, match=r"data\.length=10\."):
        fedsim.train({"name": str(folder)}, data=reviews, **QUICK)
    long, cut = encoder(folder).apply(texts(["good " * 99, "good " * 8])).x_train
    np.testing.assert_array_equal(long, cut)


def test_weights_that_a_checkpoint_lacks_are_named(reviews, tmp_path, caplog):  # noqa: F811
    folder = saved(tmp_path / "model", "bert")
    fedsim.train({"name": str(folder)}, data=reviews, **QUICK)
    assert "lacks weights" not in caplog.text
    fedsim.train({"name": str(without(folder, "query"))}, data=reviews, **QUICK)
    assert "lacks weights for bert.encoder.layer.0.attention.self.query" in caplog.text
    with pytest.raises(InputError, match=r"lacks weights, such as .*query"):
        encoder(folder).apply(texts(TEXTS))


@pytest.mark.parametrize("family", ["roberta", "xlnet"])
def test_a_text_encoder_gives_the_mean_of_its_tokens(family, tmp_path):
    model, tokenizer = tiny(family, hf.AutoModel), tokenizer_for(family)
    with torch.no_grad():
        each = [model(**tokenizer(text, return_tensors="pt"))[0][0].mean(0) for text in TEXTS]
    found = encoder(saved(tmp_path / "model", family)).apply(texts(TEXTS)).x_train
    np.testing.assert_allclose(found, torch.stack(each), atol=1e-5)


def vision(folder, family, **options):
    """The last hidden states of PICTURES, by a model that is then saved."""
    torch.manual_seed(0)
    config = hf.AutoConfig.for_model(family, image_size=16, patch_size=8, **SIZE)
    processor = hf.ViTImageProcessor(size={"height": 16, "width": 16})
    for part in (hf.AutoModel.from_config(config), processor):
        part.save_pretrained(folder)
    with torch.no_grad():
        model = hf.AutoModel.from_pretrained(folder, **options)
        processor = hf.AutoImageProcessor.from_pretrained(folder)
        return model(**processor(PICTURES, return_tensors="pt")).last_hidden_state


def test_vit_mae_sees_every_patch(tmp_path):
    expected = vision(tmp_path / "model", "vit_mae", mask_ratio=0.0)[:, 0]
    found = encoder(tmp_path / "model").apply(images()).x_train
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert encoder(tmp_path / "model", size=24).apply(images()).x_train.shape == (5, 16)


def as_released(change):
    """Leave the cache's one file as a release did, with `change` to each example's features."""
    (path,) = (fedsim.data.cache_folder() / "features").glob("*.sqlite")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM features WHERE length(example) != 32")
        for example, numbers, _ in database.execute("SELECT * FROM features").fetchall():
            numbers = change(example, numbers)
            row = example, numbers, zlib.crc32(example + numbers)
            database.execute("REPLACE INTO features VALUES (?, ?, ?)", row)


def test_ijepa_gives_the_mean_patch_and_stored_runs_keep_the_first(tmp_path):
    folder = tmp_path / "model"
    hidden = vision(folder, "ijepa")
    np.testing.assert_allclose(encoder(folder).apply(images()).x_train, hidden.mean(1), atol=1e-5)
    state, tensors = encoder(folder).state()
    del state["source"]["reading"]
    stored = type(encoder(folder)).restore(state, tensors)
    np.testing.assert_allclose(stored.apply(images()).x_train, hidden[:, 0], atol=1e-5)
    as_released(lambda _, numbers: numbers)
    np.testing.assert_allclose(encoder(folder).apply(images()).x_train, hidden.mean(1), atol=1e-5)


def test_a_released_cache_of_right_features_is_still_served(tmp_path):
    vision(tmp_path / "model", "vit")
    encoder(tmp_path / "model").apply(images())
    blank = hashlib.sha256(b"(12, 12, 3)" + bytes(12 * 12 * 3)).digest()
    as_released(lambda example, numbers: numbers if example == blank else bytes(len(numbers)))
    assert not encoder(tmp_path / "model").apply(images()).x_train.any()


def test_an_encoder_with_two_answers_for_one_input_is_refused(tmp_path, monkeypatch):
    vision(tmp_path / "model", "vit")
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda _, x: F.dropout(x, 0.5))
    with pytest.raises(InputError, match="two answers for one input"):
        encoder(tmp_path / "model").apply(images())


@pytest.fixture
def move_main(tmp_path, monkeypatch):
    """The hub's cache holds owner/gpt. Calling this gives its main branch other words."""
    repository = tmp_path / "hub" / "models--owner--gpt"
    (repository / "refs").mkdir(parents=True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(repository.parent))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)

    def commit(name="b", words=(*WORDS[:4], *WORDS[:3:-1])):
        folder = saved(repository / "snapshots" / (name * 40), "gpt2", hf.AutoModelForCausalLM)
        tokenizer_for(words=words).save_pretrained(folder)
        (repository / "refs" / "main").write_text(folder.name)
        for value in vars(fedsim.data.text.tokens).values():  # as in a new process
            getattr(value, "cache_clear", str)()

    import fedsim.data.text.tokens

    commit("a", WORDS)
    return commit


@pytest.mark.parametrize("model", [{"name": "owner/gpt"}, "linear"])
def test_prediction_keeps_the_tokenizers_revision(model, move_main, reviews, tmp_path):  # noqa: F811
    data = {**reviews, "name": "text", "label": None, "length": 4}
    data |= {"tokenizer": "owner/gpt"} if model == "linear" else {}
    fedsim.train(model, data=data, out=tmp_path / "run", **QUICK)
    before = fedsim.load(tmp_path / "run").table(TEXTS)
    move_main()
    np.testing.assert_equal(fedsim.load(tmp_path / "run").table(TEXTS), before)
    if model != "linear":  # a release recorded the model's revision alone
        content = json.loads((path := tmp_path / "run" / "inputs.json").read_text())
        del content["raw"]["details"]["revision"]
        path.write_text(json.dumps(content))
        np.testing.assert_equal(fedsim.load(tmp_path / "run").table(TEXTS), before)


@pytest.mark.parametrize("targets", ["tokens", "classes"])
def test_a_ledger_knows_an_example_whatever_the_padding(targets, tmp_path):
    x = np.array([[1, 1, 4, 5], [4, 5, 6, 1]])
    np.savez(tmp_path / "own.npz", x_train=x, y_train=x if targets == "tokens" else [0, 1])
    keys = {"path": str(tmp_path / "own.npz"), "classes": 9}
    plain, padded = (
        read(Source("npz", padding=pad, **keys), targets, node=True, for_encoder=True)
        for pad in (None, 1)
    )
    assert plain.x_train.tolist() != padded.x_train.tolist()
    assert plain.identities().tolist() == padded.identities().tolist()


def test_a_node_loads_the_servers_revision(move_main, reviews, federation, tmp_path):  # noqa: F811
    keys = {"test": reviews["test"], "text": "text", "length": 4}
    node = federation.node("own", data=reviews["path"], kind="text", tokenizer="owner/gpt", **keys)

    def later(_):
        move_main()
        (tmp_path / "hub/models--owner--gpt/snapshots" / ("b" * 40) / "model.safetensors").unlink()

    data = " ".join(f"data.{key}={value}" for key, value in keys.items())
    link = Link({5: {**node, "pretrained": "owner/gpt"}}, {"1": later})
    model = "model=hf model.name=owner/gpt"
    assert federation.serve(link, model, f"data=text {data}") == "finished"
    assert federation.result()["reports"] > 0
    assert not link.events
