"""Results, summaries and checks, with labels."""
