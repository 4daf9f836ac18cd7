"""Finding and weighing the modes of a cloud of draws."""
