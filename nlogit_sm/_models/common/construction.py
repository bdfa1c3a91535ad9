"""Making a model from a formula, from arrays, or from its saved state."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from ..._analysis.fitted import EstimationData, FittedModel, can_estimate, require
from ..._analysis.hypotheses.segments import Fitter
from ..._data.choice_data import ChoiceData
from ..._data.layouts import has_one_row_a_case, single_rows
from ..._data.rows import MISSING_OPTIONS, Keys, Rows
from ..._data.table import Table
from ..._data.wide import WideTable
from ..._fit.estimator import Estimator
from ..._formula.design_info import DesignInfo
from ..._formula.factors import Factor
from ..._formula.features import Features
from ..._formula.other_dialects import check_constants, check_operators, check_terms, hints
from ..._formula.parse import parse_formula
from ..._formula.user_code import caller_namespace
from ..._messages import check_keywords, check_option, warn
from ..._numerics.threads import use_threads
from ..._parts.errors import Errors
from ..._parts.mixing import Mixing
from ..._parts.specification import Specification
from ..._portable import pack, snapshot
from ..._progress import Progress
from ..._restore import FORMAT, restore
from ..._results import state
from ..._results.choice_results import ChoiceResults
from ..._types import Nests
from ...exceptions import DataError, IdentificationError, SpecificationError
from ..nested.nested_errors import Nested
from ..nonlinear.utility_function import UtilityFunction
from ..scale_formula import ScaledErrors
from . import presets
from .control_inputs import check_control_options, learn_control, with_controls
from .model_inputs import Inputs, array_inputs, as_traits, formula_inputs, texts_of
from .presets import Options, show_shared_options
from .wide_inputs import check_wide_options, is_wide

_Model = TypeVar("_Model", bound="Construction")

_PACKAGE = __name__.partition(".")[0]

# These shape the data. The other options shape the parts, and are saved.
_DATA_OPTIONS = {
    *Keys._fields, "base", "missing", "outcome", "within", "variables", "offset", "ties",
    "unranked", "varying", "alternatives", "endogenous", "instruments", "market", "absorb",
    "size", "nest_columns",
}  # fmt: skip

_OWN_ATTRIBUTES = {
    "formula", "k_constant", "k_extra", "nparams", "endog", "exog", "freq_weights", "_options",
    "_spec", "_loaded",
}  # fmt: skip


@dataclass
class _FormulaCall:
    """What ``from_formula`` hands to the constructor as ``endog``, so that a subclass's runs."""

    formula: str
    data: Any
    subset: Any
    namespace: Mapping[str, Any]
    has_arrived: bool = False


