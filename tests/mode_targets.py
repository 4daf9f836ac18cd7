"""Draws, shaped (chain, draw, column), from targets whose modes are known."""

import numpy as np
from scipy import signal


def slow(rng, shape, rho):
    """Stationary standard normal AR(1) chains."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def walk(rng, logp, starts, draws, step):
    """Random-walk Metropolis on a vectorized log density."""
    x = np.array(starts, float)
    here, out = logp(x), np.empty((len(x), draws, x.shape[1]))
    for at in range(draws):
        y = x + step * rng.standard_normal(x.shape)
        there = logp(y)
        taken = np.log(rng.random(len(x))) < there - here
        x[taken], here[taken] = y[taken], there[taken]
        out[:, at] = x
    return out


def stuck(rng, centers, widths=1.0, rho=0.8, draws=1000):
    """One chain at each centre."""
    centers = np.array(centers, float).reshape(len(centers), 1, -1)
    noise = slow(rng, (len(centers), draws, centers.shape[2]), rho)
    return centers + np.reshape(widths, (-1, 1, 1)) * noise


def mixed(rng, centers, widths=1.0, weights=None, draws=1000):
    """Four chains of independent draws from a normal mixture."""
    centers = np.array(centers, float).reshape(len(centers), -1)
    mode = rng.choice(len(centers), (4, draws), p=weights)
    noise = rng.standard_normal((4, draws, centers.shape[1]))
    return centers[mode] + np.broadcast_to(widths, len(centers))[mode][..., None] * noise


def mixture(centers, widths, weights):
    """The vectorized log density of a normal mixture."""
    centers = np.array(centers, float).reshape(len(centers), -1)
    scales = np.log(weights) - centers.shape[1] * np.log(widths)

    def logp(x):
        squares = (((x[..., None, :] - centers) / np.reshape(widths, (-1, 1))) ** 2).sum(axis=-1)
        return np.logaddexp.reduce(scales - squares / 2, axis=-1)

    return logp


def turned(rng, x):
    return x @ np.linalg.qr(rng.standard_normal((x.shape[-1],) * 2))[0]


def ring(rng, columns=2, width=0.04):
    x = rng.standard_normal((4, 600, columns))
    x[..., :2] /= np.linalg.norm(x[..., :2], axis=-1, keepdims=True)
    x[..., :2] *= 1 + width * rng.standard_normal((4, 600, 1))
    return x
