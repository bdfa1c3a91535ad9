"""Saving and loading results, with or without their data."""

from __future__ import annotations

import copy
import dataclasses
import pickle
from typing import Any

import pandas as pd
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.iolib.smpickle import load_pickle

from .._portable import pack
from .._restore import FORMAT, restore
from ..exceptions import DataError
from . import state
from .inference import FACTS, LikelihoodResults


class Saveable(LikelihoodResults):
    """Pickles as one call of ``restore`` on plain data."""

    bootstrap_results: pd.DataFrame

    def remove_data(self) -> None:
        """Drop the data from these results. The summary and predictions on new data still work.

        The model that was fitted, and other results from it, keep theirs.
        """
        if self.model._loaded is None:
            return
        for name in FACTS:
            self._fact(name)
        self.model = self.model._without_data()
        self._fit_options = dataclasses.replace(self._fit_options, cluster=None)
        self.cov_kwds.pop("groups", None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a path or binary file, in a format that later releases will read.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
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
    def load(cls, fname: Any) -> Any:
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
        return twin

    def _state(self) -> state.State:
        replicates = getattr(self, "bootstrap_results", None)
        return {
            "model": self.model._state(),
            "fit": state.dump_fit(self._fit_options, self._estimate),
            "facts": self._facts,
            "bootstrap": None if replicates is None else replicates.to_numpy(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, "results", self.model._packed_type(), pack(self._state()))

    @classmethod
    def _from_state(cls, model: Any, saved: state.State) -> Any:
        results = cls(model, *state.load_fit(saved["fit"]))
        results._facts = saved["facts"]
        if saved["bootstrap"] is not None:
            results.bootstrap_results = pd.DataFrame(saved["bootstrap"], columns=model.exog_names)
        return results
