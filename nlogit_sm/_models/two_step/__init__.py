"""The nested logit, estimated step by step."""
