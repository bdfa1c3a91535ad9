"""What every model is made of: a utility, errors and a mixing distribution, and what they give."""
