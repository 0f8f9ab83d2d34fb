"""The ways to state a covariance, and the Gaussian prior."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf.linalg import identity, sqrt_or_zero
from torchrrkf.runtime.devices import full_precision
from torchrrkf.runtime.internals import member
from torchrrkf.systems.angles import Circle
from torchrrkf.systems.changes import Watched, differs
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import Model, as_module
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root
from torchrrkf.systems.settings import NON_NEGATIVE, Setting, Support, Value, as_tensor, start_of
from torchrrkf.warnings import SetupWarning, warn


class Covariance(nn.Module):
    """Base of covariances. Each is checked by `validate`, once its role is known."""

    size: int | None = None
    definite = False
    uniform = False  # a multiple of the identity
    zero = False

    def validate(self, name: str) -> None:
        """Raises an error that names the argument if the values are no covariance."""

    def root(self, like: Tensor) -> Root | None:
        """The square root in `like`'s dtype, or None for zero."""
        return None


@pure
class Zero(Covariance):
    """No uncertainty."""

    zero = True


class _FromValue(Covariance, Watched):
    """A subclass stores its values as the `Setting` named `stored_as`, and `describe`s them."""

    stored_as: str
    described: Tensor

    def __init__(self, value: Value) -> None:
        super().__init__()
        self._given: list[Value] = [value]  # A list keeps a parameter from registering twice.

    def validate(self, name: str) -> None:
        if self._given:
            with full_precision():
                self.build(self._given[0], name)
            self._given = []
            self.register_buffer("described", self._setting.value.detach().clone(), False)

    @property
    def _setting(self) -> Setting:
        return member(self, self.stored_as)

    def refresh(self) -> None:
        setting = self._setting
        if setting.learned or ((fixed := member(setting, "fixed")).requires_grad and self.definite):
            return  # It is in training.
        if differs(fixed, member(self, "described")):
            with torch.inference_mode(False):
                values = fixed.detach().clone()
                if not fixed.requires_grad:
                    setting.check(values)
                self.describe(values, setting.name)
            self.described, self.revision = values, self.revision + 1

    def build(self, value: Value, name: str) -> None:
        raise NotImplementedError

    def describe(self, values: Tensor, name: str) -> None:
        raise NotImplementedError


@pure
class Diagonal(_FromValue):
    """The covariance of independent components, for a prior, for Q or for R.

    Nothing of size n × n is formed of a large one. A bare vector would mean batch axes.

    Args:
        variances: `(*batch, n)`, each zero or positive; or `Learned`.
    """

    support: Tensor | None
    event_dims = 1
    stored_as = "variances"

    def __init__(self, variances: Value) -> None:
        super().__init__(variances)

    def build(self, value: Value, name: str) -> None:
        self.variances = Setting(value, name, domain=NON_NEGATIVE, event_dims=self.event_dims)
        self.describe(self.variances.value.detach(), name)

    def describe(self, values: Tensor, name: str) -> None:
        self.definite = values.is_meta or bool((values > 0).all())
        self.uniform, support = not self.event_dims, None
        if self.event_dims:
            self.size = values.shape[-1]
            self.uniform = not values.is_meta and bool((values == values[..., :1]).all())
            if not self.definite:
                support = (values.reshape(-1, self.size) > 0).any(0).nonzero().squeeze(-1)
        self.zero = not (self.definite or values.any())
        self.register_buffer("support", support, persistent=False)

    def root(self, like: Tensor) -> DiagonalRoot | None:
        if self.zero:
            return None
        std = sqrt_or_zero(self.variances(like))
        return DiagonalRoot(std if self.event_dims else std.unsqueeze(-1), self.support)


@pure
class Isotropic(Diagonal):
    """A number times the identity."""

    event_dims = 0


def _to_log_cholesky(matrix: Tensor) -> Tensor:
    lower = torch.linalg.cholesky_ex(matrix).L
    pivots = lower.diagonal(dim1=-2, dim2=-1)
    return (lower / pivots.unsqueeze(-1)).tril(-1) + torch.diag_embed(pivots.log())


