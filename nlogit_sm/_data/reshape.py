"""Wide data to long."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._messages import listing
from .._types import Frame, Labels
from ..exceptions import DataError, SpecificationError
from .labels import as_list
from .table import Table, as_frame
from .wide import WideColumns, WideShape, filled_with, unique_ids


def wide_to_long(
    data: Frame,
    *,
    choice: Labels = None,
    alternatives: Sequence[Any] | Mapping[Any, Any],
    varying: Mapping[str, WideColumns] | None = None,
    available: WideColumns | None = None,
    case: Labels = None,
    tasks: Iterable[Any] | None = None,
) -> pd.DataFrame:
    """Turn one row per case into one row per case and alternative.

    Parameters
    ----------
    data : DataFrame
        One row per case.
    choice : column name, optional
        Holds the chosen alternative, by its code or its name. A pattern such as ``"chosen_{alt}"``
        or a list of columns reads a flag for each alternative instead. Leave it out for data to
        predict on.
    alternatives : sequence or mapping
        The alternatives in order, or a map from the codes in `choice` to their names. A
        pattern is filled with the name if those columns exist, and else with the code.
    varying : mapping, optional
        For each long column: a pattern such as ``"cost.{alt}"``, a list with a wide column for each
        alternative, or a map from alternative to column. One that a map leaves out gets NaN.
    available : str, list or mapping, optional
        The availability columns, in the same forms. An alternative that a map leaves out is
        always available.
    case : column name or list of them, optional
        Holds a unique id for each row. By default cases are numbered from 1.
    tasks : sequence, optional
        If a row holds several choices, write ``{task}`` in the names above, as in
        ``"price{task}_{alt}"``. These are its values. By default, the columns' numbers.

    Returns
    -------
    DataFrame
        Columns ``case``, ``alt``, ``choice`` (0/1) and, if asked for, ``available``; then the
        varying columns; then every other column, repeated down its case. With ``{task}``, each
        task is a case and has the column ``task``. The row's id stays as a column, which by default
        is ``respondent``. A wholly blank task is left out.

    Examples
    --------
    >>> import pandas as pd, nlogit_sm as nl
    >>> wide = pd.DataFrame(
    ...     {"took": ["bus", "car"], "cost.bus": [2, 3], "cost.car": [6, 5], "age": [19, 45]}
    ... )
    >>> nl.wide_to_long(
    ...     wide, choice="took", alternatives=["bus", "car"], varying={"cost": "cost.{alt}"}
    ... )
       case  alt  choice  cost  age
    0     1  bus       1     2   19
    1     1  car       0     6   19
    2     2  bus       0     3   45
    3     2  car       1     5   45
    """
    table, shape = Table(as_frame(data)), WideShape.read(alternatives, varying, available)
    table = table.take(np.flatnonzero(~table.blank_rows(np.arange(len(table)))))
    ids = (
        pd.RangeIndex(1, len(table) + 1)
        if case is None
        else unique_ids(table.resolve("case", case))
    )
    if templates := _task_templates(table, shape, choice):
        table, shape = _one_row_a_task(
            table, shape, templates, tasks, ids if case is None else None
        )
        ids, case = pd.RangeIndex(1, len(table) + 1), None
    elif tasks is not None:
        raise SpecificationError(
            "tasks= needs {task} in the names of the columns, as in choice='answer{task}'."
        )
    size, used = len(shape.labels), {n for n in (choice, case) if not is_list_like(n)}

    def gather(name: str, spec: Any, default: float = np.nan, flags: str = "") -> pd.Series:
        columns = shape.columns(table, name, spec)
        used.update(map(table.find, columns.values()))
        return shape.stack(table, columns, default, flags)

    long = {"case": ids.repeat(size), "alt": pd.Index(shape.labels)[np.tile(range(size), len(ids))]}
    if is_list_like(choice) or ("{alt}" in str(choice) and table.find(choice) is None):
        long["choice"] = _whole(gather("choice", choice, 0, "a chosen flag").to_numpy())
    elif choice is not None:
        long["choice"] = _whole(shape.chosen(table.column(choice)))
    if available is not None:
        long["available"] = _whole(
            gather("available", shape.available, 1, "availability").to_numpy()
        )
    stacked = {name: gather(name, spec) for name, spec in shape.varying.items()}
    others = [name for name in table.names if name not in used]
    names = pd.Index([*long, *stacked, *others])
    if names.has_duplicates:
        is_id = "case" in others and not templates
        hint = " If 'case' holds the ids, pass case='case'." if is_id else ""
        raise DataError(
            f"The long frame would have two columns named {listing(names[names.duplicated()])}. "
            f"Rename the wide one first.{hint}"
        )
    repeated = {name: table.column(name).repeat(size).reset_index(drop=True) for name in others}
    return pd.DataFrame({**long, **stacked, **repeated})


def _task_templates(table: Table, shape: WideShape, choice: Any) -> list[str]:
    """The names of columns with {task} still in them, and any {alt} filled in."""
    found = []
    for spec in (choice, shape.available, *shape.varying.values()):
        for name in spec.values() if isinstance(spec, Mapping) else as_list(spec):
            if isinstance(name, str) and "{task}" in name:
                filled = (name.replace("{alt}", str(j)) for j in (*shape.labels, *shape.codes))
                if not (own := [each for each in filled if filled_with(table, each, "{task}")]):
                    raise DataError(
                        f"No column of the data matches {name!r}. {table.absence(name)}"
                    )
                found += own
    return list(dict.fromkeys(found))


def _one_row_a_task(
    table: Table, shape: WideShape, templates: list[str], tasks: Any, numbers: pd.Index | None
) -> tuple[Table, WideShape]:
    """With a column named as each template. A task that is wholly blank was not shown."""
    if tasks is None:
        numbered = (
            set(filter(str.isdecimal, filled_with(table, each, "{task}"))) for each in templates
        )
        tasks = sorted(set.intersection(*numbered), key=int)
        _refuse_half_a_task(table, templates, tasks)
    if isinstance(tasks, (int, np.integer)):
        raise SpecificationError(
            f"tasks= lists the tasks. For {tasks} of them, write range(1, {int(tasks) + 1})."
        )
    tasks = as_list(tasks)
    if not tasks or len(set(tasks)) < len(tasks):
        raise SpecificationError(
            "Give tasks= each value of {task} once, as in tasks=range(1, 9) or tasks=['A', 'B']."
        )
    # Stacking the tasks is stacking alternatives, under another name.
    by_task = WideShape(tasks, tasks, {})
    columns = {each: {t: each.replace("{task}", str(t)) for t in tasks} for each in templates}
    stacked = pd.DataFrame({each: by_task.stack(table, own) for each, own in columns.items()})
    used = {name for own in columns.values() for name in own.values()}
    kept = {name: table.column(name) for name in table.names if name not in used}
    if "task" in kept:
        raise DataError("The long frame would have two columns named 'task'. Rename the wide one.")
    if numbers is not None and "respondent" not in kept:
        kept = {"respondent": pd.Series(numbers), **kept}
    frame = pd.DataFrame(kept, range(len(table))).take(np.arange(len(table)).repeat(len(tasks)))
    labels = [int(t) if isinstance(t, str) and t.isdecimal() else t for t in tasks]
    frame.insert(0, "task", labels * len(table))
    frame = pd.concat([frame.reset_index(drop=True), stacked], axis=1)
    varying = {
        name: dict.fromkeys(shape.labels, spec)
        if isinstance(spec, str) and spec in columns
        else spec
        for name, spec in shape.varying.items()
    }
    is_blank = Table(stacked).blank_rows(np.arange(len(stacked)))
    return Table(frame[~is_blank]), replace(shape, varying=varying)


def _refuse_half_a_task(table: Table, templates: list[str], tasks: list[str]) -> None:
    """A slip in one column's name must not lose a whole task."""
    found = Counter(
        t for each in templates for t in filled_with(table, each, "{task}") if t.isdecimal()
    )
    for task, times in found.items():
        if task not in tasks and 2 * times >= len(templates):
            names = (each.replace("{task}", task) for each in templates)
            absent = next(name for name in names if table.find(name) is None)
            raise DataError(
                f"{table.absence(absent)} To leave task {task} out, list the others in tasks=."
            )


def _whole(flags: Any) -> Any:
    return flags if np.isnan(flags).any() else flags.astype(int)
