"""Random streams: reaching one from its address, and drawing from it quickly."""
