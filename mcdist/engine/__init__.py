"""Running a job: tasks, clusters and stopping."""
