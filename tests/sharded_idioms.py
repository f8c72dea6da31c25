"""JAX's usual ways to use two devices, each against the answer on one. `test_devices` runs it."""

import jax
import numpy as np

import jkf

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
mesh, RUNS = jax.make_mesh((2,), ("runs",)), jax.P("runs")
model = jkf.models.local_level(Q=1.0, R=1.0, prior=jkf.Gaussian(0, 1))
plain = np.random.default_rng(0).normal(size=(4, 6, 1)).astype("f")
plain[0, 2] = np.nan
y = jax.device_put(plain, jax.NamedSharding(mesh, RUNS))


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


def likelihood(R, y):
    return jkf.log_likelihood(model.replace(R=R), y)


def study(**options):
    return jkf.monte_carlo(jax.random.key(0), model, steps=3, runs=4, **options).nees


filtered, nees = jkf.filter(model, plain), study()
slope = jax.grad(lambda R: likelihood(R, plain).sum())(2.0)

same(jkf.filter(model, y).gain, filtered.gain)
with jax.set_mesh(mesh):
    same(study(mesh=mesh), nees)
    run = jkf.filter(model, y)
    assert run.mean.sharding.spec[0] == "runs"
    same(run.mean + y, filtered.mean + plain)
    same(jkf.check(run).nis.statistic, np.nansum(filtered.nis))
    same(jax.jit(jax.grad(lambda R, y: likelihood(R, y).sum()))(2.0, y), slope)
    same(
        jkf.tune(model, y, Q="fixed", mesh=mesh).log_likelihood,
        jkf.tune(model, plain, Q="fixed").log_likelihood,
    )
same(jax.jit(likelihood)(1.0, y), filtered.log_likelihood)

mapped = jax.shard_map(likelihood, mesh=mesh, in_specs=(jax.P(), RUNS), out_specs=RUNS)
same(mapped(1.0, y), filtered.log_likelihood)
same(jax.jit(jax.grad(lambda R, y: mapped(R, y).sum()))(2.0, y), slope)
means = jax.shard_map(lambda y: jkf.smooth(model, y).mean, mesh=mesh, in_specs=RUNS, out_specs=RUNS)
same(jax.jit(means)(y), jkf.smooth(model, plain).mean)
print("all agree")
