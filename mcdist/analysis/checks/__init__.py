"""The summary, the verdict and the stopping rule."""
