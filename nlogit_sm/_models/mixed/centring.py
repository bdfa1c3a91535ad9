"""Draws that follow the person: importance sampling around each one's posterior.

A standard normal draw s becomes z = mean + root @ t, where t = s (1 + tail s^2) has heavier tails.
Each point then carries the normal density at z over the density that it was drawn from.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, log_total

_TAIL = 1 / 24  # about as heavy as Student's t with 8 degrees of freedom

# Plain draws serve a person for whom this share of them is effective.
_EFFECTIVE_ENOUGH = 0.8

_POWERS = (0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 1e-4, 1e-6)


class Centres(NamedTuple):
    """A row for each person. Someone with ``tail`` 0 has plain draws."""

    mean: Array
    root: Array
    tail: Array

    @classmethod
    def plain(cls, n_people: int, dimensions: int) -> Centres:
        root = np.tile(np.eye(dimensions), (n_people, 1, 1))
        return cls(np.zeros((n_people, dimensions)), root, np.zeros(n_people))

    def take(self, people: Array) -> Centres:
        return Centres(*(part[people] for part in self))

    def place(self, normal: Array) -> tuple[Array, Array]:
        """The points by (person, dimension, draw), and their log weights by (person, draw)."""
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
        mean = np.einsum("pdr,pr->pd", points, weight)
        gaps = points - mean[:, :, None]
        trust = (effective / (effective + size + 1))[:, None, None]
        covariance = trust * ((gaps * weight[:, None]) @ gaps.transpose(0, 2, 1))
        covariance += (1 - trust) * (self.root @ self.root.transpose(0, 2, 1))
        stays = (self.tail == 0) & (first > _EFFECTIVE_ENOUGH * number) | ~np.isfinite(first)
        covariance[stays], mean[stays] = np.eye(size), 0.0
        return Centres(mean, np.linalg.cholesky(covariance), _TAIL * ~stays), first / number
