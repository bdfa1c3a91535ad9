"""Every covariance type, for one-step and multi-step estimators, from one routine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, Matrix, dense, gram, sum_by

COV_TYPES = ("nonrobust", "opg", "HC0", "HC1", "cluster")
ROBUST_TYPES = ("HC0", "HC1", "cluster")


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the observations (cases, or people in a panel) were drawn."""

    cov_type: str
    frequency: Array  # how many real observations each stands for
    weight: Array  # its whole weight, the frequency included
    cluster: Array | None = None
    use_correction: bool = True

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster is None else len(np.unique(self.cluster[self.weight > 0]))

    def meat(self, scores: Matrix, n_free: int) -> Array:
        """The variance of the total score, from the weighted score of each observation."""
        n = self.frequency.sum()
        if self.cluster is None:
            meat = gram(scores, self._inverse(self.frequency))
            return meat * (n / max(n - n_free, 1) if self.cov_type == "HC1" else 1.0)
        totals = sum_by(scores, self.cluster, self.cluster.max() + 1)
        groups = self.n_clusters
        correction = groups / (groups - 1) * (n - 1) / max(n - n_free, 1)
        return dense(totals.T @ totals) * (correction if self.use_correction else 1.0)

    def outer_product(self, scores: Matrix) -> Array:
        """An estimate of minus the Hessian."""
        return gram(scores, self._inverse(self.weight))

    @property
    def mean_sampling_weight(self) -> float:
        return float(self.weight.sum() / self.frequency.sum())

    @staticmethod
    def _inverse(weight: Array) -> Array:
        return (weight > 0) / np.where(weight > 0, weight, 1.0)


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


def covariance(
    slope: Array,
    scores: Callable[[], Matrix],
    sampling: Sampling,
    basis: Array,
    flat: float,
    step: Array | None = None,
) -> tuple[Array, Array]:
    """A factor of A^-1 B A^-T within ``basis``, and the directions in which A cannot be inverted.

    A is minus ``slope``, the derivative of the estimating equations. For one likelihood that is
    the Hessian. For several, ``step`` says which one estimates each parameter; as each is
    conditional on those after it, their scores are uncorrelated if the model is right.
    """
    if not basis.size:
        return basis, basis
    same_step = True if step is None else step[:, None] == step
    bread = -slope
    if sampling.cov_type == "opg":
        bread = np.where(same_step, sampling.outer_product(scores()), bread)
    information = basis.T @ (bread * same_step) @ basis
    diagonal = np.abs(np.diag(information))
    scale = np.sqrt(np.maximum(diagonal, max(1e-18 * diagonal.max(), 1e-100)))
    eigenvalues, vectors = np.linalg.eigh(information / scale / scale[:, None])
    if eigenvalues[0] < -max(1e-6, 100 * flat):
        return basis[:, :0], basis
    usable = eigenvalues > flat
    directions = (basis / scale) @ vectors
    whiten = directions[:, usable] / np.sqrt(eigenvalues[usable])
    if sampling.cov_type in ROBUST_TYPES:
        eigenvalues, vectors = np.linalg.eigh(
            whiten.T @ sampling.meat(scores(), basis.shape[1]) @ whiten
        )
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    else:
        root = np.eye(whiten.shape[1]) * np.sqrt(sampling.mean_sampling_weight)
    if step is not None:
        root = np.linalg.solve(whiten.T @ bread @ whiten, root)
    return whiten @ root, directions[:, ~usable]
