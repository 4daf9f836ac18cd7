"""What `check` makes of a Hamiltonian sampler's energies, depths and divergences."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import mcdist
from mcdist.kernels import NUTS

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def codes(**stats):
    draws = np.random.default_rng(1).normal(size=(4, 1000))
    groups = {"posterior": {"x": draws}, "sample_stats": stats}
    tree = xr.DataTree.from_dict(
        {
            group: xr.Dataset({name: (("chain", "draw"), v) for name, v in arrays.items()})
            for group, arrays in groups.items()
        }
    )
    report = mcdist.check(tree)
    return report.ok, [finding.code for finding in report.findings]


@pytest.mark.parametrize(("memory", "low"), [(0.7, False), (0.92, True)])
def test_the_energy_fraction_is_twice_what_is_forgotten(memory, low):
    energy = lfilter([1], [1, -memory], np.random.default_rng(2).normal(size=(4, 1000)))
    found = codes(energy=energy, diverging=np.zeros((4, 1000), bool))
    assert found == (not low, ["low_energy_fraction"] * low)
    assert codes(energy=energy) == (True, [])


def test_saturated_depth_is_a_note_even_without_the_draws():
    kernel = NUTS(lambda x: (-x @ x / 2, -x), True, max_depth=1)
    job = mcdist.Chains(kernel, np.ones(3), chains=2, warmup=50, keep=False)
    findings = mcdist.run(job, 200, seed=1, workers=1).check().findings
    assert [f.note for f in findings if f.code == "saturated_depth"] == [True]


def test_centred_eight_schools_fails_with_advice():
    def centred(x):
        mu, tau, theta = x[0], x[1], x[2:]
        z, r = (theta - mu) / tau, (Y - theta) / SIGMA
        value = -(mu**2) / 50 - np.log(25 + tau**2) - 8 * np.log(tau) - (z @ z + r @ r) / 2
        top = [z.sum() / tau - mu / 25, (z @ z - 8) / tau - 2 * tau / (25 + tau**2)]
        return value, np.concatenate([top, r / SIGMA - z / tau])

    kernel = NUTS(centred, True, low=[None, 0, *[None] * 8])
    job = mcdist.Chains(kernel, lambda rng: rng.uniform(1, 3, 10), chains=2, warmup=200)
    report = mcdist.run(job, 400, seed=1, workers=1).check()
    assert not report.ok
    assert any(f.code == "divergences" and "target_accept" in f.message for f in report.findings)
