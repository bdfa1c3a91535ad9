"""Reading the options of a simulated model."""

from __future__ import annotations

from .._kernels.draws import SEQUENCES, Draws
from .._limits import DRAWS, check_cells, check_limit
from .._messages import check_count, check_option

DEFAULT_DRAWS = 512


def read_draws(number: int | None, dimensions: int, seed: int, sequence: str) -> Draws:
    number = DEFAULT_DRAWS if number is None else check_count("draws", number)
    check_limit("draws", number, DRAWS, "A few thousand are nearly always enough.")
    check_cells("the draws", 20 * number, dimensions)
    return Draws(
        number,
        dimensions,
        check_count("seed", seed, 0),
        check_option("sequence", sequence, SEQUENCES),
    )
