"""Samples that carry weights."""