class Construction(GenericLikelihoodModel):
    """statsmodels' own constructor drops rows and not cases, so it is not called."""

    _title: ClassVar[str] = "Choice model"
    _results_type: ClassVar[type[ChoiceResults]] = ChoiceResults
    _outcomes: ClassVar[tuple[str, ...]] = ("choice", "counts")
    _needs: ClassVar[tuple[str, ...]] = ()  # options that must be given
    _numbers_people: ClassVar[bool] = False
    _nests_overlap: ClassVar[bool] = False
    _takes_controls: ClassVar[bool] = True
    _loaded: EstimationData | None

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if _is_ours(cls) and "from_formula" in vars(cls) and "shares" not in cls._outcomes:
            show_shared_options(cls.__init__)
            show_shared_options(vars(cls)["from_formula"].__func__)

    @property
    def _estimator_type(self) -> type[Estimator]:
        return presets.estimator_for(self._spec)

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return presets.errors_for(design_info, options)

    def _mixing(self, design_info: DesignInfo, coefficients: list[str], options: Options) -> Mixing:
        return presets.mixing_for(design_info, coefficients, options)

    def _specify(self, design_info: DesignInfo, options: Options) -> Specification:
        utility = presets.utility_for(design_info, options)
        mixing = self._mixing(design_info, utility.coefficients, options)
        errors = self._errors(design_info, options)
        if len(design_info.features.last_columns("scale")):
            errors = ScaledErrors(design_info, errors)
        return Specification(design_info, errors, utility, mixing)

    @classmethod
    def _signature(cls) -> Mapping[str, inspect.Parameter]:
        """The options of the package's class that this one is, or derives from."""
        own = next(c for c in cls.__mro__ if _is_ours(c) and "__init__" in vars(c))
        parameters = inspect.signature(own).parameters
        return {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}

    @classmethod
    def _given(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Of a method's ``locals()``, the options that are not at their defaults."""
        return {
            name: arguments[name]
            for name, parameter in cls._signature().items()
            if arguments[name] is not parameter.default
        }

    @classmethod
    def _from_formula(cls: type[_Model], arguments: Mapping[str, Any]) -> _Model:
        namespace = caller_namespace(arguments["eval_env"])
        call = _FormulaCall(arguments["formula"], arguments["data"], arguments["subset"], namespace)
        try:
            model = cls(call, call.data, **cls._given(arguments), **arguments["kwargs"])
        except (TypeError, AttributeError, ValueError, IndexError) as error:
            if call.has_arrived:
                raise
            raise cls._needs_arrays(f" It raised {type(error).__name__}: {error}") from error
        if not call.has_arrived:
            raise cls._needs_arrays()
        return model

    @classmethod
    def _needs_arrays(cls, detail: str = "") -> SpecificationError:
        return SpecificationError(
            f"from_formula calls {cls.__name__}.__init__ before the design exists, so that method "
            "must pass endog, exog and its keywords on to super().__init__ as they are. After "
            f"that call it can read self.endog and self.exog.{detail}"
        )

    def _build(self, arguments: Mapping[str, Any]) -> None:
        """``arguments`` are the constructor's ``locals()``."""
        endog, exog, options = arguments["endog"], arguments["exog"], self._given(arguments)
        call = endog if isinstance(endog, _FormulaCall) else None
        if call is not None:
            call.has_arrived = True
            if exog is not call.data:
                raise self._needs_arrays()
        self._check_options(options, arguments["kwargs"])
        if is_wide(options):
            options.update(plain(presets.pick(options, "varying", "alternatives", "available")))
        if options.get("utility") is not None:
            options["utility"] = UtilityFunction(options["utility"], options.get("start_params"))
        if options.get("errors") is not None:
            options["errors"] = snapshot(options["errors"])[0]
        with Progress("Reading the data"), use_threads(None):
            if call is None:
                self._read(array_inputs(endog, exog, options), None)
                return
            table = Table(call.data, call.subset)
            with _naming_the_slip(call, table, options, "shares" in self._outcomes):
                self._read(
                    formula_inputs(call.formula, table, call.namespace, options), call.formula
                )

    def _check_options(self, options: Options, others: Options) -> None:
        name = type(self).__name__
        for option in others:
            if takers := [c.__name__ for c in _presets(Construction) if option in c._signature()]:
                raise SpecificationError(
                    f"{name} cannot honour the keyword {option}=, since it lacks the part that the "
                    f"option sets. It is taken by {', '.join(takers)}."
                )
        check_keywords(name, others, self._signature())
        if is_wide(options):
            kind = check_option(
                "outcome", options.get("outcome", self._outcomes[0]), self._outcomes
            )
            check_wide_options(name, options, kind)
        for option in self._needs:
            if options.get(option) is None:
                raise SpecificationError(f"{name} needs {option}=.")
        if "market" in self._signature():
            check_control_options(name, options, self._takes_controls)
        presets.refuse_idle_options(name, options, self._signature())

    def _read(self, inputs: Inputs, formula: str | None) -> None:
        inputs = self._prepared(inputs)
        table, outcome, features, options, _ = inputs
        keys = Keys(*(table.attach(role, options.get(role)) for role in Keys._fields))
        missing = check_option("missing", options.get("missing", "drop"), MISSING_OPTIONS)
        kind = check_option("outcome", options.get("outcome", self._outcomes[0]), self._outcomes)
        ties = check_option("ties", options.get("ties", "refuse"), ("refuse", "exact"))
        if options.get("offset") is not None:
            offset = table.attach("offset", options["offset"])
            features = features.with_offset(table.column(offset).name)
        rows = Rows(
            table, keys, missing, keys.sampling_correction is not None, features.has_outside
        )
        design_info = DesignInfo(
            keys,
            outcome or Factor.of_column("choice"),
            kind,
            features,
            missing,
            base=options.get("base"),
            simulated=self._numbers_people or presets.is_simulated(options),
            from_arrays=formula is None,
            censored=options.get("within") is not None,
            ties=ties == "exact",
            unranked=options.get("unranked"),
            groups=presets.named_groups(options, rows.named_alternatives(), self._nests_overlap),
            wide=table.shape if isinstance(table, WideTable) else None,
            market=table.attach("market", options.get("market")),
        )
        texts = [] if formula is None else texts_of(formula, options)
        choice_data = _learn(design_info, rows, texts, outcome is not None)
        del rows
        choice_data = self._with_quality(design_info, choice_data, inputs)
        if (
            formula is not None
            and not (features.is_raw or features.has_outside)
            and keys.alt is not None
        ):
            choice_data.notes.extend(check_constants(formula))
        own = {name: plain(value) for name, value in options.items() if name not in _DATA_OPTIONS}
        with naming_the_cause(choice_data):
            self._assemble(design_info, own, choice_data, formula)
        warn([*choice_data.notes, *presets.option_notes(self._spec)])

    def _prepared(self, inputs: Inputs) -> Inputs:
        return with_controls(inputs)

    def _with_quality(
        self, design_info: DesignInfo, choice_data: ChoiceData, inputs: Inputs
    ) -> ChoiceData:
        """It learns each product's unobserved quality, if the model has one."""
        return (
            choice_data
            if inputs.instruments is None
            else learn_control(design_info, choice_data, inputs)
        )

    def _assemble(
        self,
        design_info: DesignInfo,
        options: dict[str, Any],
        choice_data: ChoiceData | None,
        formula: str | None,
        plan: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self._options = formula, options
        spec = self._spec = self._specify(design_info, options)
        spec.adopt(
            spec.plan_for(choice_data.sample) if plan is None and choice_data else plan or {}
        )
        self._loaded = choice_data and EstimationData(choice_data, self._estimator_type, spec)
        if self._loaded and can_estimate(self._loaded.choice_data.sample):
            _ = self._loaded.estimator  # it checks that the design is identified
        self.k_constant = int(spec.utility.has_constants and spec.logit_errors.needs_all_chosen)
        self.nparams, self.k_extra = len(spec.parameters), int((spec.locations < 0).sum())

    @classmethod
    def _like(cls: type[_Model], other: Construction, **options: Any) -> _Model:
        """Another model of the same utility on the same sample."""
        model, choice_data = cls.__new__(cls), require(other._loaded).choice_data
        model._assemble(other._spec.design_info, options, choice_data, other.formula)
        return model

    def _on(self: _Model, design_info: DesignInfo, choice_data: ChoiceData) -> _Model:
        """The same model on other cases, or with other terms."""
        model = type(self).__new__(type(self))
        model.__dict__.update(self._user_attributes)
        model._assemble(design_info, self._options, choice_data, self.formula)
        return model

    def _fitted_to(
        self, design_info: DesignInfo, choice_data: ChoiceData, fit: Fitter
    ) -> tuple[FittedModel, ChoiceResults]:
        model = self._on(design_info, choice_data)
        results = self._results_type(model, *fit(require(model._loaded).estimator))
        return results._fit, results

    def _errors_with_nests(self, nests: Nests, shared_lambda: bool) -> Errors:
        return Nested(self._spec.design_info, nests, shared_lambda=shared_lambda)

    def _estimator_with_terms(self, terms: Any, eval_env: Any) -> Estimator:
        """Of this model with more terms, on the same cases."""
        spec, choice_data = self._spec, require(self._loaded).choice_data
        cannot = spec.design_info.features.is_raw or self._estimator_type.objections.lr_test
        if cannot or not isinstance(terms, str):
            raise SpecificationError(
                "add= takes a formula's right side, for a model that has a formula and maximises "
                "its likelihood. Otherwise fit the larger model, and use wald_test."
            )
        old, parts = spec.design_info, parse_formula(f"outcome ~ {terms}").parts
        table = old.table_of(choice_data.table.given.frame)
        more = Features.bind(parts, False, table, caller_namespace(eval_env))
        if old.wide is not None and not old.wide.varying and len(parts) == 1:
            more = as_traits(more, table)
        design_info = replace(old, features=old.features.plus(more), outcome=replace(old.outcome))
        wider = _learn(design_info, design_info.rows_of(table, old.keys), texts_of(terms, {}))
        warn(note for note in wider.notes if note not in choice_data.notes)
        if not np.array_equal(wider.sample.source, choice_data.sample.source):
            raise DataError(
                "The added terms have missing values in some of the fit's cases. Refit without "
                "those cases first."
            )
        return require(self._on(design_info, wider)._loaded).estimator

    @property
    def _user_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}

    def _user_objects(self) -> Iterator[tuple[str, Any]]:
        """What a saved model takes from the user's script, each under the user's name for it."""
        design_info = self._spec.design_info
        instruments = design_info.quality and design_info.quality.instruments
        further = instruments.factors.values() if instruments else ()
        for factor in (design_info.outcome, *design_info.features.factors.values(), *further):
            yield factor.code, factor.environment
        yield from presets.pick(self._saved_options(), "utility", "errors").items()
        yield from self._user_attributes.items()
        yield type(self).__name__, type(self)

    def _without_data(self: _Model) -> _Model:
        model = type(self).__new__(type(self))
        model.__dict__.update(self._user_attributes)
        design_info = self._spec.design_info
        # Controls belong to the fit, unless each case has its own.
        if design_info.quality is not None and design_info.market in (None, design_info.keys.case):
            design_info = replace(design_info, quality=design_info.quality.without_data())
        model._assemble(design_info, self._options, None, self.formula, self._spec.plan)
        return model

    def _saved_options(self) -> dict[str, Any]:
        return {
            name: value.function if isinstance(value, UtilityFunction) else value
            for name, value in self._options.items()
        }

    def _state(self) -> state.State:
        return {
            "formula": self.formula,
            "options": self._saved_options(),
            "plan": self._spec.plan,
            "recipe": state.dump_design_info(self._spec.design_info),
            "data": self._loaded and state.dump_data(self._loaded.choice_data),
            "attributes": self._user_attributes,
        }

    @classmethod
    def _from_state(cls: type[_Model], saved: state.State) -> _Model:
        model, design_info = cls.__new__(cls), state.load_design_info(saved["recipe"])
        choice_data = saved["data"] and state.load_data(saved["data"], design_info)
        model.__dict__.update(saved["attributes"])
        model._assemble(design_info, saved["options"], choice_data, saved["formula"], saved["plan"])
        return model

    @classmethod
    def _packed_type(cls) -> Any:
        """This package's classes are saved under their public names."""
        return ("named", _PACKAGE, cls.__qualname__) if _is_ours(cls) else pack(cls, cls.__name__)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, "model", self._packed_type(), pack({"model": self._state()}))


