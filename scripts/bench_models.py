"""The routes of `mcdist.models` against nutpie, PyMC and NumPyro, on five posteriors.

    python scripts/bench_models.py
    python scripts/bench_models.py --models kidiq radon_mn --routes from_pymc nutpie --seeds 1 2 3

Speed is the least bulk ESS of any recorded variable, for each second of processor time. Each route
runs 4 chains of 1,000 draws on one core, in double precision, with its own default warm-up, which
is counted. NumPyro has no default, and gets its manual's usual 1,000. Compiling is timed apart.
The slow peers take only the first seed, unless --all-seeds is given.

`worst z` is the largest gap from posteriordb's means, in standard errors of both. For the two
models that it does not cover, it is the gap from nutpie's. The script needs the `bench` extra, and
the data that posteriors.py names.
"""

import os

for _name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
os.environ["JAX_ENABLE_X64"] = "1"

import argparse  # noqa: E402
import logging  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402

import numpy as np  # noqa: E402
import posteriors  # noqa: E402
import xarray as xr  # noqa: E402

import mcdist  # noqa: E402

CHAINS, DRAWS = 4, 1000
PAIRS = [("from_pymc", "nutpie"), ("from_pymc", "pymc"), ("from_numpyro", "numpyro")]
SLOW = ("pymc", "numpyro")


def timed(fn, *arguments):
    began = time.process_time()
    return fn(*arguments), time.process_time() - began


def recorded(model):
    return [var.name for var in (*model.free_RVs, *model.deterministics)]


# Each route compiles a model, and returns sample(seed) -> (draws, divergences).


def of_job(job, params=None):
    def sample(seed, n=DRAWS):
        result = mcdist.run(job, n, seed=seed, params=params, workers=1, progress=False)
        return result.draws, int(result.sample_stats["divergences"].sum())

    sample(0, 64)
    return sample


def from_pymc(name):
    return of_job(mcdist.models.from_pymc(posteriors.for_pymc(name)))


def from_numpyro(name):
    return of_job(mcdist.models.from_numpyro(posteriors.for_numpyro(name)), posteriors.data(name))


def nutpie(name):
    import nutpie

    model = posteriors.for_pymc(name)
    compiled = nutpie.compile_pymc_model(model)

    def sample(seed):
        options = {"chains": CHAINS, "cores": 1, "save_warmup": False, "progress_bar": False}
        trace = nutpie.sample(compiled, draws=DRAWS, seed=seed, **options)
        draws = xr.Dataset({name: trace.posterior[name] for name in recorded(model)})
        return draws, int(trace.sample_stats["diverging"].sum())

    return sample


def pymc(name):
    import pymc as pm

    model = posteriors.for_pymc(name)

    def sample(seed, draws=DRAWS, tune=1000):
        options = {"chains": CHAINS, "cores": 1, "progressbar": False, "nuts_sampler": "pymc"}
        options |= {"compute_convergence_checks": False, "random_seed": seed, "model": model}
        trace = pm.sample(draws, tune=tune, **options)
        draws = xr.Dataset({name: trace.posterior[name] for name in recorded(model)})
        return draws, int(trace.sample_stats["diverging"].sum())

    # pm.sample compiles again at each call. Its second short run shows how long that takes.
    sample(0, 1, 1)
    sample.compiling = timed(sample, 0, 1, 1)[1]
    return sample


def numpyro(name):
    import jax
    from numpyro.infer import NUTS

    # MCMC.run would compile at each call, so its kernel is put in a scan that is compiled once.
    data, kernel, warmup = posteriors.data(name), NUTS(posteriors.for_numpyro(name)), 1000

    def chain(key):
        def step(state, _):
            state = kernel.sample(state, (), data)
            return state, (state.z, state.diverging)

        first = kernel.init(key, warmup, model_kwargs=data)
        steps = jax.lax.scan(step, first, length=warmup + DRAWS)[1]
        points, diverging = jax.tree.map(lambda part: part[warmup:], steps)
        return jax.vmap(kernel.postprocess_fn((), data))(points), diverging.sum()

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()

    def sample(seed):
        chains = [compiled(key) for key in jax.random.split(jax.random.key(seed), CHAINS)]
        draws, diverging = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        axes = {k: ("chain", "draw", f"{k}_dim_0")[: v.ndim] for k, v in draws.items()}
        return xr.Dataset({k: (axes[k], v) for k, v in draws.items()}), int(diverging.sum())

    return sample


ROUTES = {route.__name__: route for route in (nutpie, from_pymc, pymc, from_numpyro, numpyro)}


def measure(route, name, seeds):
    """The compiling time, each seed's (seconds, ESS, divergences), and the pooled means."""
    (sample, compiling), rows, tables = timed(ROUTES[route], name), [], []
    for seed in seeds:
        (draws, divergences), seconds = timed(sample, seed)
        ess = min(float(values.min()) for values in mcdist.ess(draws).values())
        rows.append((seconds - getattr(sample, "compiling", 0), ess, divergences))
        tables.append(mcdist.summary(draws)[["mean", "mcse"]])
    mean = sum(table["mean"] for table in tables) / len(tables)
    error = sum(table["mcse"] ** 2 for table in tables) ** 0.5 / len(tables)
    return compiling, np.array(rows), {label: (mean[label], error[label]) for label in mean.index}


def worst_gap(means, reference):
    pairs = [(means[label], other) for label, other in reference.items()]
    return max((abs(a[0] - b[0]) / np.hypot(a[1], b[1]) for a, b in pairs), default=np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=posteriors.NAMES, default=posteriors.NAMES)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=list(ROUTES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--all-seeds", action="store_true")
    options = parser.parse_args()
    if not posteriors.FOLDER.is_dir():
        print(f"Skipped: the data are not in {posteriors.FOLDER}.")
        return
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core that it may use
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    speeds = {}
    print(f"{'model':14}{'route':13}compile s   run s     ESS   ESS/s  diverged  worst z")
    for name in options.models:
        reference = posteriors.published(name)
        for route in (route for route in ROUTES if route in options.routes):
            seeds = options.seeds[: 1 if route in SLOW and not options.all_seeds else None]
            compiling, rows, means = measure(route, name, seeds)
            seconds, ess, divergences = rows.mean(axis=0)
            speeds[route, name], gap = ess / seconds, worst_gap(means, reference)
            reference = reference or (means if route == "nutpie" else {})
            figures = f"{compiling:9.1f}{seconds:8.3f}{ess:8.0f}{ess / seconds:8.0f}"
            print(f"{name:14}{route:13}{figures}{divergences:10.1f}{gap:9.1f}", flush=True)
    for ours, peer in PAIRS:
        if {ours, peer} <= set(options.routes):
            ratios = [speeds[ours, name] / speeds[peer, name] for name in options.models]
            each = ", ".join(f"{n} {r:.2f}" for n, r in zip(options.models, ratios, strict=True))
            print(f"{ours} / {peer}: geometric mean {np.exp(np.log(ratios).mean()):.2f} ({each})")


if __name__ == "__main__":
    main()
