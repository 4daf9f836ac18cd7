"""Datasets to and from disk: stores, saved results and other tools' files."""
