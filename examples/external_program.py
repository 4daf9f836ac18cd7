"""A simulator that is a separate program: it reads a file, takes a seed and writes a file.

Here the program is a few lines of awk, which sum the squares of the steps of a random walk.
"""

import subprocess
import tempfile
from pathlib import Path

import mcdist

SIMULATOR = """
{ srand(seed); for (i = 0; i < $1; i++) total += (2 * rand() - 1) ^ 2 }
END { print total > "output.txt" }
"""


def simulate(seed, steps=300):
    # A folder for each replicate, so that those which run at once do not share files.
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "input.txt").write_text(f"{steps}\n")
        command = ["awk", "-v", f"seed={seed}", SIMULATOR, "input.txt"]
        subprocess.run(command, cwd=scratch, check=True)
        return float(Path(scratch, "output.txt").read_text())


job = mcdist.IID(simulate, vectorized=False, seeding="integer")

if __name__ == "__main__":
    # A replicate that hangs is ended, with the program, and recorded as a failure.
    print(mcdist.run(job, 100, seed=1, timeout="1m", on_error="record"))
    print("The exact mean is 300 / 3 = 100.")
