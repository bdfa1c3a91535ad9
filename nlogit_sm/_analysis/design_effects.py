"""How clusters and sampling weights stretch a likelihood ratio (Rao and Scott, 1984).

The statistic is then a weighted sum of chi-squares. Its weights, the design effects, are the
eigenvalues of the robust covariance of the tested directions against the plain one.
"""

from __future__ import annotations

import numpy as np

from .._kernels.arrays import Array
from .fitted import FittedModel
from .hypothesis import Reference


def need_adjustment(fit: FittedModel) -> bool:
    design = fit.design
    return design.draw == "cluster" or (design.is_robust and bool(design.why_not_a_likelihood))


def inverse_information(fit: FittedModel) -> Array | None:
    """For a fit whose likelihood ratios need the adjustment, and can have it."""
    can = fit.is_at_maximum and fit.has_covariance
    return fit.inverse_information if can and need_adjustment(fit) else None


def of_hypothesis(fit: FittedModel, inverse: Array, rows: Array, df: int) -> Array | None:
    """For the hypothesis that fixes ``rows @ params``."""
    plain = rows @ inverse @ rows.T
    moves = np.diag(plain) > 1e-14 * (rows**2 @ np.diag(inverse))
    if not moves.any():
        return None
    scale = np.sqrt(np.diag(plain)[moves])
    eigenvalues, vectors = np.linalg.eigh(plain[np.ix_(moves, moves)] / scale / scale[:, None])
    kept = eigenvalues > 1e-10
    whiten = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / scale
    root = whiten @ rows[moves] @ fit.estimate.covariance.factor
    effects = np.linalg.eigvalsh(root @ root.T)
    # An estimate on a bound has no variance, so its direction takes the mean of the others.
    return np.append(effects, np.full(max(df - len(effects), 0), effects.mean()))


def rao_scott(effects: Array, n_clusters: int) -> Reference:
    """Satterthwaite's match of two moments, allowing for the noise of few clusters."""
    total, size, df = effects.sum(), len(effects), n_clusters - 1 if n_clusters else np.inf
    # Estimated effects scatter even if the true ones are equal.
    squares = (
        ((effects**2).sum() - total**2 / df) / (1 + 1 / df - 2 / df**2) if df > 1 else total**2
    )
    return Reference(float(total), float(total**2 / max(squares, total**2 / size)), df)
