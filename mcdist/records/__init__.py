"""What a run is, and what it has done."""
