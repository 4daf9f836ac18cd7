"""Labels for arrays computed from a run."""

from mcdist.io.results.datasets import label

__all__ = ["label"]