def _from_log_cholesky(raw: Tensor) -> Tensor:
    unit = raw.tril(-1) + torch.eye(raw.shape[-1], dtype=raw.dtype, device=raw.device)
    lower = unit * raw.diagonal(dim1=-2, dim2=-1).exp().unsqueeze(-1)
    return lower @ lower.mT


_DEFINITE = Support("finite", torch.isfinite, _to_log_cholesky, _from_log_cholesky)


@pure
class Dense(_FromValue):
    """A covariance that is given as a matrix, for a prior, for Q or for R.

    It is checked and factorized once, and again if its tensor is changed in place. A bare matrix
    would mean batch axes.

    Args:
        matrix: `(*batch, n, n)`, symmetric and positive semidefinite; or `Learned`, if it is
            definite.
    """

    range: Tensor | None
    factor: Tensor
    stored_as = "matrix"

    def __init__(self, matrix: Value) -> None:
        super().__init__(matrix)

    def build(self, value: Value, name: str) -> None:
        start = as_tensor(start_of(value), name).detach()
        Setting(start, name, event_dims=2)
        if start.shape[-1] != start.shape[-2]:
            raise ValueError(f"{name} must be square, but has shape {tuple(start.shape)}")
        self.describe(start, name)
        self.matrix = Setting(value, name, domain=_DEFINITE, event_dims=2)
        if self.matrix.learned and not self.definite:
            raise ValueError(f"a learned {name} must start positive definite")

    def describe(self, matrix: Tensor, name: str) -> None:
        self.size = matrix.shape[-1]
        self.register_buffer("range", None if matrix.is_meta else _range_of(matrix, name), False)
        self.definite = self.range is None
        if not matrix.is_meta:
            self.zero = not matrix.any()
            self.uniform = bool((matrix == matrix[..., :1, :1] * identity(self.size, matrix)).all())
        self.register_buffer("factor", self._factor(matrix), persistent=False)

    def _factor(self, matrix: Tensor) -> Tensor:
        matrix = (matrix + matrix.mT) / 2
        if self.range is None:
            return torch.linalg.cholesky_ex(matrix, upper=True).L
        # Nyström's formula is exact on the matrix's own range, and differentiable.
        directions = self.range.to(matrix.dtype)
        images = directions @ matrix
        core = images @ directions.mT + torch.diag_embed((directions == 0).all(-1))
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(core).L, images, upper=False)

    def root(self, like: Tensor) -> DenseRoot | None:
        if self.factor.shape[-2] == 0:
            return None
        matrix = self.matrix.value
        changes = (
            self.matrix.learned or matrix.requires_grad or self.matrix.replacements is not None
        )
        return DenseRoot((self._factor(matrix) if changes else self.factor).to(like.dtype))


def _range_of(matrix: Tensor, name: str) -> Tensor | None:
    """Rows that whiten a singular covariance on its range; None if it is definite."""
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    if (variances < 0).any():
        raise ValueError(f"{name} has a negative variance, so it is not positive semidefinite")
    # Correlations, so that states in small units are not taken for round-off.
    scale = variances.where(variances > 0, 1).rsqrt().unsqueeze(-2)
    correlation = matrix * scale * scale.mT
    epsilon = torch.finfo(matrix.dtype).eps
    if (correlation - correlation.mT).abs().max() > epsilon**0.5:
        raise ValueError(f"{name} is not symmetric")
    values, vectors = torch.linalg.eigh(correlation)
    if values.min() < -(epsilon**0.5) or (matrix * (variances == 0).unsqueeze(-1)).any():
        raise ValueError(f"{name} is not positive semidefinite")
    kept = values > 8 * epsilon * values[..., -1:].clamp(min=matrix.shape[-1] ** 0.5)
    if kept.all():
        return None
    weights = values.where(kept, 1).rsqrt() * kept
    rank = int(kept.sum(-1).max())
    return (vectors.mT * weights.unsqueeze(-1) * scale).flip(-2)[..., :rank, :]


