"""Bayesian inference for a local level, with NumPyro: pip install numpyro.

The filter integrates the states out, so the sampler moves only two standard deviations. One path of
the level for each of its draws then gives the joint posterior.
"""

import jax
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal
from numpyro.infer import MCMC, NUTS

import jkf


def local_level(level: jax.Array, noise: jax.Array) -> jkf.LinearModel:
    return jkf.series.model(jkf.series.trend(level**2), R=noise**2)


def posterior(y: np.ndarray) -> None:
    level, noise = (numpyro.sample(name, HalfNormal(2)) for name in ("level", "noise"))
    numpyro.factor("y", jkf.log_likelihood(local_level(level, noise), y))


def readings() -> np.ndarray:
    """Return a level that moves by 0.5 a row, read with a noise of 1."""
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.5, 100).cumsum() + rng.normal(0, 1, 100)


def main() -> None:
    y, sampler = readings(), MCMC(NUTS(posterior), num_warmup=300, num_samples=2000)
    sampler.run(jax.random.key(0), y)
    draws = sampler.get_samples()
    for name, values in draws.items():
        print(f"{name}: {values.mean():.3f} +/- {values.std():.3f}")

    def path(key: jax.Array, level: jax.Array, noise: jax.Array) -> jax.Array:
        return jkf.sample(key, local_level(level, noise), y)[0, :, 0]

    paths = jax.vmap(path)(jax.random.split(jax.random.key(1), 2000), **draws)
    print(f"The level's peak was {paths.max(1).mean():.2f} +/- {paths.max(1).std():.2f}.")


if __name__ == "__main__":
    main()
