"""What each model supplies: parameters, a likelihood and probabilities."""
