"""``python -m nlogit_sm``: refit published tables, and compare."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from ._messages import near_match
from ._replication.figures import Figure, comparison, fitted
from ._replication.tables import TABLES, hausman_mcfadden

_TOUR = ("travel-mnl", "travel-nested", "travel-iia", "travel-elasticities")


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if every figure holds, 1 on a mismatch, and 2 if a named table lacks its data."""
    parser = argparse.ArgumentParser(
        prog="python -m nlogit_sm",
        description="Refit published tables. With no arguments, tour Greene's travel mode models.",
    )
    parser.add_argument("names", nargs="*", metavar="table", help="tables to refit")
    parser.add_argument("--list", action="store_true", help="name the tables")
    parser.add_argument("--all", action="store_true", help="refit every table")
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in TABLES:
            parser.error(f"there is no table {name!r}.{near_match(name, TABLES)} See --list.")
    if options.list:
        for name, table in TABLES.items():
            print(f"{name:25}{table.title} ({table.source})")
        return 0
    if not options.names and not options.all:
        nested = fitted("travel-nested-ru1")
        for shown in (
            fitted("travel-mnl").summary(),
            nested.summary(),
            nested.lr_test(),
            hausman_mcfadden(),
            nested.elasticities("invc"),
        ):
            print(shown, end="\n\n")
    checked, skipped = list[Figure](), []
    for name in TABLES if options.all else options.names or _TOUR:
        table = TABLES[name]
        try:
            rows = list(table.rows())
        except ImportError as error:
            print(f"Skipped {name}. {error}\n", file=sys.stderr)
            skipped.append(name)
            continue
        figures = [row for row in rows if isinstance(row, Figure)]
        remarks = [f"Source: {table.source}.", *(row for row in rows if isinstance(row, str))]
        print(comparison(f"{name}: {table.title}", figures, remarks), end="\n\n")
        checked += figures
    holding = sum(figure.holds for figure in checked)
    print(
        f"{holding} of {len(checked)} figures agree."
        + (f" Tables skipped: {len(skipped)}." if skipped else "")
    )
    return 1 if holding < len(checked) else 2 if skipped and not options.all else 0


if __name__ == "__main__":
    sys.exit(main())
