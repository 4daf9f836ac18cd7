import numpy as np
import pytest
from scipy import special, stats

import mcdist
from mcdist import methods


def shifted(mean):
    def logq(x):
        return (-((x - mean) ** 2) / 2 - np.log(2 * np.pi) / 2).reshape(len(x), -1).sum(axis=1)

    return lambda rng, n: rng.normal(mean, 1, (n, *np.shape(mean))), logq


def checked(f, family, seed=0, logp=None):
    job = methods.importance(f, logp or shifted(0.0)[1], family)
    return mcdist.run(job, 10_000, seed=seed, workers=1).check()


LEVELS = np.array([4.5, 4.6, 4.8])
CASES = {
    "hit by the first pilot": (
        lambda x: abs(x) > 3,
        methods.tilts(stats.norm()),
        2 * special.ndtr(-3),
    ),
    "hit by a scout alone": (
        lambda x: (x > 6) | (x < -6.2),
        methods.Family(shifted, 0.0, pilot=2000),
        special.ndtr(-6) + special.ndtr(-6.2),
    ),
    "in series": (
        lambda x: (x > LEVELS).any(axis=1),
        methods.Family(shifted, np.zeros(3), score=lambda x: x.max(axis=1), pilot=2000),
        1 - special.ndtr(LEVELS).prod(),
    ),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CASES)
def test_every_region_is_counted(name, seed):
    f, family, answer = CASES[name]
    report = checked(f, family, seed)
    row = report.table.loc["x"]
    assert abs(row["mean"] - answer) < 4 * row.mcse
    if "mixture" in str(report.findings):
        assert report.ok and row.mcse < 0.05 * answer
    else:  # a member that lies between the regions neglects none, so it is kept
        assert name == "hit by the first pilot"
        assert [finding.code for finding in report.problems] == ["low_ess"]


def test_one_region_keeps_its_one_member():
    report = checked(lambda x: x > 3, methods.Family(shifted, 0.0))
    assert report.ok and "mixture" not in str(report.findings)


def test_a_region_that_no_mixture_covers_fails_the_check():
    def member(mean):
        """Points of two widths cannot be mixed."""
        width = 1 + (mean < 0)
        return lambda rng, n: rng.normal(mean, 1, (n, width)), lambda x: shifted(mean)[1](x[:, 0])

    family = methods.Family(member, 0.0)
    report = checked(lambda x: abs(x[:, 0]) > 6, family, logp=lambda x: shifted(0.0)[1](x[:, 0]))
    assert [finding.code for finding in report.problems] == ["missed_region"]


def test_a_mixture_of_dicts_resumes_to_the_same_bits(tmp_path):
    def member(mean):
        sample, logq = shifted(mean)
        return lambda rng, n: {"z": sample(rng, n)}, lambda x: logq(x["z"])

    family = methods.Family(member, 0.0, pilot=1000)
    job = methods.importance(lambda x: abs(x["z"]) > 5, member(0.0)[1], family, batch_size=500)
    mcdist.run(job, 1000, seed=1, workers=1, store=tmp_path)
    resumed = mcdist.run(job, 3000, seed=1, workers=1, store=tmp_path)
    assert resumed.digest == mcdist.run(job, 3000, seed=1, workers=1).digest
    assert "mixture" in str(resumed.check().findings)


def test_a_scout_whose_simulator_never_ends_is_given_up():
    def walks(drift):
        def sample(rng, n):
            ends, going = np.zeros((n, 2)), np.arange(n)
            while len(going):
                ends[going, 0] += rng.normal(drift, 1, len(going))
                ends[going, 1] += 1
                going = going[ends[going, 0] < 5]
                assert ends[:, 1].max() < 1e5 or pytest.fail("The scout was not stopped.")
            return ends

        return sample, lambda x: drift * x[:, 0] - drift**2 * x[:, 1] / 2

    def passes(start):
        family = methods.Family(walks, start, pilot=200)
        job = methods.importance(lambda x: x[:, 0] > 0, walks(-1.0)[1], family)
        return mcdist.run(job, 2000, seed=1, workers=1).summary().loc["x"]

    far, near = passes(0.4), passes(1.0)
    assert abs(far["mean"] - near["mean"]) < 4 * far["mcse"] < 0.2 * near["mean"]
