"""The coordinates that the next observations depend on (Chandrasekar and others 2008, §5.1)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.evaluation import Evaluation, Operator
from torchrrkf.systems.operators import Select
from torchrrkf.systems.settings import broadcast_batch
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry
from torchrrkf.systems.trials import Trial, needs_inputs

_PROBES = 8
_MOST_DIFFERENCES = 4096  # States up to which a model without a derivative is probed one by one.

Pullback = Callable[[Tensor], Tensor]


def leading_coordinates(trial: Trial, rank: int) -> Tensor:
    """Indices of `rank` states; or, if a linear system's sensors mix states, a basis (rank, n).

    The work is a few vector-Jacobian products per level, so it is linear in n.
    """
    system, inputs, mean = trial.system, trial.inputs, trial.system.prior.mean.detach()
    if mean.is_meta or rank == system.size:
        return torch.arange(rank, device=mean.device)
    if inputs is None and needs_inputs(system) and "dynamics" not in trial.roles:
        raise ValueError(
            "order='auto' calls the dynamics: give the first step inputs too, or an order"
        )
    inputs = None if inputs is None else inputs.new_zeros(inputs.shape[-1])
    batch = broadcast_batch(system, constraint=trial.batch)
    if not system.linear and (inputs is not None or not _linear_with_inputs(system)):
        batch, _ = system.probe(batch, inputs)
    # The mean itself is often a special point, at which some dependences vanish.
    root = system.prior.covariance.root(mean)
    spread = mean.abs().mean() + (0 if root is None else root.variance(system.size).detach().sqrt())
    point = (mean + 0.1 * spread * fixed_normal((system.size,), mean)).expand(1, *batch, -1)
    point = trial.valid(point.clone()).squeeze(0)

    advance, _ = _pullback(entry(system.dynamics, 0), point, inputs)
    sensor = entry(system.observation, 0)
    if system.linear and not isinstance(sensor, Select):
        observe, count = _pullback(sensor, point, inputs)
        rows = observe(torch.eye(min(rank, count), count).to(mean))
        if ((rows != 0).sum(-1) > 1).any():
            return _observability_basis(rows, advance, rank)
    observed = torch.cat([_seen_by(model, point, inputs) for model in entries(system.observation)])
    return _breadth_first(observed, advance, rank, mean)


def _linear_with_inputs(system: System) -> bool:
    return any(Operator(entry(p, 0)).takes_inputs for p in (system.dynamics, system.observation))


def _pullback(model: nn.Module, point: Tensor, inputs: Tensor | None) -> tuple[Pullback, int]:
    """rows ↦ rows times the Jacobian, summed over the batch; and the model's output size."""
    step = torch.zeros((), dtype=torch.long, device=point.device)
    evaluation = Operator(model).at(step, inputs)
    size = point.shape[-1]
    try:
        with torch.inference_mode(False), torch.enable_grad():
            state = point.unsqueeze(-2).clone().requires_grad_()
            apply = evaluation.of_directions if evaluation.operator.linear else evaluation.of_states
            image = apply(state.clone()) if evaluation.operator.differentiable else None
    except (RuntimeError, TypeError):
        image = None
    if image is None or not image.requires_grad:
        jacobian = _jacobian_by_differences(evaluation, point)
        return (lambda rows: rows @ jacobian), len(jacobian)

    def pull(row: Tensor) -> Tensor:
        (gradient,) = torch.autograd.grad(image, state, row.expand_as(image), retain_graph=True)
        return gradient.reshape(-1, size).nan_to_num(0, 0, 0).sum(0)

    return (lambda rows: torch.stack([pull(row) for row in rows])), image.shape[-1]


@torch.no_grad()
def _jacobian_by_differences(model: Evaluation, point: Tensor) -> Tensor:
    size = point.shape[-1]
    if size > _MOST_DIFFERENCES:
        raise ValueError(
            f"order='auto' would need {2 * size} runs of a model that has no derivative; "
            "give order as a list of states, the observed ones first"
        )
    _, columns = Tangent(finite_differences=True).through(
        model, point, linalg.identity(size, point)
    )
    return columns.reshape(-1, *columns.shape[-2:]).nan_to_num(0, 0, 0).sum(0).mT


def _strongest_first(influence: Tensor) -> Tensor:
    ranked = influence.argsort(descending=True, stable=True)
    return ranked[influence[ranked] > 0]


def _seen_by(model: nn.Module, point: Tensor, inputs: Tensor | None) -> Tensor:
    if isinstance(model, Select):
        return model.indices
    observe, count = _pullback(model, point, inputs)
    return observe(fixed_normal((_PROBES, count), point)).any(0).nonzero().squeeze(-1)


def _breadth_first(level: Tensor, advance: Pullback, rank: int, like: Tensor) -> Tensor:
    size = like.shape[-1]
    order = dict.fromkeys(level.tolist())
    while len(level) and len(order) < rank:
        # Random signs keep the influences on different states from cancelling.
        weights = like.new_zeros(_PROBES, size)
        weights[:, level] = fixed_normal((_PROBES, len(level)), like).sign()
        influence = advance(weights).square().sum(0)
        influence[list(order)] = 0
        level = _strongest_first(influence)[:rank]
        order.update(dict.fromkeys(level.tolist()))
    order.update(dict.fromkeys(range(rank)))  # States that never reach a sensor come last.
    return torch.tensor(list(order)[:rank], device=like.device)


def _observability_basis(level: Tensor, advance: Pullback, rank: int) -> Tensor:
    """The independent rows of C, CA, CA², ..., made orthonormal, which keeps their spans."""
    basis = level[:0]
    while len(basis) < rank:
        rest = level - level @ basis.mT @ basis
        new = rest.norm(dim=-1) > torch.finfo(rest.dtype).eps ** 0.5 * level.norm(dim=-1)
        if not new.any():  # The rest of the state never reaches a sensor.
            level = fixed_normal((rank, level.shape[-1]), level)
            continue
        known, basis = len(basis), linalg.orthonormal_rows(torch.cat([basis, rest[new]]))
        basis = basis[basis.any(-1)]
        level = advance(basis[known:])
    return basis[:rank]
