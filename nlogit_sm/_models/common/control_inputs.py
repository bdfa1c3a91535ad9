"""The options that add a control function, and its first stage."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._data.choice_data import ChoiceData
from ..._data.products import Products, has_price, read_markets
from ..._data.sample import Sample
from ..._data.table import as_numbers
from ..._fit.instrumental import InstrumentedRegression, Scatter, weak_instrument_notes
from ..._formula.design_info import DesignInfo
from ..._formula.instruments import read_endogenous
from ..._formula.quality import ControlFunction, first_stage_columns, with_placeholders
from ..._messages import listing
from ...exceptions import IdentificationError, SpecificationError
from .model_inputs import Inputs
from .presets import Options
from .wide_inputs import is_wide

_OPTIONS = {
    "endogenous": "the columns that move with unobserved quality, such as 'price'",
    "instruments": "a formula of the excluded instruments, such as a shifter of cost",
    "market": "the column within which all cases face the same prices, which may be the case",
}


def check_control_options(name: str, options: Options, is_taken: bool) -> None:
    if not (given := [option for option in _OPTIONS if options.get(option) is not None]):
        return
    if not is_taken or options.get("utility") is not None:
        raise SpecificationError(
            f"A control function needs a formula's utility and one likelihood, so this {name} "
            f"cannot take {given[0]}=. NestedLogit, MixedLogit and the other models can."
        )
    if is_wide(options):
        raise SpecificationError(
            "A control function needs long data, with case= and alt=. wide_to_long makes it."
        )
    for option, meaning in {**_OPTIONS, "alt": "the product"}.items():
        if options.get(option) is None:
            raise SpecificationError(
                f"{given[0]}= adds a control function, which also needs {option}=: {meaning}."
            )


def with_controls(inputs: Inputs) -> Inputs:
    """With a term for each control, whose values are filled in once the rows are read."""
    if inputs.instruments is None:
        return inputs
    endogenous = read_endogenous(inputs.options["endogenous"], inputs.features, inputs.instruments)
    names = ControlFunction.names_for(endogenous)
    return inputs._replace(
        table=with_placeholders(inputs.table, names),
        features=inputs.features.with_controls(names),
        options={**inputs.options, "endogenous": endogenous},
    )


def learn_control(design_info: DesignInfo, choice_data: ChoiceData, inputs: Inputs) -> ChoiceData:
    """The first stage has one row for each market and product, however many cases face it."""
    assert inputs.instruments is not None
    sample, endogenous = choice_data.sample, inputs.options["endogenous"]
    market, labels = read_markets(choice_data, design_info.market)
    counted = sample.sets.spread(sample.weight > 0)
    columns = (choice_data.table.column(name).take(sample.source) for name in endogenous)
    is_priced = np.any(
        [has_price(sample, as_numbers(c, "an endogenous variable")) for c in columns], 0
    )
    every, products = (Products(sample, market, rows) for rows in (counted, counted & is_priced))
    prices = [products.prices(choice_data, name) for name in endogenous]
    priced = [sample.alternatives[j] for j in np.unique(products.alt)]
    exogenous = _exogenous_terms(design_info, sample, products, endogenous)
    instruments, raw = first_stage_columns(
        design_info, choice_data, products, inputs.instruments, exogenous, priced
    )
    excluded = [column.name for column in instruments.columns]
    included = [""] * (raw.shape[1] - len(excluded))
    regression = InstrumentedRegression(np.vstack([raw.T, *prices]), included, excluded, endogenous)
    notes = regression.check_identified("An instrument must vary between the markets of a product.")
    cluster = np.unique(products.market, return_inverse=True)[1]
    tests = regression.first_stage(Scatter("cluster", cluster) if cluster.any() else Scatter("HC1"))
    residuals = np.column_stack([regression.first_residuals(j) for j in range(len(prices))])
    if (residuals.std(axis=0) <= 1e-9 * np.std(prices, axis=1)).any():
        raise IdentificationError(
            f"The first stage fits {listing(endogenous)} exactly, so no residual is left to serve "
            "as the control. Look for an instrument that is made from it."
        )
    root = np.sqrt(len(products))
    table = np.zeros((len(every), 1 + len(prices) + regression.basis.shape[1]))
    table[:, 0] = -1
    table[every.cells.searchsorted(products.cells)] = np.column_stack(
        [np.arange(len(products)), residuals, raw @ regression.basis * root]
    )
    design_info.quality = ControlFunction(
        labels, sample.alternatives, every.cells, table, endogenous, instruments, priced, exogenous,
        regression.basis * root, regression.first_coefficients / root, tests,
    )  # fmt: skip
    notes += weak_instrument_notes(endogenous, tests)
    return design_info.with_quality(choice_data._replace(notes=[*choice_data.notes, *notes]))


def _exogenous_terms(
    design_info: DesignInfo, sample: Sample, products: Products, endogenous: list[Any]
) -> list[str]:
    """Those that are the same for all who face a product, but for the constants."""
    columns = design_info.features.columns_of([*endogenous, *ControlFunction.names_for(endogenous)])
    design, taken = sample.design, design_info.slots[columns]
    return [
        name
        for slot, (name, term) in enumerate(zip(design_info.names, design_info.terms, strict=True))
        if slot not in taken
        and term != "Intercept"
        and not len(products.differing(design.column(slot)))
    ]
