"""Integration over a cube or a box."""
