"""What every model class shares: construction, the likelihood's interface, fitting and saving."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from .._analysis import prediction
from .._analysis.fit import Loaded, require
from .._data.rows import MISSING_OPTIONS, Keys, Rows
from .._data.table import Table, as_frame
from .._estimation.restrictions import read_params
from .._families.base import Family
from .._families.objective import Objective
from .._formula.factors import Factor, caller_namespace
from .._formula.features import Features
from .._formula.parse import Formula, parse_formula
from .._formula.recipe import Reading, Recipe
from .._kernels.arrays import Array, dense
from .._kernels.likelihood import Likelihood
from .._kernels.threads import use_threads
from .._limits import check_cells
from .._messages import check_keywords, check_option, warn
from .._portable import pack
from .._progress import Progress
from .._restore import FORMAT, restore
from .._results import state
from .._results.results import ChoiceResults
from ..exceptions import SpecificationError
from .arrays import require_numbers, table_of_arrays
from .request import make_request

_Model = TypeVar("_Model", bound="ChoiceModel")
_SIMULATION_STREAM = 0x5EED
_COMMON_OPTIONS = (
    "case",
    "alt",
    "base",
    "available",
    "freq_weights",
    "weights",
    "missing",
    "outcome",
)


class ChoiceModel(GenericLikelihoodModel):
    """The base of every model here. Use a subclass, usually through `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome, with a row for each case and alternative.
    exog : array_like
        The finished design. No constants are added.
    case, alt, **options
        As in `from_formula`.
    """

    _family_type: ClassVar[type[Family]]
    _objective_type: ClassVar[type[Objective]] = Objective
    _results_type: ClassVar[type[ChoiceResults]] = ChoiceResults
    _outcomes: ClassVar[tuple[str, ...]] = ("choice", "counts")
    _data_options: ClassVar[tuple[str, ...]] = ()  # those that shape the data and not the family
    _simulated: ClassVar[bool] = False
    _loaded: Loaded | None

    def __init__(self, endog: Any, exog: Any, *, case: Any, alt: Any, **options: Any) -> None:
        # statsmodels' own constructor drops rows and not cases, so it is not called.
        options = {"case": case, "alt": alt, **options}
        self._check_options(options)
        table, outcome, columns = table_of_arrays(endog, exog, options)
        self._build(
            table,
            Factor.of_column(outcome),
            self._array_features(table, columns, options),
            options,
            None,
        )

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        case: Any,
        alt: Any,
        base: Any = None,
        available: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        **options: Any,
    ) -> _Model:
        """Make a model from long data: one row for each case and alternative.

        Parameters
        ----------
        formula : str
            ``outcome ~ generic | case-specific | alternative-specific``, each part a patsy formula.
            ``among(...)`` is 1 on the alternatives or nests that it names.
        data : DataFrame
            pandas or polars. It is never changed.
        subset : array_like, optional
            A boolean for each row, or index labels.
        case, alt : column name, index level or array
        base : label, optional
            The alternative with no constant. By default, the first.
        available : column name or array, optional
            0 on a row means the same as leaving the row out.
        freq_weights, weights : column name or array, optional
            Numbers of identical cases, and sampling weights. The latter make ``"HC0"`` the default
            covariance.
        missing : {"drop", "raise", "drop_alternative"}
            What a missing value does: drop its case, raise, or make its row unavailable.
        eval_env : mapping, patsy.EvalEnvironment or int, optional
            Where the formula finds the caller's functions.
        **options
            ``outcome="counts"`` for quantities or shares, and the options of the class.
        """
        given = dict(
            case=case,
            alt=alt,
            base=base,
            available=available,
            freq_weights=freq_weights,
            weights=weights,
            missing=missing,
        )
        model, options = cls.__new__(cls), {**given, **options}
        model._check_options(options)
        namespace = caller_namespace(eval_env)
        table = Table(as_frame(data), subset)
        for role in ("case", "alt"):
            table.resolve(role, options[role])  # a misread file shows first as a missing key
        outcome, features = model._formula_features(formula, table, namespace, options)
        model._build(table, Factor.bind(outcome, table, namespace), features, options, formula)
        return model

    @classmethod
    def _family_options(cls) -> list[inspect.Parameter]:
        parameters = inspect.signature(cls._family_type).parameters.values()
        return [parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    def _check_options(self, options: Mapping[str, Any]) -> None:
        own = self._family_options()
        check_keywords(
            type(self).__name__,
            options,
            [*_COMMON_OPTIONS, *self._data_options, *(p.name for p in own)],
        )
        for parameter in own:
            if parameter.default is parameter.empty and parameter.name not in options:
                raise SpecificationError(f"{type(self).__name__} needs {parameter.name}=.")

    def _parse(self, formula: str, options: Mapping[str, Any]) -> Formula:
        return parse_formula(formula)

    def _formula_features(
        self, formula: str, table: Table, namespace: Mapping[str, Any], options: dict[str, Any]
    ) -> tuple[str, Features]:
        parsed = self._parse(formula, options)
        return parsed.outcome, Features.bind(parsed.parts, parsed.constants, table, namespace)

    def _array_features(
        self, table: Table, columns: list[Any], options: dict[str, Any]
    ) -> Features:
        require_numbers(table, columns)
        return Features.of_columns({"generic": columns})

    def _groups(self, options: Mapping[str, Any], known: Sequence[Any]) -> dict[Any, list[Any]]:
        """The names that ``among`` knows besides the alternatives."""
        return {}

    def _build(
        self,
        table: Table,
        outcome: Factor,
        features: Features,
        options: dict[str, Any],
        formula: str | None,
    ) -> None:
        keys = Keys(*(table.attach(role, options.get(role)) for role in Keys._fields))
        missing = check_option("missing", options.get("missing", "drop"), MISSING_OPTIONS)
        kind = check_option("outcome", options.get("outcome", self._outcomes[0]), self._outcomes)
        rows = Rows(table, keys, missing)
        recipe = Recipe(
            keys,
            outcome,
            kind,
            features,
            missing,
            base=options.get("base"),
            simulated=self._simulated,
            from_arrays=formula is None,
            censored=options.get("within") is not None,
            groups=self._groups(options, rows.named_alternatives()),
        )
        with use_threads(None):
            reading = recipe.learn(rows)
            del rows
            own = {
                p.name: plain(options[p.name]) for p in self._family_options() if p.name in options
            }
            self._assemble(recipe, own, reading, formula)
        warn(reading.notes)

    def _assemble(
        self,
        recipe: Recipe,
        options: dict[str, Any],
        reading: Reading | None,
        formula: str | None,
        plan: Any = None,
    ) -> None:
        self.formula, self._options = formula, options
        family = self._family = self._family_type(recipe, **options)
        family.adopt(family.plan_for(reading.sample) if plan is None and reading else plan)
        family.check_names()
        self._loaded = (
            None
            if reading is None
            else Loaded(reading, self._objective_type(family, reading.sample))
        )
        self.k_constant, self.k_extra = int(family.has_constants), len(family.extras)
        self.nparams = len(family.names)

    @classmethod
    def _like(cls: type[_Model], other: ChoiceModel, **options: Any) -> _Model:
        """Another model of the same utility on the same sample."""
        model = cls.__new__(cls)
        model._assemble(
            other._family.recipe, options, require(other._loaded).reading, other.formula
        )
        return model

    def _without_data(self: _Model) -> _Model:
        model = type(self).__new__(type(self))
        model._assemble(self._family.recipe, self._options, None, self.formula, self._family.plan)
        return model

    @property
    def data(self) -> SimpleNamespace:
        """The names and the frame, where statsmodels' tools look for them."""
        names, frame = self.exog_names, self._loaded and self._loaded.reading.table.frame
        return SimpleNamespace(
            xnames=names, param_names=names, cov_names=names, ynames=self.endog_names, frame=frame
        )

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return self._family.names

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._family.recipe.outcome_name

    @property
    def alternatives(self) -> list[Any]:
        """The alternatives, in the order that tables use."""
        return list(self._family.alternatives)

    @property
    def nobs(self) -> float:
        """The number of cases, each counted by its frequency weight."""
        return float(require(self._loaded).reading.sample.frequency.sum())

    @cached_property
    def endog(self) -> Array | None:
        """The outcome on the rows in use, in the frame's order."""
        if self._loaded is None:
            return None
        sample = self._loaded.reading.sample
        return sample.observed[np.argsort(sample.source)]

    @cached_property
    def exog(self) -> Array | None:
        """The design on the rows in use, in the frame's order. It is built on first use."""
        if self._loaded is None:
            return None
        sample = self._loaded.reading.sample
        check_cells("the full design", sample.sets.n_rows, sample.layout.n_coefficients)
        return (sample.design.matrix() if self._family.linear else sample.values)[
            np.argsort(sample.source)
        ]

    def initialize(self) -> None:
        """Does nothing: the constructor has done it all."""

    def _at(self, params: Any) -> tuple[Likelihood, Array]:
        return require(self._loaded).objective.likelihood, read_params(params, self.exog_names)

    def loglike(self, params: Any) -> float:
        """The weighted log likelihood. Parameters go by position, or by name in a dict or Series."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point).value

    def loglikeobs(self, params: Any) -> Array:
        """The weighted log likelihood of each case, in order of appearance, or of each panel member."""
        likelihood, point = self._at(params)
        return likelihood.contributions(point)

    def nloglikeobs(self, params: Any) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point, 1).gradient

    def score_obs(self, params: Any) -> Array:
        """The gradient of each element of `loglikeobs`, a row each."""
        likelihood, point = self._at(params)
        scores = likelihood.scores(point)
        check_cells("the scores", *scores.shape)
        return dense(scores)

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point, 2).hessian

    def information(self, params: Any) -> Array:
        """The observed information, minus `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None, which: str = "prob", **keys: Any) -> pd.Series:
        """Predict at any parameters. The other arguments are those of ``results.predict``."""
        which, point = prediction.check_which(which), read_params(params, self.exog_names)
        reading = prediction.reading_for(self._family, self._loaded, exog, which, keys)
        return prediction.on_index(
            reading, prediction.per_row(self._family, reading, point, which), which
        )

    def simulate(self, params: Any, seed: Any = None) -> pd.Series:
        """Draw an outcome for each row of the model's data.

        Parameters
        ----------
        params : array_like, dict or Series
        seed : int or Generator, optional

        Returns
        -------
        Series
            On the frame's index, coded as the model's outcome is. A dropped case has NaN.
        """
        reading, point = require(self._loaded).reading, read_params(params, self.exog_names)
        if not np.isfinite(self._family.log_prob(point, reading.sample.thinned(1000))).any():
            raise SpecificationError("The model has no probabilities at these parameters.")
        # A stream of its own, in case the same seed also made the variables.
        rng = np.random.default_rng(
            [int(seed), _SIMULATION_STREAM] if isinstance(seed, (int, np.integer)) else seed
        )
        drawn = self._family.simulate(point, reading.sample, rng)
        outcome = reading.on_index(
            drawn, np.nan if self._family.recipe.kind == "rank" else 0.0, self.endog_names
        )
        return outcome if outcome.isna().any() else outcome.astype(int)

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Array], None] | None = None,
        retall: bool = False,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        bounds: Any = None,
        n_starts: int = 1,
        seed: int = 0,
        threads: int | None = None,
        **kwargs: Any,
    ) -> Any:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            By name they may be partial. By default the model starts from the MNL.
        method : str
            ``"newton"``, or statsmodels' ``"bfgs"``, ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``,
            ``"powell"``, ``"basinhopping"`` or ``"minimize"``, whose result Newton steps then verify.
        maxiter : int, optional
            0 evaluates the model at `start_params`.
        full_output : bool
            Accepted as in statsmodels. ``mle_retvals`` is always there.
        disp : bool
            Show progress on standard error.
        callback : callable, optional
            Called with the parameters after each iteration.
        retall : bool
            Keep each iteration's parameters in ``mle_retvals["allvecs"]``.
        cov_type : {"nonrobust", "opg", "HC0", "HC1", "cluster"}, optional
            By default the observed Hessian, or ``"HC0"`` under sampling weights.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column name or array, and ``use_correction``.
        bounds : dict or sequence of pairs, optional
            ``{"lambda:ground": (0, 1)}``. The key ``"lambda"`` covers every ``lambda:...``.
        n_starts : int
            Starts after the first are random, and the best maximum is kept.
        seed : int
            For the random starts.
        threads : int, optional
            By default ``NLOGIT_SM_THREADS``, or the number of cores up to 8. The results are the
            same for any number.
        **kwargs
            The options of a statsmodels method, such as ``gtol``.

        Returns
        -------
        ChoiceResults
        """
        loaded, path = require(self._loaded), []
        with use_threads(threads), Progress(type(self).__name__, bool(disp)) as progress:

            def report(iteration: int, value: float, params: Array) -> None:
                progress.update(f"iteration {iteration}, log likelihood {value:.5f}")
                path.append(params)
                if callback:
                    callback(params)

            request = make_request(
                self._family,
                loaded.reading,
                start_params,
                method,
                maxiter,
                cov_type,
                cov_kwds,
                bounds,
                n_starts,
                seed,
                kwargs,
            )
            progress.update("finding starting values")
            estimate = loaded.objective.estimate(
                replace(request, report=report) if disp or callback or retall else request
            )
        warn(estimate.notes)
        results = self._results_type(self, request, estimate)
        if retall:
            results.mle_retvals["allvecs"] = path
        return results

    def fit_constrained(self, constraints: Any, start_params: Any = None, **options: Any) -> Any:
        """Maximise the likelihood under linear constraints.

        Parameters
        ----------
        constraints : str, list of str, dict or (R, q)
            Anything that ``t_test`` takes, such as ``"lambda:drive = 1, invt = 2 * ttme"``.
        start_params, **options
            As in `fit`.
        """
        return self.fit(start_params, _constraints=constraints, **options)

    def _state(self) -> state.State:
        return {
            "formula": self.formula,
            "options": self._options,
            "plan": self._family.plan,
            "recipe": state.dump_recipe(self._family.recipe),
            "data": self._loaded and state.dump_reading(self._loaded.reading),
        }

    @classmethod
    def _from_state(cls: type[_Model], saved: state.State) -> _Model:
        model, recipe = cls.__new__(cls), state.load_recipe(saved["recipe"])
        reading = saved["data"] and state.load_reading(saved["data"], recipe)
        model._assemble(recipe, saved["options"], reading, saved["formula"], saved["plan"])
        return model

    @classmethod
    def _packed_type(cls) -> Any:
        """This package's classes are saved under their public names."""
        package = __name__.partition(".")[0]
        return (
            "named",
            package if cls.__module__.startswith(package + ".") else cls.__module__,
            cls.__qualname__,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, "model", self._packed_type(), pack({"model": self._state()}))


def plain(option: Any) -> Any:
    """A private copy of an option in built-in containers, so that later edits cannot reach the model."""
    if isinstance(option, (Mapping, pd.Series)):
        return {key: plain(value) for key, value in option.items()}
    if isinstance(option, (set, frozenset)):
        return sorted(option, key=str)
    return [plain(item) for item in option] if pd.api.types.is_list_like(option) else option
