import numpy as np
import pytest
from cube_problems import agrees, run

import mcdist
from mcdist.methods import stratified

CHANCES, SPREADS = np.array([0.7, 0.2, 0.1]), np.array([1.0, 4.0, 30.0])


def normals(rng, n, k, spread=1.0):
    return rng.normal(k, spread * SPREADS[k], n)


def own(f=lambda x: x, **options):
    return stratified(f, sampler=normals, probabilities=CHANCES, **options)


def allocation(result, cell=0):
    return np.array(result._record.spec.estimators[cell]["allocation"])


@pytest.mark.parametrize(
    ("chosen", "variance"),
    [
        ("proportional", CHANCES @ SPREADS**2),
        ("optimal", (CHANCES @ SPREADS) ** 2),
        ([1, 1, 1], 3 * CHANCES**2 @ SPREADS**2),
    ],
)
def test_each_allocation_has_its_textbook_variance(chosen, variance):
    result = run(own(allocation=chosen), 10**6)
    row = result.summary().loc["x"]
    assert agrees(row, 0.4)
    assert result.n * row.mcse**2 == pytest.approx(variance, rel=0.1)


def test_costly_strata_get_fewer_points_at_any_scale():
    costs = np.array([1, 1, 25])
    ideal = CHANCES * SPREADS / np.sqrt(costs)
    for scale in (1e-200, 1e200):
        job = own(lambda x, scale: x * scale, allocation="optimal", costs=costs)
        found = allocation(run(job, 1000, params={"scale": scale}))
        assert found == pytest.approx(256 * ideal / ideal.sum(), rel=0.1)


def test_the_pilot_uses_other_streams_and_is_not_counted():
    seen = []
    result = run(stratified(lambda u: seen.append(u) or u[:, 0], 1, 4, allocation="optimal"), 256)
    assert result.n == 256
    assert len(np.unique(np.vstack(seen))) == 256 + 4096


def test_each_cell_of_a_sweep_is_tuned_and_flat_strata_keep_a_point():
    job = stratified(lambda u, edge: u[:, 0] < edge, 1, 10, allocation="optimal")
    result = run(job, 10**5, sweep={"edge": [0.15, 0.85]})
    assert [allocation(result, cell).argmax() for cell in (0, 1)] == [1, 8]
    assert allocation(result).min() >= 1
    assert agrees(result.summary(), [0.15, 0.85])
    assert agrees(mcdist.difference(result), 0.7)


def test_the_sampler_and_f_each_get_their_params():
    job = own(lambda x, power: x**power, batch_size=100)
    result = run(job, 30_000, params={"power": 2, "spread": 0.01})
    assert agrees(result.summary(), CHANCES @ (np.arange(3) ** 2 + (0.01 * SPREADS) ** 2))
    with pytest.raises(mcdist.InputError, match="'sprad'"):
        run(job, 10, params={"power": 2, "sprad": 1})


def test_cells_are_counted_in_c_order_and_weighted_by_their_share():
    seen = []
    counts = [[1, 2, 3], [4, 5, 60]]
    job = stratified(lambda u: seen.append(u) or u[:, 0] * u[:, 2], 3, [2, 1, 3], allocation=counts)
    assert agrees(run(job, 7500).summary(), 0.25)
    found = np.histogram2d(*seen[0][:, ::2].T, bins=[2, 3], range=[(0, 1)] * 2)[0]
    assert (found == 100 * np.array(counts)).all()


def first(u):
    return u[:, 0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stratified(first), "Give dim"),
        (lambda: stratified(first, 30, 10), "Divide only the axes"),
        (lambda: stratified(first, 3, [2, 2]), "each of the 3 axes"),
        (lambda: stratified(first, 1, 10, points=5), "points must be at least 10"),
        (lambda: stratified(first, 1, 2, costs=[1, 2]), "serve only"),
        (lambda: stratified(first, 1, 2, allocation="best"), "must be one of"),
        (lambda: stratified(first, 1, 2, allocation=[0.5, 0.5]), "whole number"),
        (lambda: own(allocation=[3, 0, 1]), "stratum 1 has 0"),
        (lambda: own(allocation="optimal", costs=[1, 2]), "list of 3 numbers"),
        (lambda: own(bounds=(0, 1)), "describe a grid"),
        (lambda: own(lambda x: x * np.nan, allocation="optimal"), "In the pilot"),
        (lambda: stratified(first, sampler=normals), "probabilities must be a list"),
        (lambda: stratified(first, sampler=normals, probabilities=[0.5, 0.4]), "sum to 0.9"),
        (lambda: stratified(first, sampler=first, probabilities=[1]), r"sampler\(rng, n, k"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(mcdist.InputError, match=words):
        run(make(), 1000)
