"""The estimator contract, and everything that is written once against it."""
