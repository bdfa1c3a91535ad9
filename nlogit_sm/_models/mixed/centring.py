"""Draws that follow the person: importance sampling around each one's posterior.

A standard normal draw s becomes z = mean + root @ t, where t = s (1 + tail s^2) has heavier tails.
Each point then carries the normal density at z over the density that it was drawn from.

A lognormal scale makes a posterior a funnel, with a needle where the scale is large. One centre
seldom hits that, so there the draws come from several normal patches, fitted by EM.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics.arrays import Array, log_total
from .transport import Cells, Still, Transport

_TAIL = 1 / 24  # about as heavy as Student's t with 8 degrees of freedom

# Plain draws serve a person for whom this share of them is effective.
_EFFECTIVE_ENOUGH = 0.8

_STRONGEST_PULL = 1e8  # against the population's precision; more would only cost digits

PATCHES, _FITTED = 8, 6

_MARGIN, _WIDE = 1.15, 1.6  # standard deviations of a fitted patch and of the wide one, relatively

_POWERS = (0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 1e-4, 1e-6)


class Centres(NamedTuple):
    """A row for each person. Someone with ``tail`` 0 has plain draws.

    ``pull`` and ``anchor`` are those of `Transport`, and without them draws are still. If there are
    patches, by (person, patch), each gives an equal run of the draws.
    """

    mean: Array
    root: Array
    tail: Array
    pull: Array | None = None
    anchor: Array | None = None  # one for all
    patch_mean: Array | None = None
    patch_root: Array | None = None
    order: Array | None = None  # one for all: that of the Cholesky factor

    @classmethod
    def plain(cls, n_people: int, dimensions: int, order: Array | None = None) -> Centres:
        root = np.tile(np.eye(dimensions), (n_people, 1, 1))
        return cls(np.zeros((n_people, dimensions)), root, np.zeros(n_people), order=order)

    def take(self, people: Array) -> Centres:
        rows = self._replace(anchor=None, order=None)
        taken: list[Any] = [None if part is None else part[people] for part in rows]
        return Centres(*taken)._replace(anchor=self.anchor, order=self.order)

    def put(self, people: Array, theirs: Centres) -> None:
        for whole, part in zip(self, theirs._replace(anchor=None, order=None), strict=True):
            if whole is not None and part is not None:
                whole[people] = part

    def transport(self, cells: Cells, loadings: Array) -> Still:
        if self.pull is None or self.anchor is None or not self.pull.any():
            return Still(cells)
        return Transport(cells, loadings, self.anchor, self.pull)

    def carried(self, cells: Cells, loadings: Array) -> Centres:
        """A copy, about where the posteriors will be at other parameters."""
        copy = self.take(np.arange(len(self.tail)))._replace(anchor=loadings)
        if self.pull is None or self.anchor is None:
            return copy._replace(pull=np.zeros((*self.mean.shape, len(loadings))))
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            now, before = (
                Transport(cells, x, self.anchor, self.pull) for x in (loadings, self.anchor)
            )
            wide, narrow = (np.linalg.cholesky(each.covariance) for each in (now, before))
            mean = np.einsum("pdk,pk->pd", now.map[:, :-1, :-1], self.mean) + now.map[:, :-1, -1]
            stretch = np.tril(wide @ np.linalg.inv(narrow))
            if np.isfinite(mean).all():
                copy = copy._replace(mean=mean, root=stretch @ self.root)
                if self.patch_mean is not None and self.patch_root is not None:
                    gaps = (self.patch_mean - self.mean[:, None]) @ stretch.transpose(0, 2, 1)
                    roots = stretch[:, None] @ self.patch_root
                    copy = copy._replace(patch_mean=mean[:, None] + gaps, patch_root=roots)
        return copy

    @property
    def has_patches(self) -> bool:
        return self.patch_mean is not None

    def without_patches(self) -> Centres:
        return self._replace(patch_mean=None, patch_root=None)

    def place(self, normal: Array, first: int, number: int) -> tuple[Array, Array]:
        """The points by (person, dimension, draw), and their log weights by (person, draw).

        These are the draws from ``first`` on, of ``number`` in all.
        """
        if self.patch_mean is not None and self.patch_root is not None:
            patch, points = np.arange(number) * PATCHES // number, np.empty_like(normal)
            own = patch[first : first + normal.shape[2]]
            for k, start, size in zip(
                *np.unique(own, return_index=True, return_counts=True), strict=True
            ):
                run = np.s_[:, :, start : start + size]
                points[run] = self.patch_root[:, k] @ normal[run] + self.patch_mean[:, k, :, None]
            log_density, density = self._densities(points)
            log_density += np.log(np.bincount(patch, minlength=PATCHES) / number @ density)
            return points, -0.5 * np.einsum("pdr,pdr->pr", points, points) - log_density
        squares = normal * normal
        stretch = self.tail[:, None, None] * squares
        points = self.root @ (normal + normal * stretch) + self.mean[:, :, None]
        log_weight = 0.5 * (squares.sum(axis=1) - np.einsum("pdr,pdr->pr", points, points))
        log_weight += np.log((1 + 3 * stretch).prod(axis=1))
        return points, log_weight + np.log(np.einsum("pdd->pd", self.root)).sum(axis=1)[:, None]

    def moved(self, points: Array, weight: Array) -> tuple[Centres, Array]:
        """Centres from the points' posterior weights, and the share of them that was effective."""
        _, size, number = points.shape
        effective = first = 1 / (weight**2).sum(axis=1)
        # While a few points have all the weight, flatter weights show which way to go.
        wanted, log_weight = min(3 * size + 8, number / 3), np.log(weight + 1e-300)
        for power in _POWERS:
            if not (few := effective < wanted).any():
                break
            weight = np.where(few[:, None], log_total(power * log_weight)[1], weight)
            effective = 1 / (weight**2).sum(axis=1)
        mean, covariance = (x[:, 0] for x in _moments(points, weight[:, None], self.root[:, None]))
        stays = (self.tail == 0) & (first > _EFFECTIVE_ENOUGH * number) | ~np.isfinite(first)
        covariance[stays], mean[stays] = np.eye(size), 0.0
        return Centres(mean, np.linalg.cholesky(covariance), _TAIL * ~stays), first / number

    def _densities(self, points: Array) -> tuple[Array, Array]:
        """The log of the greatest patch's density, and each patch's against that."""
        mean, root = cast(Array, self.patch_mean), cast(Array, self.patch_root)
        inverse, (n, size, _) = np.linalg.inv(root), points.shape
        gaps = (inverse.reshape(n, -1, size) @ points).reshape(n, PATCHES, size, -1)
        gaps -= inverse @ mean[..., None]
        logs = -0.5 * np.einsum("pmdr,pmdr->pmr", gaps, gaps)
        logs -= np.log(np.einsum("pmdd->pmd", root)).sum(axis=2)[:, :, None]
        top = logs.max(axis=1)
        return top, np.exp(logs - top[:, None])

    def patched(self, points: Array, weight: Array, loglike: Array) -> Centres:
        """One step of EM. The first splits the points by their likelihood, highest in a needle."""
        size = points.shape[1]
        if self.patch_root is None:
            order, place = np.argsort(loglike, axis=1), np.empty_like(weight)
            np.put_along_axis(place, order, np.take_along_axis(weight, order, 1).cumsum(axis=1), 1)
            middles = (np.arange(_FITTED) + 0.5) / _FITTED
            share = (np.abs(place[:, None] - middles[:, None]) < 0.7 / _FITTED) + 1e-6
            before = np.repeat(self.root[:, None], _FITTED, axis=1)
        else:
            density = self._densities(points)[1]
            share = density[:, :_FITTED] / density.sum(axis=1, keepdims=True) + 1e-12
            before = self.patch_root[:, :_FITTED] / _MARGIN
        weights = np.hstack([share, np.ones_like(share[:, :1])]) * weight[:, None]
        mean, covariance = _moments(points, weights, np.hstack([before, self.root[:, None]]))
        whole = covariance[:, -1:]
        # The last two guard the tails, and the very last keeps every weight bounded.
        covariances = _MARGIN**2 * covariance[:, :-1], _WIDE**2 * whole, whole + np.eye(size)
        return self._replace(
            mean=mean[:, -1],
            root=np.linalg.cholesky(whole[:, 0]),
            patch_mean=np.hstack([mean, mean[:, -1:]]),
            patch_root=np.linalg.cholesky(np.hstack(covariances)),
        )


