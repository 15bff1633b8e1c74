"""Encoders and Hugging Face models. They share a file because transformers is slow to import."""

import http.server
import json
import shutil
import threading
from pathlib import Path

import numpy as np
import peft
import pytest
import timm
import torch
import transformers as hf
from huggingface_hub import constants
from PIL import Image

import fedsim
from fedsim.data import Dataset, Source
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.experiments.cli import main
from fedsim.models import catalogue
from fedsim.models.hf.images import ImageNetwork
from fedsim.models.inputs import Preparation
from tests import manual
from tests.experiments.test_deployed_runs import Link, federation  # noqa: F401
from tests.experiments.test_export import assert_same_csv

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "a", "very"]
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
PIXELS = np.random.default_rng(0).integers(0, 256, (5, 3, 12, 12), np.uint8)
PICTURES = [Image.fromarray(image.transpose(1, 2, 0)) for image in PIXELS]
TEXTS = ["good film", "a very bad film", "bad film", "good"]
QUICK = {"mechanism": "nonprivate", "epochs": 1, "progress": False}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    root = tmp_path_factory.mktemp("pretrained")
    torch.manual_seed(0)
    tokenizer = hf.BertTokenizer(vocab={word: index for index, word in enumerate(WORDS)})
    size = {**SMALL, "intermediate_size": 16, "initializer_range": 0.3}
    bert = hf.BertModel(hf.BertConfig(vocab_size=10, **size), add_pooling_layer=False)
    gpt = hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=10, bos_token_id=2, eos_token_id=3, **SMALL))
    vit = hf.ViTForImageClassification(hf.ViTConfig(image_size=16, patch_size=8, **size))
    processor = hf.ViTImageProcessor(size={"height": 16, "width": 16})
    for name, parts in {"bert": [bert, tokenizer], "gpt": [gpt, tokenizer]}.items():
        for part in parts:
            part.save_pretrained(root / name)
    for part in (vit, processor):
        part.save_pretrained(root / "vit")
    timm.models._hub.save_for_hf(
        timm.create_model("test_resnet"), root / "timm", safe_serialization=True
    )
    return root


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def reviews(tmp_path):
    rows = [f"{text},{'yes' if 'good' in text else 'no'}" for text in TEXTS * 2]
    (path := tmp_path / "reviews.csv").write_text("\n".join(["text,liked", *rows]))
    return {"name": "table", "path": str(path), "test": str(path), "label": "liked", "text": "text"}


def encoder(folder, **source):
    return Preparation({"name": "linear"}, str(folder), Source(**source), "classes")


def images(pixels=PIXELS, mean=0.0, deviation=1.0):
    x = ((pixels / 255 - mean) / deviation).astype("f4")
    schema = Schema("images", list(x.shape[1:]), 2, mean=[mean] * 3, deviation=[deviation] * 3)
    return Dataset("images", x, np.arange(len(x)) % 2, x[:0], np.arange(0), described=schema)


def texts(values, columns=0):
    x, y = np.full((len(values), columns), 7, "f4"), np.zeros(len(values), np.int64)
    schema = Schema("table", [columns], 2)
    return Dataset(
        "table", x, y, x[:0], y[:0], text_train=np.array(values, object), described=schema
    )


def test_a_transformers_encoder_has_its_own_preprocessing_and_no_random_pooler(models):
    folder = models / "vit"
    inputs = hf.AutoImageProcessor.from_pretrained(folder)(PICTURES, return_tensors="pt")
    with torch.no_grad():
        expected = hf.AutoModel.from_pretrained(folder)(**inputs).last_hidden_state[:, 0]
    before = torch.get_rng_state()
    found = encoder(folder).apply(images(mean=0.4, deviation=0.2))
    assert torch.equal(before, torch.get_rng_state())
    np.testing.assert_allclose(found.x_train, expected, atol=1e-5)
    assert (found.schema.shape, found.x_test.shape) == ([16], (0, 16))
    larger = encoder(folder, size=24).apply(images()).x_train
    assert larger.shape == (5, 16)
    assert not np.allclose(larger, expected, atol=1e-3)


def test_a_timm_encoder_has_its_own_preprocessing(models):
    weights = str(models / "timm" / "model.safetensors")
    model = timm.create_model("test_resnet", checkpoint_path=weights).eval()
    model.reset_classifier(0)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    with torch.no_grad():
        expected = model(torch.stack([transform(picture) for picture in PICTURES]))
    np.testing.assert_allclose(
        encoder(models / "timm").apply(images()).x_train, expected, atol=1e-5
    )


def test_text_is_pooled_by_its_mean_and_joined_to_the_other_columns(models):
    folder = models / "bert"
    tokenizer, model = (
        hf.AutoTokenizer.from_pretrained(folder),
        hf.AutoModel.from_pretrained(folder),
    )
    with torch.no_grad():
        each = [model(**tokenizer(text, return_tensors="pt"))[0][0].mean(0) for text in TEXTS]
    found = encoder(folder).apply(texts(TEXTS, columns=2))
    np.testing.assert_allclose(found.x_train[:, :16], torch.stack(each), atol=1e-5)
    assert (found.x_train[:, 16:] == 7).all()
    assert found.x_test.shape == (0, 18)


