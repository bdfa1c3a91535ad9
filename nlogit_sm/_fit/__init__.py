"""From a model and a sample to estimates: starts, the search, covariance and remarks."""
