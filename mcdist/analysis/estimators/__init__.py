"""An estimator for each kind of job."""
