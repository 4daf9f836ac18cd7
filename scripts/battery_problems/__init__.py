"""The problems of `battery.py`. Each file is a family, and lists its own in `PROBLEMS`."""
