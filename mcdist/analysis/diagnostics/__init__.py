"""Diagnostics of chains."""