def test_features_are_those_of_the_example_alone_to_the_bit(models):
    odd = images(PIXELS[::-1])
    odd.x_train[0], odd.x_train[1] = np.nan, np.inf
    cases = {
        "vit": (images(PIXELS[:1]), odd),
        "timm": (images(PIXELS[:1]), odd),
        "bert": (texts(TEXTS[:1]), texts([None, "", "\ud800", "bad " * 10**5, "a a", TEXTS[0]])),
    }
    for name, (alone, among) in cases.items():
        preparation = encoder(models / name, size=16)
        first = preparation.transform(alone.schema, alone.x_train, alone.text_train)
        second = preparation.apply(among).x_train
        np.testing.assert_array_equal(first[0], second[-1])
        assert np.isfinite(second).all()


def test_encoding_goes_on_after_an_interrupt_and_is_keyed_by_content(models, tmp_path, monkeypatch):
    pixels = np.random.default_rng(1).integers(0, 256, (70, 3, 4, 4), np.uint8)
    calls, real = [], ImageNetwork.__call__

    def counted(self, batch):
        calls.append(len(batch))
        if len(calls) == 5:  # after the made-up example, twice, and two batches
            raise KeyboardInterrupt
        return real(self, batch)

    monkeypatch.setattr(ImageNetwork, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        encoder(models / "vit").apply(images(pixels))
    whole = encoder(models / "vit").apply(images(pixels)).x_train
    assert len(calls) == 6
    moved = shutil.copytree(models / "vit", tmp_path / "moved")
    again = encoder(moved).apply(images(pixels[::-1], mean=0.5, deviation=0.25)).x_train
    np.testing.assert_array_equal(again[::-1], whole)
    assert len(calls) == 6

    state = encoder(moved).state()
    Preparation.restore(*state)
    weights = moved / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-4] + np.float32(9).tobytes())
    with pytest.raises(InputError, match="have changed"):
        Preparation.restore(*state)
    encoder(moved).apply(images(pixels[:1]))
    assert len(calls) > 6


def test_models_that_do_not_fit_or_are_not_safe_are_refused(models, tmp_path):
    def refused(folder, dataset, message):
        with pytest.raises(InputError, match=message):
            encoder(folder).apply(dataset)

    refused(models / "bert", images(), "cannot read images")
    refused(models / "vit", texts(TEXTS), "cannot encode text")
    x, y = PIXELS.astype("f4"), np.arange(5)
    refused(models / "vit", Dataset("npz", x, y, x, y), "pixels from 0 to 1")
    folder = shutil.copytree(models / "bert", tmp_path / "model")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    code = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": code}))
    refused(folder, texts(TEXTS), "code of its own")
    (folder / "modules.json").write_text(json.dumps([{"path": "", "type": "own.Layer"}]))
    refused(folder, texts(TEXTS), "code of its own")
    assert not (tmp_path / "ran").exists()
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    refused(folder, texts(TEXTS), "never loaded")


def test_a_wrong_name_no_network_and_a_missing_extra_name_the_cure(tmp_path, monkeypatch):
    class Empty(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    with http.server.HTTPServer(("127.0.0.1", 0), Empty) as server:
        monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            with pytest.raises(InputError, match="Check the spelling"):
                encoder("owner/modle")
        finally:
            server.shutdown()
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="Check the network"):
        encoder("owner/model")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install \"\.\[hf\]\""):
        encoder("owner/model")


def test_a_real_encoder_puts_like_sentences_together():
    try:
        preparation = encoder("sentence-transformers/all-MiniLM-L6-v2")
        preparation.state()
    except InputError as error:
        pytest.skip(f"no hub: {error}")
    sentences = ["A wonderful film.", "A great movie.", "The invoice is overdue."]
    film, movie, invoice = preparation.apply(texts(sentences)).x_train
    assert film @ film == pytest.approx(1, abs=1e-4)  # the model's own last layer
    assert film @ movie > 0.6 > 0.2 > film @ invoice


def test_a_run_with_an_encoder_predicts_sentences(models, reviews, tmp_path):
    keys = {**QUICK, "epochs": 10, "encoder": str(models / "bert"), "data": reviews}
    fedsim.train(**keys, out=tmp_path / "run")
    assert fedsim.load(tmp_path / "run")(TEXTS).tolist() == ["yes", "no", "no", "yes"]