def _presets(base: type[Construction]) -> Iterator[type[Construction]]:
    for cls in base.__subclasses__():
        if _is_ours(cls) and "__init__" in vars(cls):
            yield cls
        yield from _presets(cls)


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith(_PACKAGE + ".")


def _learn(
    design_info: DesignInfo, rows: Rows, texts: list[str], with_outcome: bool = True
) -> ChoiceData:
    """The estimation data, with remarks on what the formula's signs may not mean."""
    factors, table = design_info.features.factors, rows.table
    every = (design_info.outcome, *factors.values())
    notes = [note for factor in every for note in check_operators(factor, table)]
    choice_data = design_info.learn(rows, with_outcome)
    notes += [note for text in texts for note in check_terms(text, factors, table)]
    return choice_data._replace(notes=[*choice_data.notes, *dict.fromkeys(notes)])


@contextmanager
def _naming_the_slip(
    call: _FormulaCall, table: Table, options: Options, are_markets: bool
) -> Iterator[None]:
    """Data in another layout, or a formula in another language, fails in many ways."""
    try:
        yield
    except (DataError, SpecificationError) as error:
        if not is_wide(options) and not are_markets and has_one_row_a_case(table, options["case"]):
            raise single_rows(options["case"]) from None
        texts = [
            str(call.formula),
            *map(str, presets.pick(options, "scale_formula", "membership").values()),
        ]
        before = table.units_row() if isinstance(error, DataError) else ""
        is_of_formula = re.search("formula|Cannot evaluate|no column", str(error))
        after = hints(" + ".join(texts), table, call.namespace) if is_of_formula else ""
        if before or after:
            raise type(error)(f"{before} {error} {after}".strip()) from error.__cause__
        raise


@contextmanager
def naming_the_cause(choice_data: ChoiceData) -> Iterator[None]:
    """A slip in the data often shows as collinearity or separation, so it is named first."""
    try:
        yield
    except IdentificationError as error:
        sample = choice_data.sample
        causes = [note.text for note in choice_data.notes if note.category]
        if sample.outcome is not None and sample.sets.n_cases <= sample.layout.n_coefficients:
            text = f"{error} For with_params on so few cases, leave the outcome out: '~ cost'."
            error = type(error)(text)
        if not causes:
            raise error from None
        text = f"{' '.join(causes)} That may be why the model cannot be estimated: {error}"
        raise type(error)(text) from None


def plain(option: Any) -> Any:
    """A copy of an option in built-in containers, which later edits cannot reach."""
    if isinstance(option, (Mapping, pd.Series)):
        return {key: plain(value) for key, value in option.items()}
    if isinstance(option, (set, frozenset)):
        return sorted(option, key=str)
    return [plain(item) for item in option] if pd.api.types.is_list_like(option) else option
