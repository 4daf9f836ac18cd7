"""What the tests of importance sampling, smc and annealing share."""

import numpy as np

import mcdist


def run(job, n, seed=1, **options):
    return mcdist.run(job, n, seed=seed, workers=1, **options)


def log_normal(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def normal(mean=0.0, sd=1.0):
    return lambda rng, n: rng.normal(mean, sd, n), lambda x: log_normal(x, mean, sd)


def near(result, name, truth, errors=4):
    row = result.check().table.loc[name]
    return bool(np.all(abs(row["mean"] - truth) < errors * row["mcse"]))


def problems(result):
    return {finding.code for finding in result.check().problems}


def assert_same_however_run(job, n, folder, **options):
    """Extended in a store, sharded, or saved, a job gives one digest and one summary."""
    whole = run(job, n, **options)
    run(job, n // 2 + 1, store=folder / "extended", **options)
    extended = run(job, n, store=folder / "extended", **options)
    for shard in range(2):
        run(job, n, store=folder / "shards", shard=(shard, 2), **options)
    whole.save(folder / "saved.nc")
    for other in (extended, mcdist.load(folder / "shards"), mcdist.load(folder / "saved.nc")):
        assert other.digest == whole.digest
        assert other.check().table.equals(whole.check().table)
    return whole, mcdist.load(folder / "shards")
