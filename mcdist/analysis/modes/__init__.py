"""The modes that chains reached, and their weights."""