def pull_of(slope: Array, weight: Array, cells: Cells, loadings: Array) -> Array:
    """The random terms' rows of the posterior covariance of each person's score."""
    slope = np.where(weight[:, None] > 0, slope, 0.0)
    gaps = slope - slope @ weight[:, :, None]
    pull = (gaps[:, cells.random] * weight[:, None]) @ gaps.transpose(0, 2, 1)
    pull[~np.isfinite(pull).all(axis=(1, 2))] = 0.0
    root = loadings[cells.random, :-1]
    strength = np.einsum("pab,ab->p", pull[:, :, cells.random], root @ root.T)
    return pull / np.maximum(strength / _STRONGEST_PULL, 1.0)[:, None, None]


def _moments(points: Array, weights: Array, root: Array) -> tuple[Array, Array]:
    """By (person, set of weights). With few effective points, a covariance stays near its last."""
    weights = np.where(np.isfinite(weights), weights, 1.0)
    weights /= weights.sum(axis=2, keepdims=True)
    mean = weights @ points.transpose(0, 2, 1)
    gaps = points[:, None] - mean[..., None]
    trust = 1 / (1 + (points.shape[1] + 1) * (weights**2).sum(axis=2))[..., None, None]
    covariance = (gaps * weights[:, :, None]) @ gaps.swapaxes(2, 3)
    return mean, trust * covariance + (1 - trust) * (root @ root.swapaxes(2, 3))
