"""The factorizations, on both the native and the torch.linalg path, against dense answers."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchrrkf import linalg
from torchrrkf.linalg import native

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
sizes = st.integers(1, 21)


@pytest.fixture(params=["native", "torch", "as on a GPU"], autouse=True, scope="module")
def path(request):
    if request.param == "native" and native.library() is None:
        pytest.skip("no C++ compiler")
    with pytest.MonkeyPatch.context() as patch:
        if request.param != "native":
            patch.setattr(native, "suits", lambda *_: False)
        if request.param == "as on a GPU":
            patch.setenv("TORCHRRKF_NATIVE", "0")
        yield


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def shared_update(target, rows):
    gain, weights, root, density = linalg.shared_update(target, rows)
    weights = weights if gain is None else weights @ gain
    return torch.cat([weights, root], -2), density


UPDATES = [linalg.triangular_update, shared_update, linalg.symmetric_update]


def cholesky_with_zero_pivots(matrix):
    rest, rows = matrix.clone(), []
    for j in range(len(matrix)):
        row = rest[j] / rest[j, j].sqrt() if rest[j, j] > 1e-9 * matrix[j, j] else 0 * rest[j]
        rows.append(row)
        rest = rest - torch.outer(row, row)
    return torch.stack(rows)


@quick
@given(sizes, sizes, sizes, st.sampled_from([1e-9, 1.0, 1e9]))
def test_cholesky_rows_keep_the_covariance(items, height, width, unit):
    factor = random(items, height, width) * unit
    upper = linalg.cholesky_rows(factor)
    assert_close(upper.mT @ upper, factor.mT @ factor, rtol=0, atol=1e-11 * unit**2)
    assert (upper.tril(-1) == 0).all() and (linalg.diagonal(upper) >= 0).all()


@pytest.mark.parametrize("count", [1, 3, 5, 7])
def test_a_dependent_column_gives_a_zero_row(count):
    factor = random(11, 12, 7)
    factor[::2, :, 2] = 0.3 * factor[::2, :, 0] - 1.7 * factor[::2, :, 1]
    factor[::3, :, 3] = 0
    expected = torch.stack([cholesky_with_zero_pivots(f.mT @ f)[:count] for f in factor])
    assert_close(linalg.cholesky_rows(factor, count), expected, rtol=0, atol=1e-12)


def test_cholesky_rows_resolve_what_a_gram_matrix_loses():
    factor = torch.tensor([[100.0, 100.0], [1e-6, 0.0]], dtype=torch.float64)
    assert linalg.cholesky_rows(factor)[1, 1].item() == pytest.approx(1e-6, rel=1e-6)


@quick
@given(sizes, sizes, st.integers(1, 70))
def test_inverse_roots(items, size, width):
    rows = random(items, size, width)
    inverse = torch.linalg.inv(torch.eye(size) + rows @ rows.mT)
    assert_close(linalg.inverse_root(rows), torch.linalg.cholesky(inverse, upper=True))
    target = random(items, 1, width, seed=1)
    spread = torch.eye(width) + rows.mT @ rows
    density = -((target @ spread.inverse() @ target.mT).flatten() + spread.logdet()) / 2
    for update in UPDATES:
        transform, found = update(target, rows)
        assert_close(transform[:, :1], target @ rows.mT @ inverse)
        assert_close(transform[:, 1:].mT @ transform[:, 1:], inverse)
        assert_close(found, density)
    assert_close(transform[:, 1:], transform[:, 1:].mT)


@pytest.mark.parametrize("update", UPDATES)
def test_updates_with_huge_rows(update):
    rows, target = 1e8 * random(3, 1), 1e8 * random(1, 1)
    weights = update(target, rows)[0][:1]
    assert_close(weights, target * rows.mT / (1 + rows.square().sum()), rtol=0, atol=1e-6)


@quick
@given(sizes, sizes, sizes, st.sampled_from([torch.float32, torch.float64]))
def test_eigen(items, size, rank, dtype):
    factor = random(items, rank, size, dtype=dtype)
    matrix = factor.mT @ factor
    values, vectors = linalg.eigen(matrix)
    tolerance = {"rtol": 0, "atol": 100 * torch.finfo(dtype).eps * (1 + matrix.abs().max().item())}
    assert_close(values, torch.linalg.eigvalsh(matrix).flip(-1), **tolerance)
    assert_close(vectors.mT @ (values.unsqueeze(-1) * vectors), matrix, **tolerance)
    assert_close(vectors @ vectors.mT, torch.eye(size, dtype=dtype).expand_as(matrix), **tolerance)
    assert (vectors @ torch.arange(2, size + 2, dtype=dtype).rsqrt() > -1e-6).all()


@quick
@given(sizes, sizes, sizes, st.sampled_from([-0.3, 0.0, 0.3]), st.booleans())
def test_leading_eigenpairs_wherever_the_large_entries_lie(items, size, count, grading, definite):
    factor = random(items, size + 1, size) * 10 ** (grading * torch.arange(size))
    matrix = factor.mT @ (factor if definite else factor.flip(-2))
    matrix = matrix / matrix.abs().amax((-2, -1), keepdim=True)
    values, vectors = linalg.eigen(matrix, count)
    tolerance = {"rtol": 0, "atol": 1e-13}
    assert_close(values, torch.linalg.eigvalsh(matrix).flip(-1)[:, :count], **tolerance)
    assert_close(vectors @ matrix, values.unsqueeze(-1) * vectors, **tolerance)
    assert_close(vectors @ vectors.mT, torch.ones_like(values).diag_embed(), **tolerance)


def test_eigen_of_zero_tied_split_and_graded_matrices():
    block = torch.block_diag(torch.ones(3, 3), torch.tensor([[0.0, 1], [1, 0]]), torch.eye(1))
    graded = random(6, 6) * 10.0 ** torch.arange(0, -60, -10, dtype=torch.float64)
    matrix = torch.stack([0 * block, torch.eye(6), block, graded.mT @ graded])
    values, vectors = linalg.eigen(matrix)
    assert_close(vectors.mT @ (values.unsqueeze(-1) * vectors), matrix, rtol=0, atol=1e-13)
    assert_close(vectors @ vectors.mT, torch.eye(6).double().expand_as(matrix), rtol=0, atol=1e-13)


KERNELS = {
    "cholesky": linalg.cholesky_rows,
    "truncated": lambda m: linalg.cholesky_rows(m, 2),
    "inverse": lambda m: linalg.triangular_inverse(linalg.cholesky_rows(m)),
    "inverse_root": linalg.inverse_root,
    "symmetric": lambda m: linalg.symmetric_update(m[..., :1, :], m[..., 1:, :])[0],
    "density": lambda m: linalg.symmetric_update(m[..., :1, :], m[..., 1:, :])[1],
    "eigenvalues": lambda m: linalg.eigen(m.mT @ m)[0],
    "eigenvectors": lambda m: linalg.eigen(m.mT @ m)[1],
    "leading": lambda m: linalg.eigen(m.mT @ m, 2)[1],
}


@pytest.mark.parametrize("name", KERNELS)
def test_gradients(name):
    assert torch.autograd.gradcheck(KERNELS[name], random(2, 5, 4).requires_grad_())


@pytest.mark.parametrize("bad_value", [torch.nan, torch.inf, 1e200])
@pytest.mark.parametrize("name", KERNELS)
def test_a_bad_item_is_marked_and_harms_no_other(name, bad_value):
    matrices = random(10, 5, 4)
    clean = KERNELS[name](matrices)
    matrices[3, 1, 1] = bad_value
    result, others = KERNELS[name](matrices), torch.arange(10) != 3
    assert_close(result[others], clean[others])
    assert not result[3].isfinite().all()


def test_gradient_through_a_rank_deficient_factor():
    mixing = random(3, 5, seed=1)

    def covariance(factor):
        upper = linalg.cholesky_rows(linalg.pad_rows(factor @ mixing, 7))
        return upper.mT @ upper

    assert torch.autograd.gradcheck(covariance, random(4, 3).requires_grad_())


@quick
@given(sizes, sizes, sizes, st.booleans(), st.booleans())
def test_products_of_many_small_matrices(rows, inner, columns, turn_left, turn_right):
    left, right = random(5, 7, rows, inner), random(5, 7, inner, columns, seed=1)
    left = left.mT.contiguous().mT if turn_left else left
    right = right.mT.contiguous().mT if turn_right else right
    assert_close(linalg.product(left, right), left @ right)
    assert_close(linalg.product(left, left.mT), left @ left.mT)


def test_gradient_of_products():
    operands = random(33, 2, 3).requires_grad_(), random(33, 3, 2).requires_grad_()
    assert torch.autograd.gradcheck(linalg.product, operands, fast_mode=True)


def test_orthonormal_rows_skip_a_dependent_one():
    rows = random(9, 4, 6)
    rows[:, 2] = rows[:, 0] - rows[:, 1]
    basis = linalg.orthonormal_rows(rows)
    assert_close(basis @ basis.mT, torch.tensor([1.0, 1, 0, 1]).double().diag().expand(9, 4, 4))
    assert_close(rows @ basis.mT @ basis, rows)
