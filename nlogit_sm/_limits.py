"""Sizes past which a request is refused at once, before memory runs out."""

from .exceptions import LimitError

PARAMETERS = 5_000

DRAWS = 1_000_000

CELLS = 1_000_000_000

PROBIT_ALTERNATIVES = 50

LAGUERRE_POINTS = 150

TIE = 12

TREES = 5_000


def check_limit(what: str, asked: int, limit: int, remedy: str) -> None:
    if asked > limit:
        raise LimitError(f"This asks for {asked:,} {what}, and the limit is {limit:,}. {remedy}")


def check_parameters(asked: int) -> None:
    check_limit(
        "parameters",
        asked,
        PARAMETERS,
        "Look for an id or a number used as a categorical term; with very many alternatives, "
        "remove their constants (choice ~ 0 + ...).",
    )


def check_cells(what: str, rows: int, columns: int) -> None:
    check_limit(
        f"numbers in {what} ({rows:,} by {columns:,})",
        rows * columns,
        CELLS,
        "Use fewer terms, alternatives or cases.",
    )
