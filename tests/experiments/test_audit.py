import json
import sys

import pytest

from fedsim.errors import InputError
from fedsim.experiments import cli
from tests.running import run_job

OWN = """
import numpy as np

import fedsim


class Telltale:
    '''PrivHS, followed by the input's norm as a float that is NaN for zero.'''

    def __init__(self, dim, epsilon):
        self.inner = fedsim.mechanism("privhs", dim=dim, epsilon=epsilon)
        self.report_bytes = self.inner.report_bytes + 4

    def encode(self, vectors, **arguments):
        norms = np.linalg.norm(vectors, axis=1, keepdims=True).astype(np.float32)
        norms[norms == 0] = np.nan
        return np.hstack([self.inner.encode(vectors, **arguments), norms.view(np.uint8)])

    def decode(self, reports, *, round_seed):
        return self.inner.decode(reports[:, :-4], round_seed=round_seed)

    def aggregate(self, reports, *, round_seed):
        return self.inner.aggregate(reports[:, :-4], round_seed=round_seed)

    def valid(self, reports):
        return self.inner.valid(reports[:, :-4])

    def __getattr__(self, name):
        return getattr(self.inner, name)
"""


def test_the_default_mechanism_is_projected_and_passes(tmp_path, capsys):
    result = run_job("audit", ["epsilon=2", "samples=20000"], tmp_path)
    assert result["k"] < result["dim"]
    assert 1.7 <= result["epsilon_lower"] <= 2
    assert (result["violated"], result["could_refute"]) == (False, True)
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")
    said = capsys.readouterr().out
    assert "projected to k = 16" in said
    assert "No violation found" in said


@pytest.mark.parametrize(
    ("override", "verdict"), [("mechanism=nonprivate", "NOT PRIVATE"), ("epsilon=500", "INCONCL")]
)
def test_an_audit_that_cannot_fail_says_so(override, verdict, tmp_path, capsys):
    result = run_job("audit", [override, "samples=1000"], tmp_path)
    assert (result["violated"], result["could_refute"]) == (False, False)
    assert verdict in capsys.readouterr().out


def test_an_own_mechanism_that_leaks_fails_the_command(tmp_path, capsys, monkeypatch):
    (tmp_path / "telltale.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fedsim"])
    arguments = ["mechanism._target_=telltale.Telltale", "epsilon=1", "samples=2000"]
    assert cli.main(["audit", *arguments, "hydra.run.dir=run"]) == 1
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert result["violated"] is True
    assert result["epsilon_lower"] == result["epsilon_ceiling"]
    assert "CLAIM VIOLATED" in capsys.readouterr().out


@pytest.mark.parametrize("override", ["samples=0", "confidence=95", "dim=0", "seed=-1"])
def test_bad_settings_are_named(override, tmp_path):
    with pytest.raises(InputError, match=f"^{override.partition('=')[0]} must"):
        run_job("audit", [override], tmp_path)
