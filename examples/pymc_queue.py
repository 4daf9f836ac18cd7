"""A PyMC model, taken through a queue with a time limit until its means are precise.

Each slot in the queue runs this same file, which goes on from the store. It exits with status 75
while there is more to do, so a Slurm script can put itself back in the queue:

    #SBATCH --time=10 --requeue
    python pymc_queue.py
    if [ $? -eq 75 ]; then scontrol requeue "$SLURM_JOB_ID"; fi

However many slots it takes, the draws are those of one unbroken run.
"""

import sys

import pymc as pm

import mcdist

with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
    effect = pm.Data("effect", [28.0, 8, -3, 7, -1, 1, 18, 12], dims="school")
    error = pm.Data("error", [15.0, 10, 16, 11, 9, 11, 10, 18], dims="school")
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
    pm.Normal("y", theta, error, observed=effect, dims="school")

job = mcdist.models.from_pymc(model, target_accept=0.99, var_names=["mu", "tau", "theta"])

if __name__ == "__main__":
    precise = mcdist.Precision(atol=0.15)
    # A model this small needs one core. Leave out workers to use all that the slot has.
    result = mcdist.run(
        job, 20_000, seed=1, workers=1, store="schools", until=precise, time_limit="8m"
    )
    print(result)
    sys.exit(0 if result.complete else 75)
