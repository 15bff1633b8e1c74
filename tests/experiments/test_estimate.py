import numpy as np
import pytest
from scipy import stats

from fedsim.experiments.estimation import interval, synthetic_vectors
from tests.running import run_job


def test_the_papers_setting(tmp_path):
    result = run_job("estimate", [], tmp_path)
    low, high = result["mse_interval"]
    assert result["mse_expected"] == pytest.approx(3115 / 50, rel=1e-3)
    assert abs(result["mse"] - result["mse_expected"]) < high - low
    assert 1 < result["ratio_to_optimum"] < 1.02
    assert result["private_noise"] == "seeded"
    assert not (tmp_path / "mean.npy").exists()


def test_synthetic_vectors_are_unit_and_share_a_direction():
    vectors = synthetic_vectors(200, 2000, 0)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-6)
    assert np.linalg.norm(vectors.mean(axis=0)) == pytest.approx(0.5**0.5, abs=0.01)


def test_the_interval_is_students():
    values = np.array([1.0, 4.0, 2.0, 8.0])
    assert interval(values) == pytest.approx(stats.t.interval(0.9, 3, 3.75, stats.sem(values)))
    assert interval(values[:1]) is None


def test_a_users_file_is_clipped_and_released_once_with_system_noise(tmp_path, capsys):
    path = tmp_path / "vectors.csv"
    path.write_text("a;b\n" + "6,0;8,0\n0,5;0,0\n" * 2000, encoding="utf-16")
    means = []
    for folder in (tmp_path / "first", tmp_path / "second"):
        result = run_job("estimate", [f"input={path}", "clip=2", "repeats=3"], folder)
        assert (result["users"], result["dim"], result["clipped"]) == (4000, 2, 2000)
        assert result["private_noise"] == "system"
        assert {"mse", "clipped"} <= set(result["not_private"])
        means.append(np.load(folder / "mean.npy"))
        np.testing.assert_allclose(means[-1], [0.85, 0.8], atol=0.2)
        np.testing.assert_array_equal(np.loadtxt(folder / "mean.csv", delimiter=","), means[-1])
    path.write_text("patient_id,a,b\n1007,0.5,0.5\n1003,0.5,0.25\n")
    with pytest.raises(ValueError, match="the content of input"):
        run_job("estimate", [f"input={path}", "clip=2", "repeats=3"], folder)
    assert run_job("estimate", [f"input={path}"], tmp_path / "third")["dim"] == 2
    assert (means[0] != means[1]).all()
    assert "longer than 2 (not private" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [(["repeats=0"], "repeats"), (["users=100000000", "dim=1000000"], "GB of memory")],
)
def test_refusals(tmp_path, overrides, message):
    with pytest.raises(ValueError, match=message):
        run_job("estimate", overrides, tmp_path)
