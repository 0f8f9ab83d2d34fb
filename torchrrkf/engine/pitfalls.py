"""Looks for the mistakes in a user's set-up that raise nothing, and warns of them."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn

from torchrrkf.grids.layout import FieldModel
from torchrrkf.runtime.memory import memory_id, memory_limit, readable
from torchrrkf.systems.evaluation import Evaluation
from torchrrkf.systems.modules import mixes, warn_of_training_mode
from torchrrkf.systems.settings import Setting
from torchrrkf.systems.trials import Trial
from torchrrkf.warnings import PerformanceWarning, SetupWarning, warn


class Findings:
    """The layers and parameters that the models use, also those hidden inside functions."""

    def __init__(self, trial: Trial, may_be_random: bool) -> None:
        self.layers: dict[nn.Module, str] = {}
        self.parameters: dict[Tensor, str] = {}
        self.unbatched: list[str] = []  # the models that take an axis of experiments for channels
        self.kept = 0.0  # the bytes that the models keep of each state, for their backward pass
        for role in trial.roles:
            self.layers |= dict.fromkeys(filter(mixes, getattr(trial.system, role).modules()), role)
            model = trial.model(role)
            one_by_one = not getattr(model.operator.model, "vectorized", True)
            if model.operator.runs_users_code and not (one_by_one and may_be_random):
                with suppress(Exception):  # The run itself reports a model that does not work.
                    self._try(model, trial.states(3), may_be_random)

    def _try(self, model: Evaluation, states: Tensor, may_be_random: bool) -> None:
        role = model.operator.role

        def note(layer: nn.Module, _: object) -> None:
            if mixes(layer):
                self.layers[layer] = role

        sizes: dict[int, int] = {}

        def keep(tensor: Tensor) -> Tensor:
            if tensor.grad_fn is not None and tensor.layout == torch.strided:
                sizes[memory_id(tensor)] = tensor.numel() * tensor.element_size()
            return tensor.detach()

        with nn.modules.module.register_module_forward_pre_hook(note):
            # A checkpoint around the run must not count these tensors: its replay makes no trial.
            apart = torch.autograd.graph.saved_tensors_hooks(keep, Tensor.detach)
            with torch.inference_mode(False), torch.enable_grad(), apart:
                traced = model.on_members(states[:2].clone())
            self.parameters |= dict.fromkeys(parameters_behind(traced), role)
        shared = {memory_id(p) for p in self.parameters if p.layout == torch.strided}
        self.kept += sum(sizes[place] for place in sizes.keys() - shared) / traced[..., 0].numel()
        parts = model.operator.model.modules()
        if any(isinstance(part, FieldModel) and part.one_axis is None for part in parts):
            # It learns here which axes it takes, since it cannot within compiled code.
            with suppress(Exception), torch.no_grad():
                model.on_members(states[:2].unsqueeze(0).clone())
        if any(isinstance(layer, nn.BatchNorm1d) for layer in self.layers):
            self._try_batch(model, states)
        if any(layer.training and where == role for layer, where in self.layers.items()):
            return  # `report` names the cause.
        first = traced.detach().clone()
        with torch.no_grad():
            again, mixed = (model.on_members(states[k].clone()).clone() for k in ([0, 1], [0, 2]))
        if _differ(first, again, first):
            if not may_be_random:
                warn(
                    f"{role} gave two results for one state, so it draws random numbers or keeps "
                    "a memory. This filter needs a deterministic model: its Jacobian by finite "
                    "differences, or its sigma points, would be noise. Give the random part as "
                    "process_noise or observation_noise, or use an ensemble filter",
                    SetupWarning,
                )
        elif _differ(first[0], mixed[0], first):
            warn(
                f"{role} mixes the states that it is given: its result for one changes with the "
                "others. It gets many at once, (..., n), so index, roll and sum on the last axis",
                SetupWarning,
            )

    def _try_batch(self, model: Evaluation, states: Tensor) -> None:
        """`BatchNorm1d` normalizes the second axis of what it gets, and not the last."""

        def note(layer: nn.Module, given: tuple[Tensor, ...]) -> None:
            if isinstance(layer, nn.BatchNorm1d):
                if given[0].shape[:-1] == (2, 3):
                    self.unbatched.append(model.operator.role)
                raise StopIteration  # before it touches its statistics

        hook = nn.modules.module.register_module_forward_pre_hook(note)
        with hook, suppress(Exception), torch.no_grad():
            model.on_members(states.flatten(0, -2)[0].repeat(2, 3, 1))

    def report(self, method: nn.Module, batched: bool) -> None:
        """Warns of what holds now: modes, gradients and batches change from call to call."""
        for role in self.unbatched if batched else ():
            warn(
                f"{role} has a BatchNorm1d layer, which takes the experiments in (members, "
                "experiments, n) for its channels. Flatten the leading axes before it",
                SetupWarning,
            )
        for layer, role in self.layers.items():
            warn_of_training_mode(layer, role)
        if self.parameters and torch.is_grad_enabled():
            own = set(method.parameters())
            strays = {r for p, r in self.parameters.items() if p.requires_grad and p not in own}
            for role in sorted(strays):
                warn(
                    f"{role} uses parameters that are not among the filter's, so they are out of "
                    "the reach of its optimizer, and are never trained, saved or moved with it. "
                    "Pass the module itself, not a function that calls it; or freeze them",
                    SetupWarning,
                )

    def warn_of_large_graph(self, calls: int, device: torch.device) -> None:
        """Warns if `calls` on single states would keep a quarter of the memory for a gradient."""
        needed = calls * self.kept
        if needed > memory_limit(device) / 4 and any(p.requires_grad for p in self.parameters):
            warn(
                f"the model's parameters require a gradient, for which this run keeps over "
                f"{readable(needed)} of the {readable(memory_limit(device))} of memory. To filter "
                "only, call .requires_grad_(False) on the model, or run under torch.no_grad(). To "
                "train, take shorter windows",
                PerformanceWarning,
            )


def parameters_behind(result: Tensor) -> Iterator[Tensor]:
    """The `nn.Parameter`s that the gradient of `result` reaches."""
    pending, seen = [result.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            if isinstance(leaf := getattr(node, "variable", None), nn.Parameter):
                yield leaf


def _differ(first: Tensor, second: Tensor, pair: Tensor) -> bool:
    """By more than round-off, and than a little of what the `pair` of images differs by."""
    floor = 1e-3 * (pair[0] - pair[1]).abs() + 64 * torch.finfo(pair.dtype).eps * pair[0].abs()
    return bool(((first - second).abs() > floor).float().mean() > 0.01)


def warn_of_batch_axes(
    settings: list[Setting], given: tuple[int, ...], sizes: tuple[int, ...]
) -> None:
    """Warns of a bare vector that looks like one value for each state or sensor."""
    for setting in settings:
        shape = tuple(setting.shape)
        suspect = len(shape) == 1 and not setting.event_dims and shape[0] > 1 and shape[0] in sizes
        if suspect and given[-1:] != shape:
            wrapper = "Diagonal" if "noise" in setting.name or "cov" in setting.name else "PerState"
            warn(
                f"{setting.name} is a bare vector, which is read as a batch of {shape[0]} "
                f"experiments. For one value a component, write {wrapper}(values); for a sweep, "
                f"shape it as ({shape[0]}, 1)",
                SetupWarning,
            )
