"""Running against a store."""
