"""One fast-multipole pass, for Laplace and Helmholtz, and its error against degree."""

from functools import partial
from itertools import product

import _common as common
import jax
import numpy as np
from tqdm import tqdm

import multipolax as mx

options = common.parser(__doc__, "fast_multipole.png").parse_args()
rng = np.random.default_rng(0)

# Two unit boxes with one box between them. Each has eight children, with 20 points in each.
apart = np.array([2.0, 0, 0])
children = np.array(list(product([-0.25, 0.25], repeat=3)))
sources, targets = rng.uniform(-0.25, 0.25, (2, 8, 20, 3))  # from the centres of their boxes
charges = rng.normal(size=(8, 20))


@partial(jax.jit, static_argnums=(0, 1))
def one_pass(waves, lmax, kept, *k):
    """The field at the targets. Masks in `kept` cut the expansions off at each degree."""
    child, parent = 0.5, 1.0  # the size of a box is the scale of its expansions
    each = waves.point_source(sources, *k, kind="S", lmax=lmax, scale=child)
    small = (charges[..., None] * each).sum(1) * kept[:, None]
    large = waves.translate(small, -children, *k, kind="SS", scale=child, scale_out=parent)
    local = waves.translate(large.sum(1) * kept, apart, *k, kind="SR", scale=parent) * kept
    split = waves.translate(local[:, None], children, *k, kind="RR", scale=parent, scale_out=child)
    return waves.evaluate((split * kept[:, None])[:, :, None], targets, *k, kind="R", scale=child)


def direct_sum(k=0):
    here, there = (children[:, None] + points for points in (sources, targets + apart))
    r = np.linalg.norm(there[:, :, None, None] - here, axis=-1)
    return (charges * np.exp(1j * k * r) / (4 * np.pi * r)).sum((-2, -1))


lmax = 6 if options.small else 24
degrees = np.arange(0, lmax + 1, 2)
kept = mx.modes(lmax)[0] <= degrees[:, None]
cases = {
    "Laplace": (mx.laplace,),
    "k = 0.001": (mx.helmholtz, 1e-3),
    "k = 10": (mx.helmholtz, 10.0),
}
errors = {}
for name, (waves, *k) in tqdm(cases.items(), desc="passes"):
    exact = direct_sum(*k)
    errors[name] = abs(one_pass(waves, lmax, kept, *k) - exact).max((1, 2)) / abs(exact).max()

print("lmax" + "".join(f"{name:>12}" for name in errors))
for degree, *row in zip(degrees, *errors.values(), strict=True):
    print(f"{degree:4}" + "".join(f"{error:12.1e}" for error in row))

plot = common.figure(1)
for (name, error), style in zip(errors.items(), ("o-", "x:", "s-"), strict=True):
    plot.semilogy(degrees, error, style, label=name)
plot.set(xlabel="lmax", ylabel="largest relative error")
plot.legend()
common.save(options.output)
