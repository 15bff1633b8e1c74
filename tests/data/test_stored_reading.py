"""A run that was stored without `data.reading` goes on by the first rules."""

import json

import numpy as np
import pytest

import fedsim
from fedsim import data

X = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
PAIR = X, (X[:, 0] > 0).astype(int)


@pytest.mark.parametrize("way", ["out", "resume"])
def test_a_folder_without_the_key_is_continued_with_reading_1(tmp_path, monkeypatch, way):
    seen, read = [], data.read
    monkeypatch.setattr(data, "read", lambda s, *a, **k: seen.append(s.reading) or read(s, *a, **k))
    call = {"train": PAIR, "test": PAIR, "cohort": 10, "mechanism": "nonprivate", "progress": False}

    def stop(row):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fedsim.train("linear", **call, out=tmp_path, callback=stop)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["settings"]["data"].pop("reading") == 2
    (tmp_path / "run.json").write_text(json.dumps(record))
    for _ in range(2):  # to its end, and then as a finished run
        fedsim.train("linear", **call, **{way: tmp_path})
    assert seen == [2, 1, 1]
