"""What a fit finds, with every type of covariance from one routine."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.sampling_design import SamplingDesign
from .._messages import Note
from .._numerics.arrays import Array, Matrix, in_basis, sparse_if_thin
from .._numerics.newton import clear_root

COV_TYPES = ("nonrobust", "opg", "HC0", "HC1", "cluster")

SAME_PEAK = 2e-3  # in the log likelihood


class Covariance(NamedTuple):
    """The covariance is ``factor @ factor.T``, and is not to be had for the ``unknown``."""

    factor: Array
    unknown: Array

    def matrix(self) -> Array:
        matrix = self.factor @ self.factor.T
        matrix[self.unknown] = matrix[:, self.unknown] = np.nan
        return matrix

    def errors(self) -> Array:
        return np.where(self.unknown, np.nan, np.linalg.norm(self.factor, axis=1))


def covariance_factor(matrix: Array) -> Array:
    """Times its transpose it is this covariance, whatever the units."""
    errors = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.where(errors > 0, errors, 1.0)
    eigenvalues, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = eigenvalues > 1e-15 * len(matrix)
    return errors[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept])


class Sandwich(NamedTuple):
    factor: Array
    plain: Array  # the factor if the model is right
    flat: Array  # the directions in which A cannot be inverted


def covariance(
    slope: Array,
    scores: Callable[[], Matrix],
    design: SamplingDesign,
    basis: Array,
    flat: float,
    step: Array | None = None,
) -> Sandwich:
    """A^-1 B A^-T within ``basis``.

    A is minus ``slope``, the derivative of the estimating equations. For one likelihood that is
    the Hessian. For several, ``step`` says which one estimates each parameter; as each is
    conditional on those after it, their scores are uncorrelated if the model is right.
    """
    if not basis.size:
        return Sandwich(basis, basis, basis)
    same_step = True if step is None else step[:, None] == step
    bread = -slope
    if design.cov_type == "opg":
        bread = np.where(same_step, design.outer_product(scores()), bread)
    information = in_basis(bread * same_step, basis)
    diagonal = np.abs(np.diag(information))
    scale = np.sqrt(np.maximum(diagonal, max(1e-18 * diagonal.max(), 1e-100)))
    if (inverse := clear_root(information := information / scale / scale[:, None])) is not None:
        whiten, unusable = sparse_if_thin(basis / scale) @ inverse, basis[:, :0]
    else:
        eigenvalues, vectors = np.linalg.eigh(information)
        if eigenvalues[0] < -max(1e-6, 100 * flat):
            return Sandwich(basis[:, :0], basis[:, :0], basis)
        usable, directions = eigenvalues > flat, (basis / scale) @ vectors
        whiten, unusable = (
            directions[:, usable] / np.sqrt(eigenvalues[usable]),
            directions[:, ~usable],
        )
    plain = whiten * np.sqrt(design.mean_sampling_weight)
    if not design.is_robust and step is None:
        return Sandwich(plain, plain.copy(), unusable)
    root = np.eye(whiten.shape[1]) * np.sqrt(design.mean_sampling_weight)
    if design.is_robust:
        eigenvalues, vectors = np.linalg.eigh(
            whiten.T @ design.meat(scores(), basis.shape[1]) @ whiten
        )
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    if step is not None:
        root = np.linalg.solve(whiten.T @ bread @ whiten, root)
    return Sandwich(whiten @ root, plain, unusable)


class Peak(NamedTuple):
    llf: float
    starts: int  # how many reached it
    params: Array


def distinct_peaks(peaks: Iterable[Peak], weight: float) -> list[Peak]:
    """Highest first. ``weight`` is the mean sampling weight, which scales the likelihood."""
    found: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.llf):
        if found and found[-1].llf - peak.llf <= SAME_PEAK * weight:
            found[-1] = found[-1]._replace(starts=found[-1].starts + peak.starts)
        else:
            found.append(peak)
    return found


@dataclass(frozen=True, eq=False)
class Estimate:
    params: Array
    covariance: Covariance
    llf: float
    gradient: Array
    status: str
    iterations: int
    n_free: int
    fixed: Array
    on_bound: Array
    notes: list[Note]
    maxima: list[float]  # the log likelihood that each start reached
    n_clusters: int = 0
    uncorrected: Covariance | None = None
    information: Array | None = None  # minus the Hessian, along the covariance's factor
    # With adaptive draws: their number, each person's centre, and the simulation error.
    integration: dict[str, Any] | None = None
    plain_factor: Array | None = None  # the factor if the model is right; it is not saved
    peaks: Sequence[Peak] = ()  # the distinct maxima, highest first
    first_stage: Array | None = None  # the factor's further rows, for a control function's own

    @property
    def is_given(self) -> bool:
        return self.status == "given"

    @property
    def converged(self) -> bool:
        return self.status == "maximum"
