"""Functions that return jobs. Each gets clusters, stores, sweeps and stopping rules from `run`."""

__all__: list[str] = []
