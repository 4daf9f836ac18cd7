from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcdist.stats.modes.atlas import linked
from mcdist.stats.modes.climb import climb
from mcdist.stats.modes.proposal import Proposal, bent, in_pieces
from mcdist.stats.modes.summit import survey_summit


def test_a_light_patch_between_two_modes_does_not_join_them():
    claims = np.array([[0.99, 0.01, 0], [0.01, 0.99, 0], [0.55, 0.4, 0.05]])
    assert linked(claims).tolist() == [0, 1, 0]


def test_arcs_that_claim_each_other_are_one_mode():
    claims = np.array([[7, 3, 0, 0], [2, 7, 1, 0], [0, 1, 7, 2], [0, 0, 3, 7]]) / 10
    assert linked(claims).tolist() == [0, 0, 0, 0]


@given(st.integers(1, 6), st.floats(1, 100), st.integers(0, 2**32))
def test_a_piece_is_students_t(size, df, seed):
    center, axes, points = np.split(
        np.random.default_rng(seed).normal(size=(2 * size + 6, size)), [1, 2 * size + 3]
    )
    law = stats.multivariate_t(center[0], axes.T @ axes, df)
    found = Proposal.one(center[0], axes, df).log_density(points)
    np.testing.assert_allclose(found, law.logpdf(points), 1e-7, 1e-7)


@given(st.integers(1, 12), st.sampled_from([2.0, 5.0, 1000.0]), st.integers(0, 2**32))
def test_the_rough_mass_of_a_t_is_right_whatever_its_shape(size, df, seed):
    rng = np.random.default_rng(seed)
    axes = rng.normal(size=(2 * size + 2, size)) * 10 ** rng.uniform(-2, 2, size)
    logp = Proposal.one(np.zeros(size), axes, df).log_density
    peak = climb(logp, None, axes[0], np.abs(axes[1]) / 10, rng)
    assert abs(survey_summit(logp, peak.point, peak.lp, peak.width, rng).log_mass) < 0.7


def test_a_bend_is_found_in_many_dimensions_and_fitted_in_pieces():
    rng = np.random.default_rng(1)
    turn, z = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(2000, 12))
    z[:, 1] += z[:, 0] ** 2 - 1

    def logp(x):
        z = x @ turn.T
        return -0.5 * ((z * z).sum(axis=1) - z[:, 1] ** 2 + (z[:, 1] - z[:, 0] ** 2 + 1) ** 2)

    points, ball = z @ turn, Proposal.one(np.zeros(12), np.eye(12), 1000)
    ways, count = bent(logp, ball, points[:64])
    assert count == 2
    assert np.linalg.norm(turn[2:] @ ways[:, :2]) < 0.01
    pieces = in_pieces(ball, points, ways, count, rng).guarded()
    assert np.var(logp(points) - pieces.log_density(points)) < 0.3
    slow = replace(pieces, shortcuts=())
    np.testing.assert_allclose(pieces.distances(points), slow.distances(points))
