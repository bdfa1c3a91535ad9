"""The cross-nested and paired combinatorial logits."""