@pure
class LowRank(_FromValue):
    """The covariance `factor.mT @ factor`, which is never formed.

    As Q it keeps the work of reduced-rank and ensemble filters linear in n.

    Args:
        factor: `(*batch, rank, n)`, or `Learned`. Each row is one pattern of error, of the size of
            one standard deviation.
    """

    stored_as = "factor"

    def __init__(self, factor: Value) -> None:
        super().__init__(factor)

    def build(self, value: Value, name: str) -> None:
        self.factor = Setting(value, name, event_dims=2)
        self.describe(self.factor.value.detach(), name)

    def describe(self, rows: Tensor, name: str) -> None:
        rank, self.size = rows.shape[-2:]
        self.zero = not (rows.is_meta or self.factor.value.requires_grad or rows.any())
        if rank >= self.size:
            self.definite = rows.is_meta or _range_of(rows.mT @ rows, name) is None

    def root(self, like: Tensor) -> DenseRoot:
        return DenseRoot(self.factor(like))


@pure
class StateDependent(Covariance):
    """Process noise whose size and shape follow the state.

    Simulation and ensemble filters evaluate it at each member, and other filters at the mean, both
    before the step.

    Args:
        function: Maps states `(..., n)` to a factor `(..., rank, n)` for each. It may take the
            keyword-only arguments `inputs` and `step`, as dynamics do.
    """

    def __init__(self, function: Model) -> None:
        super().__init__()
        self.function = as_module(function, "function")


CovarianceLike: TypeAlias = Covariance | Value | None


def as_covariance(value: CovarianceLike, name: str) -> Covariance:
    if not isinstance(value, Covariance):
        if value is not None:
            _warn_of_bare_matrix(as_tensor(start_of(value), name), name)
        value = Zero() if value is None else Isotropic(value)
    value.validate(name)
    return value


def _warn_of_bare_matrix(values: Tensor, name: str) -> None:
    if values.ndim >= 2 and values.shape[-1] == values.shape[-2] > 1:
        warn(
            f"{name} is a bare array of shape {tuple(values.shape)}, which is read as a batch of "
            f"{values.numel()} experiments with one variance each. For a covariance matrix, "
            "write Dense(matrix)",
            SetupWarning,
        )


def check_size(covariance: Covariance, size: int, name: str) -> None:
    if covariance.size not in (None, size):
        raise ValueError(f"{name} has size {covariance.size}, but must have size {size}")


@pure
class Gaussian(nn.Module):
    """A prior: what is known of the state at the first observation, before that is seen.

    Args:
        mean: `(*batch, n)`, or `Learned`. It sets the system's dtype and device; lists and NumPy
            arrays count as float64.
        covariance: None for a state that is known, a number for a multiple of I, `Diagonal`,
            `Dense`, `LowRank` or a grid's covariance.
    """

    covariance: Covariance

    def __init__(self, mean: Value, covariance: CovarianceLike = None) -> None:
        super().__init__()
        self.location = Setting(mean, "prior mean", event_dims=1)
        self.size = self.location.shape[-1]
        self.covariance = covariance  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "mean":
            name, value = "location", Setting(value, "prior mean", event_dims=1)
            if value.shape[-1] != self.size:
                raise ValueError(f"prior mean has {value.shape[-1]} values for {self.size} states")
        elif name == "covariance":
            value = as_covariance(value, "prior covariance")
            if value.size not in (None, self.size):
                raise ValueError(
                    f"prior covariance has size {value.size}, but must have size {self.size}, as "
                    f"the mean has shape {tuple(self.location.shape)}. For fields on a grid, give "
                    "grid.flatten(fields)"
                )
            if isinstance(value, StateDependent):
                raise TypeError("the prior covariance cannot depend on the state")
        super().__setattr__(name, value)

    @property
    def mean(self) -> Tensor:
        return member(self, "location").value

    def moments(self, circle: Circle | None) -> tuple[Tensor, Covariance]:
        """The mean and covariance, for a state with those angles."""
        return self.mean, self.covariance
