"""A slow, plain simulator in SciPy that shares nothing with the library."""

import numpy as np
from scipy import linalg, signal

import jaxbcd as jb


def respond(num, den, u, t, delay=0.0, hold="zoh"):
    """The response from rest at the times t, by one matrix exponential for each interval."""
    a, b, c, d = signal.tf2ss(np.trim_zeros(np.asarray(num, float), "f"), den)
    order = len(a)
    generator = np.zeros((order + 2, order + 2))
    generator[:order, :order], generator[:order, order], generator[order, -1] = a, b[:, 0], 1
    slopes = np.append(np.diff(u) / np.diff(t), 0) * (hold == "foh")
    states, state = [], np.zeros(order)
    for value, slope, span in zip(u, slopes, np.diff(t, append=t[-1]), strict=True):
        states.append(np.r_[state, value, slope])
        state = (linalg.expm(generator * span) @ states[-1])[:order]
    readout, out = np.r_[c[0], d[0], 0], np.zeros(len(t))
    for k, wanted in enumerate(t - delay):
        last = np.searchsorted(t, wanted + 1e-12, side="right") - 1
        if last >= 0:
            out[k] = readout @ linalg.expm(generator * (wanted - t[last])) @ states[last]
    return out


def simulate(model, u, t, hold="zoh"):
    u = np.reshape(u, (len(t), -1))
    return sum(
        respond(np.array(g.num), np.array(g.den), u[:, column], t, float(g.delay), hold)
        for g, column in zip(model.blocks, model.inputs, strict=True)
    )


def as_model(blocks, additive=True):
    """A model from the `(theta, poles)` blocks of the baseline."""
    parts = [jb.TransferFunction(x[n:][::-1], np.r_[x[:n][::-1], 1]) for x, n in blocks]
    return jb.Model.additive(*parts) if additive else jb.Model.miso(*parts)


def random_block(rng, poles, zeros):
    """A stable block with poles between 0.5 and 20 radians per unit of time."""
    den = np.ones(1)
    while len(den) <= poles:
        omega, zeta = np.exp(rng.uniform(np.log([0.5, 0.02]), np.log([20, 1.5])))
        pair = len(den) < poles
        den = np.convolve(den, [omega**-2, 2 * zeta / omega, 1] if pair else [1 / omega, 1])
    signs = rng.choice([-1, 1], zeros + 1)
    return jb.TransferFunction(den[-zeros - 1 :] * signs * rng.uniform(0.5, 2, zeros + 1), den)


def mode(omega, zeta, gain=1.0):
    """A mode whose response to unit white noise does not depend on its frequency or damping."""
    return jb.TransferFunction([gain * np.sqrt(4 * zeta / omega)], [omega**-2, 2 * zeta / omega, 1])


def steps(rng, samples, clock):
    return np.repeat(rng.choice([-1.0, 1.0], samples // clock + 1), clock)[:samples]
