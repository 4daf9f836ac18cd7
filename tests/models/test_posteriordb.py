"""Published answers. `scripts/bench_models.py` checks all five models by every route."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import mcdist

POSTERIORS = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "posteriors.py"))


@pytest.mark.skipif(not POSTERIORS["FOLDER"].is_dir(), reason="posteriordb's data are absent")
def test_kidiq_needs_no_tuning():
    data = POSTERIORS["data"]("kidiq")

    def logp(x):
        r, sigma = (data["y"] - x[0] - x[1] * data["iq"]) / x[2], x[2]
        value = -r @ r / 2 - len(r) * np.log(sigma) - np.log(6.25 + sigma**2)
        last = r @ r - len(r) - 2 * sigma**2 / (6.25 + sigma**2)
        return value, np.array([r.sum(), r @ data["iq"], last]) / sigma

    kernel = mcdist.kernels.NUTS(logp, True, low=[None, None, 0])
    job = mcdist.Chains(kernel, lambda rng: rng.uniform(0, 2, 3), chains=2, warmup=300)
    result = mcdist.run(job, 500, seed=1, workers=1)
    mean, error = np.array(list(POSTERIORS["published"]("kidiq").values())).T
    table = result.summary()
    assert (np.abs(table["mean"] - mean) < 4 * np.hypot(table["mcse"], error)).all()
    assert result.check().ok and result.sample_stats["n_steps"].mean() < 6
