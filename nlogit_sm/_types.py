"""Names for the kinds of argument that the public signatures take."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from typing_extensions import Self as Self
    from typing_extensions import Unpack as Unpack
else:
    Self = Unpack = Any  # typing has them from Python 3.11


class OtherFrame(Protocol):
    """A polars frame, or any table that converts itself to pandas."""

    def to_pandas(self) -> Any: ...


Frame: TypeAlias = "pd.DataFrame | OtherFrame | Mapping[str, ArrayLike]"

Label: TypeAlias = Hashable  # of an alternative, a nest or a column

Labels: TypeAlias = "Label | Iterable[Label]"

Column: TypeAlias = "Label | ArrayLike"  # a name, or a value for each row

Nests: TypeAlias = Mapping[Any, Iterable[Any]]

Params: TypeAlias = "ArrayLike | Mapping[str, float] | pd.Series"

Constraints: TypeAlias = "str | Sequence[str] | Mapping[str, float] | tuple[ArrayLike, ArrayLike]"

Bound: TypeAlias = "tuple[float | None, float | None]"

Bounds: TypeAlias = "Mapping[str, Bound] | Sequence[Bound]"

Changes: TypeAlias = "Mapping[Any, float | str | Mapping[Any, float | str]]"

Settings: TypeAlias = "Mapping[Any, Any]"  # a value, a list of values, or either by alternative

Additions: TypeAlias = "Mapping[Any, Label | Mapping[str, Any]]"

Seed: TypeAlias = "int | np.random.Generator | None"

File: TypeAlias = "str | PathLike[str] | IO[bytes]"

Namespace: TypeAlias = "Mapping[str, Any] | patsy.EvalEnvironment | int"

UtilityCallable: TypeAlias = Callable[[Any, pd.DataFrame], ArrayLike]

Missing: TypeAlias = Literal["drop", "raise", "drop_alternative"]

Outcome: TypeAlias = Literal["choice", "counts"]

Distributions: TypeAlias = Mapping[str, str]
