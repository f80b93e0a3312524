"""What the examples share: options, optimisation loops, checks of an optimum, and pictures."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.optimize import least_squares
from tqdm import tqdm, trange

import multipolax as mx

mx.configure()


def parser(description, picture):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--output", type=Path, default=Path(picture), help="where the picture goes")
    result.add_argument("--small", action="store_true", help="a smaller, quicker problem")
    return result


def noisy(values, level, seed=0):
    """The values plus complex Gaussian noise of `level` times their RMS, and its deviation."""
    deviation = level * np.sqrt(np.mean(abs(values) ** 2) / 2)
    noise = np.random.default_rng(seed).normal(size=(*values.shape, 2)) @ [1, 1j]
    return values + deviation * noise, deviation


def descend(loss, parameters, optimiser, steps, label="descending"):
    """Run an optax optimiser on real or complex parameters. Returns them and the losses."""

    @jax.jit
    def step(parameters, state):
        value, gradient = jax.value_and_grad(loss)(parameters)
        # For a complex parameter, the way uphill is the conjugate of JAX's gradient.
        updates, state = optimiser.update(optax.tree.conj(gradient), state, parameters)
        return optax.apply_updates(parameters, updates), state, value

    state, history = optimiser.init(parameters), []
    for _ in (bar := trange(steps, desc=label)):
        parameters, state, value = step(parameters, state)
        history.append(float(value))
        bar.set_postfix(loss=history[-1], refresh=False)
    return parameters, np.array(history)


def with_jacobian(residuals):
    """One compiled program for a vector of residuals and their Jacobian in the first argument."""
    return jax.jit(jax.jacfwd(lambda x, **fixed: (residuals(x, **fixed),) * 2, has_aux=True))


def fit(program, start, label, **options):
    """Least squares on a program from `with_jacobian`."""
    latest = {}

    def residuals(x):
        latest["jacobian"], values = jax.device_get(program(x))
        bar.set_postfix(mean_square=np.mean(values**2), refresh=False)
        bar.update()
        return values

    with tqdm(desc=label, unit=" steps") as bar:
        return least_squares(residuals, start, lambda _: latest["jacobian"], **options)


def standard_errors(result, jacobian=None):
    """Of a least-squares fit, for independent noise of one size: √diag(σ²(JᵀJ)⁻¹).

    With a `jacobian`, they are those of the quantities that depend so on the fit's variables.
    """
    variance = result.fun @ result.fun / (result.fun.size - result.x.size)
    covariance = variance * np.linalg.inv(result.jac.T @ result.jac)
    if jacobian is not None:
        covariance = jacobian @ covariance @ jacobian.T
    return np.sqrt(np.diag(covariance))


def check_fit(changes, deviation, lmax):
    """Stop unless the readings of the fitted model change by far less than their noise at lmax."""
    share = np.sqrt(np.mean(abs(changes / deviation) ** 2))
    print(f"At lmax {lmax} the fitted model changes by {share:.1e} of the noise.")
    if not share < 0.3:
        raise SystemExit("The fit has adapted to the cut at its own lmax: raise that.")


def check_design(merit, lmax):
    """A design may exploit the cut at its own lmax, so give its `merit(lmax)` converged."""
    value, lmax, error = mx.converge_lmax(merit, tol=1e-2, start=lmax + 1)
    print(f"Checked at lmax {lmax}: {value:.4f}, with an error of {error:.0e}")


def figure(panels):
    return plt.subplots(1, panels, figsize=(4.2 * panels, 3.8), layout="compressed")[1]


def save(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=90)
    print(f"Saved {path}")
