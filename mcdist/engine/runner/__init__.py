"""The runner: a child process of a worker that holds only the user's program."""
