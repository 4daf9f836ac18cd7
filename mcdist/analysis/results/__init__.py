"""What a run returns, and what a store holds."""
