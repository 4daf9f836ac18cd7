import numpy as np
import pytest
from scipy import stats

import mcdist
from mcdist import InputError, kernels
from mcdist.errors import OutputError


def run(kernel, start, n=10):
    return mcdist.run(mcdist.Chains(kernel, start, chains=1, warmup=0), n, seed=1, workers=1)


def normal(x):
    return -0.5 * (x * x).sum(axis=-1)


def halves(x):
    x //= 2
    return normal(x)


def scales(x):
    x /= 2
    return normal(x)


def clips(x):
    x[x < 0] = 0
    return normal(x)


def subtracts(y, x):
    y -= x
    return normal(y)


def step(rng, x):
    return x + rng.normal(size=x.shape)


@pytest.mark.parametrize(
    ("kernel", "start"),
    [
        (kernels.RandomWalk(scales), [0, 0]),
        (kernels.RandomWalk(scales, vectorized=True), [0, 0]),
        (kernels.RandomWalk(lambda s: scales(s["a"])), {"a": [0, 0], "b": 0}),
        (kernels.Slice(clips), [0, 0]),
        (kernels.Tempering(scales), [0, 0]),
        (kernels.Tempering(halves, propose=lambda rng, x: x + rng.choice([-2, 2])), [0, 0]),
        (kernels.MetropolisHastings(scales, step), np.zeros(2)),
        (kernels.MetropolisHastings(normal, step, logq=subtracts), np.ones(2)),
        (kernels.Independence(scales, stats.norm([0, 0])), np.zeros(2)),
        (kernels.Independence(normal, stats.norm([0, 0]), scales), np.zeros(2)),
        (kernels.Cycle([kernels.Slice(scales)]), [0, 0]),
        (kernels.Gibbs({0: kernels.Slice(scales)}), np.zeros(2)),
        (kernels.Gibbs({0: kernels.Slice(scales)}), np.ones(2)),
    ],
)
def test_a_density_that_works_in_place_is_refused_even_if_the_start_hides_it(kernel, start):
    with pytest.raises(OutputError, match="in place"):
        run(kernel, start)


def test_trying_a_density_out_leaves_the_start_as_it_was():
    still = kernels.MetropolisHastings(normal, lambda rng, x: x + 1e6)
    kernel = kernels.Gibbs({(0, 1): still, 2: kernels.Cycle([still, still])})
    assert run(kernel, np.array([1, 2, 3])).draws["x"].values[0, 0].tolist() == [1, 2, 3]


def test_an_independence_proposal_must_fit_the_state():
    with pytest.raises(InputError, match="each coordinate"):
        run(kernels.Independence(lambda x: -np.sum(x * x), stats.norm()), np.zeros(3))


def test_an_independence_proposal_on_the_simplex():
    kernel = kernels.Independence(lambda x: np.log(x) @ [1, 2, 3], stats.dirichlet([1, 1, 1]))
    table = run(kernel, np.ones(3) / 3, 1000).summary()
    assert (abs(table["mean"] - np.array([2, 3, 4]) / 9) < 4 * table["mcse"]).all()
