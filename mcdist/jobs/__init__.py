"""What one batch computes."""
