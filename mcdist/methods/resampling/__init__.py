"""The bootstrap and Monte Carlo tests."""
