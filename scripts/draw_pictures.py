"""Draw the pictures in docs/: python scripts/draw_pictures.py [FOLDER]"""

import io
import sys
from pathlib import Path

import numpy as np
from PIL import Image

import mcdist
from mcdist import kernels

WEIGHTS = np.array([0.9, 0.09, 0.01])
CENTERS = np.array([[-9.0, -5.0], [9.0, -4.0], [0.0, 10.0]])
WIDTHS = np.array([1.2, 0.8, 1.0])


def logp(x):
    squares = ((x - CENTERS) ** 2).sum(axis=1) / WIDTHS**2
    return np.logaddexp.reduce(np.log(WEIGHTS / WIDTHS**2) - squares / 2)


def modes():
    """Four chains start in each mode of a mixture, and none leaves."""
    kernel = kernels.RandomWalk(logp)
    job = mcdist.Chains(kernel, starts=np.tile(CENTERS, (4, 1)))
    return mcdist.plot.modes(mcdist.run(job, 4000, seed=1, workers=1), logp)


def batch_means():
    """Metropolis on N(0, 1), with steps that are right, too small and far too small."""

    def step(rng, x, size):
        proposal = x + rng.uniform(-size, size)
        return proposal if np.log(rng.random()) < (x**2 - proposal**2) / 2 else x

    job = mcdist.Chains(step, lambda rng: rng.normal())
    result = mcdist.run(job, 10_000, seed=1, workers=1, sweep={"size": [3, 0.7, 0.05]})
    return mcdist.plot.batch_means(result)


def save(figure, path):
    """With a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs"
    for draw in (modes, batch_means):
        save(draw(), folder / f"{draw.__name__}.png")
