"""Hundreds of constants have a sparse Hessian and a search of their own."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, quietly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nlogit_sm as nl
from nlogit_sm._numerics.arrays import gram
from nlogit_sm._parts import logit_errors

N_CASES, N_ZONES, OFFERED = 12_000, 310, 4


def test_the_gram_matrix_of_sparse_rows():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(200, 40)) * (rng.random((200, 40)) < 0.08)
    matrix[::2, [3, 17]], weight = rng.normal(size=(100, 2)), rng.normal(size=200)
    for form in (sparse.csr_array, sparse.csc_array):
        assert_allclose(gram(form(matrix), weight), matrix.T * weight @ matrix, atol=1e-12)


@pytest.fixture(scope="module")
def zones():
    rng = np.random.default_rng(0)
    alt = rng.random((N_CASES, N_ZONES)).argpartition(OFFERED)[:, :OFFERED]
    x = rng.normal(size=alt.shape)
    chosen = (x + rng.gumbel(size=alt.shape)).argmax(axis=1)[:, None] == np.arange(OFFERED)
    columns = {"alt": alt, "x": x, "choice": chosen, "case": np.arange(N_CASES).repeat(OFFERED)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize("held", [None, 0.9])
def test_a_logit_against_its_formulas(zones, held):
    model = nl.MultinomialLogit.from_formula("choice ~ x", zones, base=0, **KEYS)
    results = model.fit() if held is None else model.fit_constrained(f"x = {held}")
    names = [*(f"Intercept:{zone}" for zone in range(1, N_ZONES)), "x"]
    design = np.column_stack([np.eye(N_ZONES)[zones["alt"], 1:], zones["x"]])
    weight = np.exp(design @ results.params[names].to_numpy()).reshape(-1, OFFERED)
    prob = (weight / weight.sum(axis=1, keepdims=True)).ravel()
    free = design[:, : len(names) - (held is not None)]
    means = (free * prob[:, None]).reshape(N_CASES, OFFERED, -1).sum(axis=1)
    covariance = np.linalg.inv(free.T * prob @ free - means.T @ means)
    assert_allclose(covariance @ ((zones["choice"] - prob) @ free), 0, atol=1e-7)
    assert_allclose(results.llf, np.log(prob[zones["choice"]]).sum(), rtol=1e-12)
    assert_allclose(results.bse[names[: len(covariance)]], np.diag(covariance) ** 0.5, rtol=1e-5)


def test_threads_change_no_digit(zones, monkeypatch):
    monkeypatch.setattr(logit_errors, "BLOCK_ROWS", 1_000)
    nests = {"low": list(range(100)), "high": list(range(100, 250))}
    models = (nl.NestedLogit.from_formula("choice ~ x", zones, nests=nests, **KEYS) for _ in "ab")
    one, three = (quietly(model.fit, threads=n) for model, n in zip(models, (1, 3), strict=True))
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.cov_params(), three.cov_params())


def paired_nests(n_nests=76, n_cases=7_000, lam=0.6):
    """Each case is offered two of the four members of each of four nests."""
    rng = np.random.default_rng(1)
    nest = rng.random((n_cases, n_nests)).argsort()[:, :4, None]
    alt = 4 * nest + rng.random((n_cases, 4, 4)).argsort()[:, :, :2]
    x = rng.normal(size=alt.shape)
    scaled = (x + 0.3 * rng.normal(size=4 * n_nests)[alt]) / lam
    draw = scaled + (lam - 1) * np.logaddexp.reduce(scaled, axis=2, keepdims=True)
    draw += rng.gumbel(size=alt.shape)
    columns = {"alt": alt, "x": x, "choice": draw == draw.max(axis=(1, 2), keepdims=True)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    nests = {f"n{i}": list(range(4 * i, 4 * i + 4)) for i in range(n_nests)}
    return frame.assign(case=frame.index // 8), nests


@pytest.mark.parametrize(
    "options, maxiter", [({}, None), ({"shared_lambda": True}, 8)], ids=["own", "shared"]
)
def test_many_nests_converge_in_few_steps(options, maxiter):
    frame, nests = paired_nests()
    model = nl.NestedLogit.from_formula("choice ~ x", frame, nests=nests, **KEYS, **options)
    results = quietly(model.fit, maxiter=maxiter)
    assert results.converged and results.mle_retvals["iterations"] < 40
    assert results.params.filter(like="lambda").mean() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("normalization", ["RU1", "RU2"])
def test_the_sparse_hessian_of_a_nested_logit(zones, normalization):
    nests = {"low": list(range(100)), "high": list(range(100, 250))}
    model = nl.NestedLogit.from_formula(
        "choice ~ x", zones, nests=nests, normalization=normalization, **KEYS
    )
    point, move = np.random.default_rng(0).uniform(0.4, 0.9, (2, model.nparams))
    change = (model.score(point + 1e-5 * move) - model.score(point - 1e-5 * move)) / 2e-5
    assert_allclose(model.hessian(point) @ move, change, rtol=1e-6, atol=1e-6)


def test_the_reported_gradient_is_that_at_the_estimates(zones):
    results = nl.MultinomialLogit.from_formula("choice ~ x", zones, **KEYS).fit()
    score = results.model.score(results.params)
    assert_allclose(results.mle_retvals["score"], score, atol=1e-9)
