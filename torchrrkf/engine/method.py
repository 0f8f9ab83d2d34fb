"""A choice of parts, checked against each other and against the system."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf.engine.pitfalls import Findings
from torchrrkf.linalg.kernel import refuse_forward_mode
from torchrrkf.runtime.devices import full_precision
from torchrrkf.runtime.launching import process_count
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.team import Team
from torchrrkf.steps.analysis.base import (
    AnalysisStep,
    Demands,
    OfMembers,
    OfWeightedMembers,
    Use,
    announce,
    is_localized,
)
from torchrrkf.steps.analysis.open import MeanAnalysis
from torchrrkf.steps.belief import members_of, moments_of
from torchrrkf.steps.defaults import default_analysis, default_truncation
from torchrrkf.steps.inflation.base import Inflation, InflationField, InflationLike, as_inflation
from torchrrkf.steps.part import Part
from torchrrkf.steps.propagation.base import OfEnsemble, OfWeightedEnsemble, Propagation
from torchrrkf.steps.share import Share
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.steps.weights import Weights
from torchrrkf.steps.window.base import Windowed
from torchrrkf.systems.angles import wrapped
from torchrrkf.systems.changes import Revisions, Watch, revisions
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.covariances import StateDependent
from torchrrkf.systems.draws import UsersDraws
from torchrrkf.systems.modules import cast
from torchrrkf.systems.operators import Model, as_module
from torchrrkf.systems.settings import POSITIVE, Setting, Value, as_count, broadcast_batch
from torchrrkf.systems.system import System, output_size
from torchrrkf.systems.time_varying import Schedule, entries, entry
from torchrrkf.systems.trials import ROLES, Trial, model_modules, needs_inputs, without_trace

_MOST_NOISE_ROWS = 2048  # For a filter of reduced rank that appends them to its factor.


class Method(nn.Module):
    """The parts that the cycle runs. `Carrier` adds the state, and `Filter` the calls."""

    inflation: Inflation | None
    constraint: nn.Module | None
    gate: Setting | None
    share: Share | None = None  # of a distributed filter
    _team: Team | None = None
    _watch: Watch | None = None

    def __init__(
        self,
        system: System,
        *,
        propagation: Propagation,
        forecast_truncation: Truncation | None = None,
        analysis: AnalysisStep | None = None,
        analysis_truncation: Truncation | None = None,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(propagation, Propagation):
            raise TypeError(f"propagation must be one such as Members(20), not {propagation!r:.60}")
        self.system, self.seed = system, as_count(seed, "seed", 0)
        self.propagation = propagation
        if forecast_truncation is None and analysis_truncation is None:
            forecast_truncation = default_truncation(propagation)
        self.forecast_truncation = forecast_truncation
        self.analysis = default_analysis() if analysis is None else analysis
        self.analysis_truncation = analysis_truncation
        self.inflation, self.constraint = inflation, constraint  # type: ignore[assignment]
        self.gate = gate  # type: ignore[assignment]
        self._checked: Revisions = []
        self._findings: tuple[object, Findings] | None = None
        with full_precision():
            self.refresh()
            # At once, so that their choices do not depend on how far training has gone.
            for truncation in (forecast_truncation, analysis_truncation):
                if truncation is not None and not needs_inputs(system):
                    truncation.warm_up(self._trial(None))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "system" and not isinstance(value, System):
            raise TypeError(f"a filter takes a System first, not {type(value).__name__}")
        if name == "analysis" and not isinstance(value, AnalysisStep):
            raise TypeError(
                "analysis must be an instance of an analysis in torchrrkf.steps, or of a subclass "
                f"of EnsembleAnalysis, EnsembleTransform or MeanAnalysis, not {value!r:.60}"
            )
        if name == "inflation":
            value = as_inflation(value)
        elif name == "constraint" and value is not None:
            value = as_module(value, "constraint")
        elif name == "gate" and not isinstance(value, Setting | None):
            value = Setting(value, "gate", domain=POSITIVE)
        super().__setattr__(name, value)

    def refresh(self) -> None:
        """Checks the parts, and again whenever one of them or of the system has changed."""
        refuse_forward_mode()
        if self._watch is not None and self._watch.sees_no_change(self):
            return
        self._watch = None
        if self._revisions() == self._checked:
            self._take_stock()
        else:
            self._check_anew()
        self._watch = Watch(self)

    def _check_anew(self) -> None:
        self._checked = []
        for name, part in self._own_parts().items():
            cast(part, name, self.system.prior.mean)
        self._take_stock()
        # An ensemble that fits in no one process must get as far as `distribute`.
        self.require_memory((), process_count() if self.has_members else 1)
        self.check()
        self.share = None
        announce(self.analysis, Demands(self._team, bool(self.inflation_fields)))
        for part in self.parts():
            part.check(self.system)
        if self._team is not None and isinstance(self.propagation, OfEnsemble):
            self.share = Share(self._team, self.propagation.members)
        self._checked = self._revisions()  # with what the parts have built in their checks

    def _own_parts(self) -> dict[str, nn.Module]:
        return {name: part for name, part in self.named_children() if name != "system"}

    def _revisions(self) -> Revisions:
        return self.system.refresh() + revisions(*self._own_parts().values())

    def _take_stock(self) -> None:
        """Notes what each call and each cycle would otherwise have to look up."""
        system, modules = self.system, list(self.modules())
        self.rules = [rule for rule in (self.constraint, system.limits) if rule is not None]
        self.clips = [rule for rule in self.rules if isinstance(rule, Bounds)]
        self.swept = [each for each in modules if isinstance(each, Setting) and each.batch_shape]
        self.inflation_fields = [each for each in modules if isinstance(each, InflationField)]
        self.localized, self.state_angles = is_localized(self.analysis), system.circle("states")
        self.schedules = [each for each in modules if isinstance(each, Schedule)]
        self.has_members, self.linear = isinstance(self.propagation, OfEnsemble), system.linear
        self.weighted = isinstance(self.propagation, OfWeightedEnsemble)
        self._models = revisions(system.dynamics, system.observation)
        self.inner = self._inner_analyses()
        self._parts, self.moves = self.parts(), system.operator("dynamics")
        self._constraint_batch = () if self.constraint is None else broadcast_batch(self.constraint)
        # One of several processes cannot start its run again without the others.
        self.users_draws = UsersDraws(self._may_draw(modules), repeatable=self._team is None)

    def _may_draw(self, modules: list[nn.Module]) -> list[nn.Module]:
        """Only members can follow a model that draws random numbers."""
        if not hasattr(self.propagation, "members"):
            return []
        found = model_modules(self.system) + [m for rule in self.rules for m in rule.modules()]
        found += [each for each in modules if isinstance(each, Inflation)]
        return found + [m for m in modules if isinstance(m, AnalysisStep) and m.runs_users_code()]

    def warm_up(
        self, inputs: Tensor | None, roles: tuple[str, ...] = ROLES, batched: bool = False
    ) -> None:
        """Makes the trial calls that are still due. `inputs` are those of one step."""
        trial = self._trial(inputs, roles)
        models = (trial.models, roles)
        if not trial.system.prior.mean.is_meta:
            if self._findings is None or self._findings[0] != models:
                may_be_random = self.has_members or not self.propagation.has_covariance
                # Iterations need the same run each time, and a window of no length runs only once.
                may_be_random = may_be_random if self.window is None else not self.window.lag
                with without_trace():
                    self._findings = (models, Findings(trial, may_be_random))
            self._findings[1].report(self, batched)
        for part in self._parts:
            part.warm_up(trial)

    def _trial(self, inputs: Tensor | None, roles: tuple[str, ...] = ROLES) -> Trial:
        return Trial(
            self.system,
            self._models,
            inputs,
            self.constrain if self.rules else None,
            self.bounds,
            self._constraint_batch,
            roles,
        )

    def constrain(self, states: Tensor) -> Tensor:
        """Applies the rules to (count, *batch, n), which a user's function may overwrite."""
        for rule in self.rules:
            states = rule(states)
        return states

    @property
    def bounds(self) -> Callable[[Tensor], Tensor] | None:
        """The rules that only clip, as one function."""
        return self._clip if self.clips else None

    def _clip(self, states: Tensor) -> Tensor:
        for rule in self.clips:
            states = rule(states)
        return states

    def parts(self) -> list[Part]:
        return [child for child in self.children() if isinstance(child, Part)] + self.inner

    def _inner_analyses(self) -> list[AnalysisStep]:
        """Those that a user's analysis calls."""
        analyses = [each for each in self.analysis.modules() if isinstance(each, AnalysisStep)]
        return [inner for each in analyses for inner in each.inner_analyses()]

    @property
    def window(self) -> Windowed | None:
        """The analysis, if it runs the model itself."""
        analysis = self.analysis
        return analysis if isinstance(analysis, Windowed) else None

    @property
    def lossy_truncation(self) -> Truncation | None:
        both = (self.forecast_truncation, self.analysis_truncation)
        return next((part for part in both if part is not None and part.rank is not None), None)

    def settled(
        self, mean: Tensor, factor: Tensor, weights: Weights | None = None
    ) -> tuple[Tensor, Tensor]:
        """Constrains each member of an ensemble, or else the mean; and wraps the angles."""
        if self.rules and self.has_members:
            whole = weights or self.share
            members = (whole.members if whole else members_of)(mean, factor).movedim(-2, 0)
            members = self.constrain(members) if len(members) else members
            mean, factor = (whole.moments if whole else moments_of)(members.movedim(0, -2))
            mean = self.tidy(mean.unsqueeze(-2)).squeeze(-2)
        elif self.rules:
            mean = self.constrain(mean.unsqueeze(0).clone()).squeeze(0).clone()
        return wrapped(mean, self.system.circle("states")), factor

    def tidy(self, members: Tensor) -> Tensor:
        """Undoes the round-off by which `members` (..., count, n) have left the constraint."""
        states = members.movedim(-2, 0)
        if self.constraint is not None and not isinstance(self.constraint, Bounds):
            # Such a function may move valid states too, and must not act twice.
            valid = self.constraint(states.clone())
            noise = 64 * torch.finfo(states.dtype).eps * states.abs().amax(0)
            states = valid.where((valid - states).abs() <= noise, states)
        return self._clip(states).movedim(0, -2)

    def check(self) -> None:
        """Raises if the parts do not go with each other, or with the system."""
        name, system, before = type(self).__name__, self.system, self.forecast_truncation
        truncates = before is not None or self.analysis_truncation is not None
        analysis, inflations = self.analysis, self.inflation.modules() if self.inflation else ()
        if isinstance(analysis, MeanAnalysis) and self.propagation.has_covariance:
            raise ValueError("a MeanAnalysis updates no covariance, so it goes with MeanOnly")
        if self.has_members != isinstance(analysis, OfMembers) or self.has_members == truncates:
            raise ValueError(
                "Members goes with an ensemble analysis (Symmetric, Perturbed, Local) and no "
                "truncation; any other propagation needs a truncation, such as Compress"
            )
        if self.weighted != isinstance(analysis, OfWeightedMembers):
            raise ValueError("Particles and Reweighting go only with each other")
        if system.cross_covariance is not None and before and not before.keeps_coupling(system):
            raise ValueError(
                f"{name} truncates before the analysis, so it takes no cross_covariance"
            )
        if system.cross_covariance is not None and analysis.wants_states():
            raise ValueError(
                f"{type(analysis).__name__} sees nothing of the process noise, so it takes no "
                "cross_covariance"
            )
        if self.gate is not None and not self.propagation.has_covariance:
            raise ValueError(f"a gate needs a covariance, and {name} carries none")
        if self.window is not None and not self.has_members and self.inflation is not None:
            raise ValueError(f"{name} inflates its background: give it inflation= as you build it")
        if len(self.inflation_fields) > 1:
            raise ValueError("a filter takes only one AdaptiveStateInflation")
        relaxes = any(isinstance(each, Inflation) and each.needs_pairs for each in inflations)
        if relaxes and analysis.obstacle(Use.PAIRING):
            raise ValueError(
                "RelaxToPriorPerturbations pairs each member with its forecast, so it needs an "
                "ensemble Kalman filter without rotate; RelaxToPriorSpread does not"
            )
        perturbs = self.inflation is not None and self.inflation.needs_dropped
        if perturbs and self.lossy_truncation is None:
            raise ValueError(f"RandomPerturbation needs a truncation, and {name} has none")
        if self.lossy_truncation and (before is None or before.appends_noise or perturbs):
            rows = self._noise_rows()
            if rows > max(_MOST_NOISE_ROWS, self.lossy_truncation.rank or 0):
                raise ValueError(
                    f"{name} appends the factor of process_noise, which has {rows} rows; "
                    "give it as LowRank, or use SVDRRUKF, CDRRUKF or an ensemble filter"
                )

    def _noise_rows(self) -> int:
        like, fixed = self.system.prior.mean, entries(self.system.process_noise)
        roots = [noise.root(like) for noise in fixed if not isinstance(noise, StateDependent)]
        return max((root.row_count(self.system.size) for root in roots if root), default=0)

    def memory_estimate(self, batch_size: int = 1) -> int:
        """Roughly the peak bytes of a cycle on `batch_size` experiments, without gradients."""
        size, rows = self.system.size, self._rows()
        inner = self.analysis.matrix_width(
            rows, output_size(entry(self.system.observation, 0)) or size
        )
        numbers = 6 * rows * (size + inner) + size * self.analysis.held_per_state(rows)
        if self.window:  # Each step has its mean, and the members' noise.
            noisy = self.has_members and self.system.has_process_noise
            numbers += self.window.lag * size * (1 + rows * noisy)
        return batch_size * numbers * self.system.prior.mean.element_size()

    def _rank(self) -> int:
        size, truncation = self.system.size, self.lossy_truncation
        return min(size, truncation.rank or size) if truncation else size

    def _rows(self) -> int:
        own = self.window.own_rows if self.window else 0
        return self.propagation.rows_propagated(max(self._rank(), own))

    def factor_rows(self) -> int:
        """Of the factor that a cycle ends with."""
        return self._rows() if self.has_members else min(self._rank(), self._rows())

    def warn_of_large_graph(self, cycles: int) -> None:
        """Warns if `cycles`, summed over experiments, would keep much memory for a gradient."""
        if self._findings and self._findings[1].kept and torch.is_grad_enabled():
            self._findings[1].warn_of_large_graph(
                cycles * self._rows(), self.system.prior.mean.device
            )

    def require_memory(self, batch: tuple[int, ...], processes: int = 1) -> None:
        # Experiments on a linear system may share one factor.
        count = 1 if self.linear and not self.has_members else math.prod(batch)
        processes = self._team.count if self._team else processes
        what = f"{type(self).__name__} on {count} experiment(s) of {self.system.size:,} states"
        way_out = "use a reduced-rank or ensemble filter, a lower rank, or a smaller batch"
        if self.has_members:
            way_out = "use fewer members or a smaller batch"
        if self.window and self.window.lag:
            way_out += ", or shorten the lag"
        require_memory(
            self.memory_estimate(count) / processes, what, way_out, self.system.prior.mean.device
        )
