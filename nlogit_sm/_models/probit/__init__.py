"""The multinomial probit."""
