"""The estimates in other forms: as odds ratios, by nest, by pair of errors and by person."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.labels import encode, label_index
from .._messages import Note, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._parts.chain_rule import Posterior, posteriors
from .._parts.logit_errors import Logit, is_logit
from .._parts.mixing import Mixture
from .._parts.utility import LinearUtility
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import SpecificationError
from .fitted import FittedModel, wald_interval, z_test
from .parameter_functions import ParameterFunction


def odds_ratios(fit: FittedModel, alpha: float) -> pd.DataFrame:
    spec = fit.spec
    if not (isinstance(spec.errors, Logit) or is_logit(spec.errors)):
        why = "its errors are not those of the multinomial logit, so the odds depend on much else"
    elif type(spec.utility) is not LinearUtility:
        why = "its parameters are not the slopes of utility"
    else:
        why = ""
    # A class's own coefficients and its membership are logits too.
    is_ratio = np.isin(spec.locations, [*spec.mixing.varying(), -1], invert=True)
    is_ratio |= spec.is_mixing & bool(spec.mixing.classes)
    if why or not is_ratio.any():
        raise SpecificationError(
            f"exp(coefficient) is no odds ratio in this model: {why or 'each is random'}. Use "
            "get_margeff() or elasticities() for the effects, and nlcom() for exp() itself."
        )
    if isinstance(spec.mixing, Mixture):
        text = (
            "These ratios hold for a person of given tastes, and not for the population's odds."
            + " Random coefficients are left out."
            * bool(spec.mixing.varying() and not spec.mixing.classes)
        )
        warn([Note(text, EstimationWarning)])
    value, error = fit.params[is_ratio], fit.estimate.covariance.errors()[is_ratio]
    with np.errstate(over="ignore", invalid="ignore"):
        ratio, lower, upper = np.exp([value, *wald_interval(value, error, alpha, fit.df)])
        columns = {"estimate": ratio, "std_err": ratio * error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, np.array(spec.names)[is_ratio].tolist())


class ErrorCovariance(Displayed):
    """A probit's errors, as differences from the base's.

    Attributes
    ----------
    covariance, correlation : DataFrame
        A row and a column for each alternative but the base.
    covariance_se, correlation_se : DataFrame
        Their delta-method standard errors, which are 0 for what the model fixes.
    """

    def __init__(self, fit: FittedModel) -> None:
        spec, base = fit.spec, fit.spec.design_info.base
        if spec.errors.covariance_of_differences(spec.error_params(fit.params)) is None:
            raise SpecificationError(
                "Only a MultinomialProbit estimates the covariance of its errors. For the "
                "correlation within a nest, see nest_parameters()."
            )

        def cells(params: Array) -> Array:
            covariance = np.asarray(
                spec.errors.covariance_of_differences(spec.error_params(params))
            )
            sd = np.sqrt(np.diag(covariance))
            correlation = np.where(np.eye(len(sd)), 1.0, covariance / sd / sd[:, None])
            return np.append(covariance, correlation)

        labels = label_index(label for label in spec.alternatives if label != base)
        tables = np.reshape(ParameterFunction(fit, cells).with_errors(), (4, len(labels), -1))
        self.covariance, self.correlation, self.covariance_se, self.correlation_se = (
            pd.DataFrame(table, labels, labels) for table in tables
        )
        self._base = base

    def summary(self) -> Report:
        """Both matrices, with the standard errors in parentheses."""
        pairs = {
            "Covariance": (self.covariance, self.covariance_se),
            "Correlation": (self.correlation, self.correlation_se),
        }
        tables = []
        for title, (value, error) in pairs.items():
            below = np.where(error == 0, "(fixed)", np.char.mod("(%.4f)", error.to_numpy()))
            cells = np.stack([np.char.mod("%.4f", value.to_numpy()), below], axis=1)
            cells = np.where(np.tri(len(value))[:, None], cells, "").reshape(-1, len(value))
            rows = [text for label in value.index for text in (label, "")]
            tables.append(Table.of_frame(pd.DataFrame(cells, rows, value.columns), title))
        title = f"The errors' differences from that of {self._base}"
        return Report(title, tables, ["Standard errors in parentheses."])


def nest_parameters(fit: FittedModel) -> pd.DataFrame:
    errors, params = fit.spec.errors, fit.spec.error_params(fit.params)
    nests = errors.nests
    if not nests and errors.tree is None:
        raise SpecificationError(
            "This model has no nest parameters. Fit a NestedLogit, or try score_test(nests=)."
        )
    slots = [nest.slot for nest in nests]
    lam, error = params[slots], fit.spec.error_params(fit.estimate.covariance.errors())[slots]
    agrees = np.array([nest.agrees_with_utility_maximisation(params) for nest in nests], dtype=bool)
    on_root = np.array([nest.on_root_scale(params) for nest in nests])
    has_pairs = np.array([nest.has_pairs for nest in nests], dtype=bool)
    z, pvalue = z_test(lam - 1, error, fit.df)
    columns = {
        "lambda": lam,
        "std_err": error,
        "z": z,
        "pvalue": pvalue,
        "sigma": 1 - lam,
        "mu": 1 / np.where(lam == 0, np.nan, lam),
        "correlation": np.where(has_pairs & (on_root > 0) & (on_root <= 1), 1 - on_root**2, np.nan),
        "consistent": agrees,
    }
    return WideFrame(columns, label_index((nest.nest for nest in nests), "nest"))


def people_index(fit: FittedModel) -> pd.Index:
    """The members of the panel, or else the cases, in order of appearance."""
    sample, keys = fit.sample, fit.spec.design_info.keys
    if keys.panel is None:
        return sample.case_labels.rename(keys.case)
    return encode(fit.choice_data.by_case(keys.panel))[1].rename(keys.panel)


def conditional_means(fit: FittedModel) -> pd.DataFrame:
    mixing = fit.spec.mixing
    if not isinstance(mixing, Mixture):
        raise SpecificationError(
            "Everybody has the same coefficients in this model. Give it random=, or fit a "
            "LatentClassLogit."
        )

    def means(found: Posterior) -> Array:
        tables = found.tastes.own.values() or dual.value_of(found.tastes.shared)[mixing.varying()]
        return np.column_stack([(dual.value_of(t) * found.weight).sum(axis=1) for t in tables])

    table = posteriors(fit.estimator.surface_at(fit.params).spec, fit.sample, fit.params, means)
    return pd.DataFrame(table, people_index(fit), list(mixing.terms))
