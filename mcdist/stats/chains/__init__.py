"""Mathematics of correlated draws."""
