import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

from bayes_sae.numerics.banded import Band, narrow_order
from tests.correlated_cases import adjacency, grid_pairs


def order_of(links):
    components = csgraph.connected_components(links)[1]
    return narrow_order(sparse.csr_array(links), components), components


@given(st.integers(2, 170), st.integers(1, 3), st.sampled_from([1, 5, 40]), st.integers(0, 999))
def test_the_factor_gives_the_dense_answers_on_any_graph(size, count, columns, seed):
    rng = np.random.default_rng(seed)
    links = adjacency(rng.integers(size, size=(rng.integers(1, 4 * size), 2)), size)
    np.fill_diagonal(links, 0)
    order, components = order_of(links)
    assert sorted(order) == list(range(size))
    assert (np.diff(components[order]) >= 0).all()

    laplacian = csgraph.laplacian(links[np.ix_(order, order)])
    weights, diagonals = rng.uniform(0.1, 2, (count, 1)), rng.uniform(0.1, 2, (count, size))
    dense = weights[:, :, None] * laplacian + diagonals[:, :, None] * np.eye(size)
    factor = Band(sparse.csr_array(laplacian)).factor(weights, diagonals)
    inverse, right = np.linalg.inv(dense), rng.normal(size=(1, size, columns))
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(factor.inverse_diagonal(), np.einsum("rii->ri", inverse))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(dense)[1])
    root = factor.colour(np.eye(size)[None])
    assert_allclose(root @ root.mT, inverse, atol=1e-10)


@pytest.mark.parametrize("width", [0, 1, 3])
def test_so_do_narrow_bands_of_uneven_blocks_and_a_bad_matrix_harms_no_other(width):
    rng = np.random.default_rng(0)
    blocks = [np.triu(np.tril(rng.normal(size=(n, n)), width), -width) for n in [2, 8, 4, 6] * 5]
    matrix = sparse.csr_array(sparse.block_diag([block + block.T for block in blocks]))
    matrix.eliminate_zeros()
    diagonals = np.array([[20.0], [-20.0], [30.0]]) * np.ones(100)
    factor = Band(matrix).factor(np.ones((1, 1)), diagonals)
    dense = (matrix.toarray() + diagonals[:, :, None] * np.eye(100))[::2]
    inverse, units = np.linalg.inv(dense), np.eye(100)[None]
    assert np.isnan(factor.log_determinant[1])
    assert_allclose(factor.log_determinant[::2], np.linalg.slogdet(dense)[1])
    assert_allclose(factor.solve(units)[::2], inverse, atol=1e-12)
    assert_allclose((factor.colour(units) @ factor.colour(units).mT)[::2], inverse, atol=1e-12)
    for offset in (0, 1):
        expected = inverse.diagonal(offset, 1, 2)[:, ::2]
        assert_allclose(factor.inverse_diagonal(offset)[::2, ::2], expected, atol=1e-12)


def test_a_shuffled_strip_gets_a_band_as_narrow_as_its_short_side():
    shuffle = np.random.default_rng(0).permutation(600)
    links = adjacency(shuffle[np.array(grid_pairs(60, 10))], 600)
    order, _ = order_of(links)
    assert Band(sparse.csr_array(links[np.ix_(order, order)])).width <= 11
