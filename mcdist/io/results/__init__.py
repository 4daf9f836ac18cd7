"""A result as datasets and files."""
