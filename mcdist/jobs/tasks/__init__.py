"""Doing one task."""
