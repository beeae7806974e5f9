"""What every estimator is made of: samples, settings, the contract, checkpoints and compilation."""
