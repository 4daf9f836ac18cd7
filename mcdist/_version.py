"""This release's number, and which changes of version can change a run's numbers."""

from collections.abc import Mapping

__version__ = "0.2.0"


def version_changes(old: Mapping[str, str], new: Mapping[str, str]) -> str:
    """In words. mcdist's own is left out, since a result keeps its digest between releases."""
    changed = [k for k, v in old.items() if k != "mcdist" and new.get(k, v) != v]
    return ", ".join(f"{k} {old[k]} against {new[k]}" for k in changed)
