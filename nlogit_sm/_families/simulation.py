"""What the simulated models share."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from .._kernels.draws import SEQUENCES, Draws
from .._limits import DRAWS, check_cells, check_limit
from .._messages import check_count, check_option
from .base import Family


class SimulatedFamily(Family):
    draws: Draws

    def _set_draws(self, number: Any, dimensions: int, seed: Any, sequence: Any) -> None:
        check_limit(
            "draws", check_count("draws", number), DRAWS, "A few thousand are nearly always enough."
        )
        check_cells("the draws", 20 * number, dimensions)
        self.draws = Draws(
            int(number),
            dimensions,
            check_count("seed", seed, 0),
            check_option("sequence", sequence, SEQUENCES),
        )

    def with_draws(self, **changes: Any) -> Any:
        twin = copy.copy(self)
        twin.draws = replace(self.draws, **changes)
        return twin

    def with_seed(self, seed: int) -> Family | None:
        return self.with_draws(seed=self.draws.seed + seed)

    def describe_draws(self) -> str:
        return f"{self.draws.number:,} {self.draws.sequence.title()} draws, seed {self.draws.seed}"
