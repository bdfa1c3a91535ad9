"""A file or folder for each family: its class, its probabilities and any estimator of its own."""
