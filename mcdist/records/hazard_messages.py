"""What a run records when its randomness may not come from its own stream."""

_FIX = "Draw only from the rng that your function is given"
_GLOBAL = (
    "The job draws from {}, so the seed does not fix the result and workers may repeat each "
    "other's draws. " + _FIX + "{}, or pass seeding='global' to the job."
)
NUMPY = _GLOBAL.format(
    "NumPy's global generator (np.random.*)", " (for SciPy, pass random_state=rng)"
)
PYTHON = _GLOBAL.format("Python's global generator (the random module)", "")
NUMBA = _GLOBAL.format("Numba's global generator (np.random.* or random.* in compiled code)", "")
CAPTURED = (
    "The job draws from a generator that it captured (a {}, perhaps inside a frozen SciPy "
    "distribution). Each worker gets a copy, so draws are duplicated, and the seed does not fix "
    "the result. " + _FIX + " (for SciPy, pass random_state=rng)."
)
EDITED = (
    "The job changes its parameter {!r}, so its numbers depend on what ran before. Have it work "
    "on a copy, or keep what changes in the chain's state."
)
DUPLICATED = (
    "Two batches on different streams gave the very same samples, so draws are duplicated and "
    "error bars are too small. The job may be seeding a generator of its own. " + _FIX + "."
)
SET = (
    "The chain's state holds a set, whose order changes when it moves between processes. If the "
    "step depends on that order, the result depends on the workers. Use a list or a dict."
)
VIEW = (
    "The chain's state holds two arrays that share memory. They become separate copies when the "
    "state moves between processes, which changes the result. Hold one array, and slice it "
    "inside the step."
)


def unrepeatable(where: str, what: str, moved: bool) -> str:
    """For work that gave other numbers the second time. It `moved` from a worker to the caller."""
    setting = "a setting, library or file that the workers do not share with this process; "
    return (
        f"Computed twice, {where} gave two different answers{what and f', in {what}'}, so the "
        f"seed does not fix the result. Likely causes are {setting * moved}a generator that the "
        "job or a library makes for itself; a value kept from one call to the next; or the clock. "
        f"{_FIX}, or pass seeding='integer' to IID for code that takes a seed."
    )
