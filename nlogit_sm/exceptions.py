"""The errors this package raises. Each is a ``ValueError``."""

from statsmodels.tools.sm_exceptions import PerfectSeparationError

__all__ = [
    "DataError",
    "IdentificationError",
    "LimitError",
    "SeparationError",
    "SpecificationError",
]


class DataError(ValueError):
    """The data cannot be read as choices."""


class SpecificationError(ValueError):
    """The formula, the nests or an option is malformed."""


class IdentificationError(ValueError):
    """The data cannot tell some parameter values apart."""


class SeparationError(IdentificationError, PerfectSeparationError):
    """The likelihood has no finite maximum."""


class LimitError(ValueError):
    """The request is larger than the package will attempt."""
