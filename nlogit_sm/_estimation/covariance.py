"""Every covariance type, for one-step and multi-step estimators, from one routine."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.sampling_design import SamplingDesign
from .._kernels.arrays import Array, Matrix

COV_TYPES = ("nonrobust", "opg", "HC0", "HC1", "cluster")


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
    information = basis.T @ (bread * same_step) @ basis
    diagonal = np.abs(np.diag(information))
    scale = np.sqrt(np.maximum(diagonal, max(1e-18 * diagonal.max(), 1e-100)))
    eigenvalues, vectors = np.linalg.eigh(information / scale / scale[:, None])
    if eigenvalues[0] < -max(1e-6, 100 * flat):
        return Sandwich(basis[:, :0], basis[:, :0], basis)
    usable = eigenvalues > flat
    directions = (basis / scale) @ vectors
    whiten = directions[:, usable] / np.sqrt(eigenvalues[usable])
    root = plain = np.eye(whiten.shape[1]) * np.sqrt(design.mean_sampling_weight)
    if design.is_robust:
        eigenvalues, vectors = np.linalg.eigh(
            whiten.T @ design.meat(scores(), basis.shape[1]) @ whiten
        )
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    if step is not None:
        root = np.linalg.solve(whiten.T @ bread @ whiten, root)
    return Sandwich(whiten @ root, whiten @ plain, directions[:, ~usable])