@pytest.mark.parametrize("name", ["bert", "vit"])
def test_a_head_is_exported_with_its_encoder(models, reviews, name, scratch, no_plot, capsys):
    np.save("new.npy", PIXELS)
    pair, new = (PIXELS, np.arange(5) % 2), reviews["path"] if name == "bert" else "new.npy"
    source = {"data": reviews} if name == "bert" else {"train": pair, "test": pair}
    fedsim.train(encoder=str(models / name), **source, **QUICK, seed=None, out="run")
    assert main(["export", "run", "shipped"]) == 0
    assert_same_csv(capsys, new, tolerance=1e-2 if name == "vit" else 1e-4)
    files = filter(Path.is_file, Path("shipped").rglob("*"))
    assert [path for path in files if str(models).encode() in path.read_bytes()] == []


def test_lora_trains_an_adapter_that_peft_loads(models, reviews, tmp_path):
    node, out = {"name": str(models / "bert"), "lora": 2}, tmp_path / "run"
    run = fedsim.train(node, data=reviews, out=out, **{**QUICK, "epochs": 2})
    trained = [name for name, value in run.model.named_parameters() if value.requires_grad]
    assert all(any(part in name for part in ("lora_", "classifier", "pooler")) for name in trained)
    base = hf.AutoModelForSequenceClassification.from_pretrained(models / "bert")
    tuned = peft.PeftModel.from_pretrained(base, out / "adapter").eval()
    assert all(value.any() for name, value in tuned.named_parameters() if "lora_B" in name)
    inputs = hf.AutoTokenizer.from_pretrained(models / "bert")(
        TEXTS, padding=True, return_tensors="pt"
    )
    with torch.no_grad():
        expected = tuned(**inputs).logits.softmax(dim=1).amax(dim=1)
    np.testing.assert_allclose(fedsim.load(out).table(TEXTS)["probability"], expected, atol=1e-5)


def test_a_tuned_model_is_not_exported(models, reviews, scratch, no_plot, capsys):
    fedsim.train({"name": str(models / "bert"), "lora": 1}, data=reviews, out="run", **QUICK)
    assert main(["export", "run", "shipped", "--seeded"]) == 1
    assert "model=hf cannot be exported" in capsys.readouterr().err


def test_a_language_model_brings_its_tokenizer(models, reviews, tmp_path, monkeypatch):
    data = {**reviews, "name": "text", "label": None, "length": 4}
    monkeypatch.chdir(models)
    run = fedsim.train({"name": "gpt", "lora": 1}, data=data, out=tmp_path / "run", **QUICK)
    assert 1 < run.summary["perplexity"] < 2 * len(WORDS)
    monkeypatch.chdir(tmp_path)
    assert list(fedsim.load("run").table(TEXTS)) == ["input", "token", "probability"]
    with pytest.raises(InputError, match="sees later tokens"):
        catalogue.build(
            {"kind": "hf", "name": str(models / "bert")}, Schema("", [4], 10, tokens=10)
        )
    with pytest.raises(InputError, match="knows 10"):
        catalogue.build({"kind": "hf", "name": str(models / "gpt")}, Schema("", [4], 99, tokens=99))


def test_an_image_model_gets_a_new_head(models):
    pair = PIXELS, np.arange(5) % 3
    run = fedsim.train({"name": str(models / "vit"), "lora": 1}, train=pair, test=pair, **QUICK)
    assert run.model(torch.zeros(2, 3, 16, 16)).shape == (2, 3)


def test_a_callers_model_comes_back_as_its_own_kind(models, reviews):
    base = hf.AutoModelForSequenceClassification.from_pretrained(models / "bert")
    model = peft.get_peft_model(base, peft.LoraConfig(r=1, task_type="SEQ_CLS"))
    ids = np.array([[2, 5, 3, 0], [2, 6, 7, 3]]), np.arange(2)
    for keys in ({"data": reviews}, {"train": ids, "test": ids}):
        trained = fedsim.train(model, **keys, **QUICK).model
        assert type(trained) is type(model)
        for each, changed in ((trained, True), (model, False)):
            assert any(v.any() for n, v in each.named_parameters() if "lora_B" in n) == changed


@pytest.mark.parametrize("page", manual.WITH_MODELS)
def test_the_manuals_examples_run_with_tiny_models_of_the_same_names(models, reader, page):
    names = {"timm/resnet50.a1_in1k": "timm", "intfloat/e5-small-v2": "bert"}
    for name, folder in (names | {"distilbert/distilgpt2": "gpt"}).items():
        shutil.copytree(models / folder, name)
    manual.run_page(page)


@pytest.mark.parametrize("use", ["encoder={} +model.features.pca=2", "model=hf model.name={}"])
def test_a_node_prepares_its_own_texts(models, reviews, federation, use):  # noqa: F811
    keys = {key: reviews[key] for key in ("test", "label", "text")}
    node = federation.node("own", data=reviews["path"], kind="table", **keys)
    data = " ".join(f"data.{key}={value}" for key, value in keys.items())
    link = Link({5: {**node, "pretrained": str(models / "bert")}})
    more = use.format(models / "bert")
    assert federation.serve(link, more, f"data=table {data}") == "finished"
    assert federation.result()["reports"] == len(federation.spent("own")) > 0
