"""A system in the coordinates of a pair of bases."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.systems.covariances import Covariance, Gaussian, LowRank, StateDependent
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.modules import call_in, half_precision, pure
from torchrrkf.systems.operators import Linear, LinearOperator, Select
from torchrrkf.systems.settings import Setting
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import Schedule, TimeVarying


@pure
class _Projected(nn.Module):
    """z ↦ model(z @ basis) @ dualᵀ, or without a dual the model's own result."""

    def __init__(self, model: nn.Module, basis: Tensor, dual: Tensor | None) -> None:
        super().__init__()
        operator = Operator(model)
        self.model, self.differentiable = model, operator.differentiable
        taken = {"step": operator.takes_step, "inputs": operator.takes_inputs}
        self.keywords = frozenset(name for name in taken if taken[name])
        self.linear_takes_step = operator.linear_takes_step
        self.basis = Setting(basis, "basis", event_dims=2)
        self.dual = None if dual is None else Setting(dual, "dual", event_dims=2)
        self.placement = getattr(model, "placement", None)  # It says which sensors exist.

    def around(self, function: Callable[..., Tensor], state: Tensor, **keywords: Any) -> Tensor:
        full = state @ self.basis(state)
        image = call_in(half_precision(self.model), function, full, **keywords).to(state.dtype)
        return image.clone() if self.dual is None else image @ self.dual(state).mT

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        return self.around(self.model, state, **keywords)


@pure
class _ProjectedLinear(_Projected, LinearOperator):  # type: ignore[misc]
    def apply_linear(self, state: Tensor, *, step: Tensor | None = None) -> Tensor:
        linear: Any = self.model.apply_linear
        return self.around(linear, state, **({"step": step} if self.linear_takes_step else {}))


def projected_system(system: System, basis: Tensor, dual: Tensor) -> System:
    """The system of z = x @ dualᵀ, on taking x for z @ basis. See `BalancedTruncation.system`."""
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, not {type(system).__name__}")
    if system.size != basis.shape[-1]:
        raise ValueError(f"the bases have {basis.shape[-1]} states, but the system {system.size}")
    if system.circle("states") is not None:
        raise ValueError("states that are angles cannot be mixed into reduced coordinates")
    mean = system.prior.mean.detach()
    basis, dual = basis.to(mean), dual.to(mean)
    cross = system.cross_covariance
    return System(
        _each(system.dynamics, lambda model: _model(model, basis, dual)),
        _each(system.observation, lambda model: _model(model, basis, None)),
        _each(system.process_noise, lambda noise: _covariance(noise, basis, dual)),
        _each(system.observation_noise, lambda noise: noise),
        Gaussian(mean @ dual.mT, _covariance(system.prior.covariance, basis, dual)),
        None if cross is None else _each(cross, lambda matrix: dual @ matrix(mean).detach()),
        system.angles,
    )


def _each(part: nn.Module, change: Callable[[Any], Any]) -> Any:
    return TimeVarying(map(change, part)) if isinstance(part, Schedule) else change(part)


def _model(model: nn.Module, basis: Tensor, dual: Tensor | None) -> nn.Module:
    """A small matrix where the model is a plain one; any other model runs at full size."""
    if not Operator(model).linear:
        return _Projected(model, basis, dual)
    if type(model).forward not in (Linear.forward, Select.forward):
        return _ProjectedLinear(model, basis, dual)
    drive = getattr(model, "input_matrix", None)
    images = Operator(model).at(basis.new_zeros(()).long(), None).of_directions(basis)
    matrices = [images.mT] if drive is None else [images.mT, drive(basis)]
    return Linear(*((matrix if dual is None else dual @ matrix).detach() for matrix in matrices))


def _covariance(covariance: Covariance, basis: Tensor, dual: Tensor) -> Covariance | None:
    if isinstance(covariance, StateDependent):
        return StateDependent(_Projected(covariance.function, basis, dual))
    root = covariance.root(basis)
    if root is None:
        return None
    rows = root.rows(basis.shape[-1]).detach() @ dual.mT
    return LowRank(linalg.cholesky_rows(rows) if rows.shape[-2] > len(basis) else rows)
