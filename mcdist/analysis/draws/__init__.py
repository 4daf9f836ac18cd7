"""Anyone's draws in one form."""
