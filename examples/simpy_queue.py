"""The mean wait in a queue with one server, from a SimPy model that knows nothing of mcdist.

The model draws from Python's `random`, so the job asks for that to be seeded for each replicate.
"""

import random

import simpy

import mcdist

ARRIVALS, SERVICE = 0.5, 1.0  # customers a minute


def customer(env, server, waits):
    arrived = env.now
    with server.request() as turn:
        yield turn
        waits.append(env.now - arrived)
        yield env.timeout(random.expovariate(SERVICE))


def door(env, server, waits, customers):
    for _ in range(customers):
        yield env.timeout(random.expovariate(ARRIVALS))
        env.process(customer(env, server, waits))


def mean_wait(rng, customers=250, settling=50):
    env, waits = simpy.Environment(), []
    env.process(door(env, simpy.Resource(env), waits, customers))
    env.run()
    return sum(waits[settling:]) / (customers - settling)


job = mcdist.IID(mean_wait, vectorized=False, seeding="global")

if __name__ == "__main__":
    print(mcdist.run(job, 200, seed=1))
    print(f"In the long run the mean wait is {ARRIVALS / SERVICE / (SERVICE - ARRIVALS):.3f}.")
