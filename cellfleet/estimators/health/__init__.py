"""Health as a slow estimator: a few physical parameters, fitted to whole charges and drives."""
