"""dynamax, and an ETKF written directly in JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as peer
from jax import Array

from benchmarks.harness import PROCESS_NOISE, Problem, Run

jax.config.update("jax_enable_x64", True)


def lorenz96(ring: str) -> Callable[[Array], Array]:
    def slope(x: Array) -> Array:
        if ring == "roll":
            return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8
        wide = jnp.concatenate([x[..., -2:], x, x[..., :1]], -1)
        return (wide[..., 3:] - wide[..., :-3]) * wide[..., 1:-2] - x + 8

    def step(x: Array) -> Array:
        first = slope(x)
        second = slope(x + 0.025 * first)
        third = slope(x + 0.025 * second)
        return x + 0.05 / 6 * (first + 2 * (second + third) + slope(x + 0.05 * third))

    return step


def _compiled(single: Callable[[Array], Array], problem: Problem, batching: str) -> Run:
    y = jax.device_put(problem.y, jax.devices("cpu" if problem.device == "cpu" else "gpu")[0])
    batched = {
        "vmap": jax.vmap(single),
        "loop": lambda y: jax.lax.map(single, y),
        "blocks": lambda y: jax.lax.map(single, y, batch_size=16),
    }[batching]
    program = jax.jit(batched).lower(y).compile()
    return lambda: np.asarray(program(y))


def dynamax(problem: Problem, name: str, batching: str) -> Run:
    """With the function of `ours.users_lorenz96`."""
    unit = jnp.eye(40)
    noise = PROCESS_NOISE[name] * unit
    model = peer.ParamsNLGSSM(unit[0], 1e-3 * unit, lorenz96("roll"), noise, lambda x: x, unit)
    fields = ["filtered_means"]

    def single(y: Array) -> Array:
        if name == "EKF":
            return peer.extended_kalman_filter(model, y, output_fields=fields).filtered_means
        points = peer.UKFHyperParams(alpha=1.0, beta=1, kappa=3 - 40)
        return peer.unscented_kalman_filter(model, y, points, output_fields=fields).filtered_means

    return _compiled(single, problem, batching)


def etkf(problem: Problem, batching: str, ring: str) -> Run:
    members, step = 24, lorenz96(ring)
    start = jnp.eye(40)[0] + 1e-3**0.5 * jax.random.normal(jax.random.key(0), (members, 40))

    def cycle(ensemble: Array, y: Array) -> tuple[Array, Array]:
        mean = ensemble.mean(0)
        anomalies = ensemble - mean
        values, vectors = jnp.linalg.eigh(anomalies @ anomalies.T, symmetrize_input=False)
        values = values + members - 1
        mean += (anomalies @ (y - mean) @ vectors / values) @ vectors.T @ anomalies
        transform = vectors * (1.02 * jnp.sqrt((members - 1) / values)) @ vectors.T
        return step(mean + transform @ anomalies), mean

    return _compiled(lambda y: jax.lax.scan(cycle, start, y)[1], problem, batching)
