"""The test by repeating, and the hazards that it decides."""
