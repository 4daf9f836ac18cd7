"""What a store knows of the model that filled it."""

from __future__ import annotations

from typing import Any

Model = dict[str, Any]
"""A fingerprint: `numbers`, a hash of the first `n` samples or "" if there is none; the `seconds`
that they took; and hashes of the job's `code` and `data`. It is `timed` if an output may be a
measured time, so that the hash need not repeat."""

MODEL_FIELDS = {"numbers": str, "n": int, "seconds": int | float, "code": str, "data": str}


def comparable(a: Model, b: Model) -> bool:
    """Whether two fingerprints hash the same samples."""
    timed = a.get("timed") or b.get("timed")
    return bool(a["numbers"] and b["numbers"]) and a["n"] == b["n"] and not timed


def same_model(a: Model, b: Model) -> bool:
    """Judged by their numbers if that can be done, and otherwise by their code and data."""
    keys = ("numbers",) if comparable(a, b) else ("code", "data")
    return a["numbers"] == b["numbers"] != "" or all(a[key] == b[key] for key in keys)
