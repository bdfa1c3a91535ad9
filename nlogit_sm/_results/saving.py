"""Saving and loading results, with or without their data."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.tools.sm_exceptions import ValueWarning

from .._analysis.goodness import data_notes
from .._analysis.populations.variable_kinds import Kinds
from .._messages import Note, listing, warn
from .._portable import holds, pack
from .._restore import FORMAT, restore
from .._types import File
from ..exceptions import DataError, SpecificationError
from . import state
from .inference import LikelihoodResults

# A container this short may match the number of cases or people by chance.
_FEW = 30


class Saveable(LikelihoodResults):
    """Pickles as one call of ``restore`` on plain data."""

    bootstrap_results: pd.DataFrame
    _unsaved: Sequence[str] = ()  # the user's attributes that held data when it was removed

    def remove_data(self) -> None:
        """Drop the data from these results. The summary and predictions on new data still work.

        The model that was fitted, and other results from it, keep theirs.

        Examples
        --------
        >>> light = results.model.fit()
        >>> light.remove_data()
        >>> light.predict(travel.head(4)).round(2).tolist()
        [0.12, 0.33, 0.17, 0.37]
        """
        if self.model._loaded is None:
            return
        is_data = _data_detector(self.model)
        _refuse_hidden_data(self.model, is_data)
        self._unsaved = [n for n, value in self._saveable().items() if holds(value, is_data)]
        for name in self._learners:
            self._fact(name)
        Kinds(self._fit, self._fit.choice_data).learn_all()
        self._facts["data_notes"] = data_notes(self._fit, anonymous=True)
        self.model = self.model._without_data()
        self._fit_options = dataclasses.replace(self._fit_options, cluster=None, market=None)
        self.cov_kwds.pop("groups", None)
        if (draws := self._estimate.integration) is not None:  # the centres are people's own
            self._estimate = dataclasses.replace(
                self._estimate, integration={**draws, "centres": None}
            )
        self.__dict__.pop("_fit", None)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a path or binary file, in a format that later releases will read.

        Parameters
        ----------
        fname : str, path or file
            `load` reads it back.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.

        Examples
        --------
        >>> results.save("nested.pickle", remove_data=True)
        >>> nl.load("nested.pickle")
        <NestedLogit results: 210 cases, log likelihood -187.68246>
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        # Serialised first, so that a failure cannot spoil an existing file.
        content = pickle.dumps(saved, protocol=4)
        with get_file_obj(fname, "wb") as file:
            file.write(content)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Load saved results. The file is a pickle, so load only one that you trust."""
        results = load_pickle(fname)
        if not isinstance(results, Saveable):
            raise DataError(
                f"The file holds a {type(results).__name__}, not the results of a choice model."
            )
        return results

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), cov_kwds=dict(self.cov_kwds), _facts=dict(self._facts))
        twin.__dict__.pop("_fit", None)
        twin._shown = self._shown.copy()
        return twin

    @property
    def _user_attributes(self) -> dict[str, Any]:
        own = {"model", "k_constant", "cov_type", "cov_kwds", "mle_retvals", "mle_settings"}
        own |= {"bootstrap_results", "_fit_options", "_estimate", "_facts", "_shown", "_unsaved"}
        return {
            name: value
            for name, value in vars(self).items()
            if name not in own and not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _saveable(self) -> dict[str, Any]:
        kept = {}
        for name, value in self._user_attributes.items():
            with contextlib.suppress(SpecificationError):
                pack(value, name)
                kept[name] = value
        return {name: value for name, value in kept.items() if name not in self._unsaved}

    def _state(self) -> state.State:
        replicates, attributes = getattr(self, "bootstrap_results", None), self._saveable()
        if lost := [name for name in self._user_attributes if name not in attributes]:
            text = (
                f"Your attribute {listing(lost)} is left out of the saved results: it cannot be "
                "pickled, or it holds the data that was removed."
            )
            warn([Note(text, ValueWarning)])
        return {
            "model": self.model._state(),
            "fit": state.dump_fit(self._fit_options, self._estimate),
            "facts": self._facts,
            "attributes": attributes,
            "bootstrap": None if replicates is None else replicates.to_numpy(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, "results", self.model._packed_type(), pack(self._state()))

    @classmethod
    def _from_state(cls, model: Any, saved: state.State) -> Any:
        results = cls(model, *state.load_fit(saved["fit"]))
        results._facts.update(saved["facts"])
        results.__dict__.update(saved["attributes"])
        if saved["bootstrap"] is not None:
            results.bootstrap_results = pd.DataFrame(saved["bootstrap"], columns=model.exog_names)
        return results


def _data_detector(model: Any) -> Callable[[Any], bool]:
    table, sample = model._loaded.choice_data.table, model._loaded.choice_data.sample
    sizes = {
        len(table),
        len(table.given),
        sample.sets.n_rows,
        sample.sets.n_cases,
        len(np.unique(sample.people)),
    }
    case = model._spec.design_info.keys.case

    def is_data(part: Any) -> bool:
        if isinstance(part, pd.DataFrame) and case in (*part.columns, *part.index.names):
            return True
        is_container = isinstance(part, (list, tuple, dict)) or getattr(part, "ndim", 0) != 0
        is_container = is_container or type(part).__module__.startswith("polars")
        is_sized = is_container and not isinstance(part, type) and hasattr(part, "__len__")
        return is_sized and len(part) > _FEW and (len(part) in sizes or table.fits(part))

    return is_data


def _refuse_hidden_data(model: Any, is_data: Callable[[Any], bool]) -> None:
    """The user's own functions are saved with whatever they use, which may be the data itself."""
    for name, value in model._user_objects():
        if holds(value, is_data):
            raise DataError(
                f"The data cannot be removed, because {name!r} uses an object that has an entry "
                "for each row, case or person, and would be saved with it. Make that a column of "
                "the frame, or pass the function just the number that it needs."
            )
