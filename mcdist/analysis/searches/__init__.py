"""The estimators of jobs that seek optima from many starts."""
