"""The No-U-Turn sampler: its trajectories, its metric and its warm-up."""
