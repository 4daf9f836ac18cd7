"""What a run records when its randomness may not come from its own stream."""

_FIX = "Draw only from the rng that your function is given"
_GLOBAL = (
    "The job draws from {}, so the seed does not fix the result and workers may repeat each "
    "other's draws. " + _FIX + "{}."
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
UNREPEATABLE = (
    "The job does not draw from its stream, and gave two different answers for one stream, so "
    "the seed does not fix the result. It may be making a generator of its own. " + _FIX + "."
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
