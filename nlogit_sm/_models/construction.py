"""Making a model from a formula, from arrays, or from its saved state."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from .._analysis.fitted import EstimationData, require
from .._data.rows import MISSING_OPTIONS, Keys, Rows
from .._data.table import Table
from .._families.base import Family
from .._families.estimator import Estimator
from .._formula.design_info import ChoiceData, DesignInfo
from .._formula.factors import Factor
from .._formula.features import Features
from .._formula.names import caller_namespace
from .._formula.parse import Formula, parse_formula
from .._kernels.threads import use_threads
from .._messages import check_keywords, check_option, warn
from .._portable import pack
from .._restore import FORMAT, restore
from .._results import state
from .._results.results import ChoiceResults
from ..exceptions import SpecificationError
from .arrays import require_numbers, table_of_arrays

_Model = TypeVar("_Model", bound="Construction")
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


class Construction(GenericLikelihoodModel):
    """A subclass names its family, and overrides the hooks that shape its data."""

    _family_type: ClassVar[type[Family]]
    _estimator_type: ClassVar[type[Estimator]] = Estimator
    _results_type: ClassVar[type[ChoiceResults]] = ChoiceResults
    _outcomes: ClassVar[tuple[str, ...]] = ("choice", "counts")
    _data_options: ClassVar[tuple[str, ...]] = ()  # those that shape the data and not the family
    _simulated: ClassVar[bool] = False
    _loaded: EstimationData | None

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
        given = {
            "case": case,
            "alt": alt,
            "base": base,
            "available": available,
            "freq_weights": freq_weights,
            "weights": weights,
            "missing": missing,
        }
        model, options = cls.__new__(cls), {**given, **options}
        model._check_options(options)
        namespace = caller_namespace(eval_env)
        table = Table(data, subset)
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
        design_info = DesignInfo(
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
            choice_data = design_info.learn(rows)
            del rows
            own = {
                p.name: plain(options[p.name]) for p in self._family_options() if p.name in options
            }
            self._assemble(design_info, own, choice_data, formula)
        warn(choice_data.notes)

    def _assemble(
        self,
        design_info: DesignInfo,
        options: dict[str, Any],
        choice_data: ChoiceData | None,
        formula: str | None,
        plan: Any = None,
    ) -> None:
        self.formula, self._options = formula, options
        family = self._family = self._family_type(design_info, **options)
        family.adopt(family.plan_for(choice_data.sample) if plan is None and choice_data else plan)
        family.check_names()
        self._loaded = (
            None
            if choice_data is None
            else EstimationData(choice_data, self._estimator_type(family, choice_data.sample))
        )
        self.k_constant, self.k_extra = int(family.has_constants), len(family.extras)
        self.nparams = len(family.names)

    @classmethod
    def _like(cls: type[_Model], other: Construction, **options: Any) -> _Model:
        """Another model of the same utility on the same sample."""
        model = cls.__new__(cls)
        model._assemble(
            other._family.design_info, options, require(other._loaded).choice_data, other.formula
        )
        return model

    def _without_data(self: _Model) -> _Model:
        model = type(self).__new__(type(self))
        model._assemble(
            self._family.design_info, self._options, None, self.formula, self._family.plan
        )
        return model

    def _state(self) -> state.State:
        return {
            "formula": self.formula,
            "options": {k: getattr(v, "function", v) for k, v in self._options.items()},
            "plan": self._family.plan,
            "recipe": state.dump_design_info(self._family.design_info),
            "data": self._loaded and state.dump_data(self._loaded.choice_data),
        }

    @classmethod
    def _from_state(cls: type[_Model], saved: state.State) -> _Model:
        model, design_info = cls.__new__(cls), state.load_design_info(saved["recipe"])
        choice_data = saved["data"] and state.load_data(saved["data"], design_info)
        model._assemble(design_info, saved["options"], choice_data, saved["formula"], saved["plan"])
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
    """A copy of an option in built-in containers, which later edits cannot reach."""
    if isinstance(option, (Mapping, pd.Series)):
        return {key: plain(value) for key, value in option.items()}
    if isinstance(option, (set, frozenset)):
        return sorted(option, key=str)
    return [plain(item) for item in option] if pd.api.types.is_list_like(option) else option
