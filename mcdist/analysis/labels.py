"""Labels for arrays computed from a run."""

from mcdist.io.datasets import label

__all__ = ["label"]
