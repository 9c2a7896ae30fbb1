"""Fits of one frequency response with no start, beside vector fitting at the same order."""

import timing  # isort: skip
import jax
import numpy as np
from vector_fitting import error_percent, vector_fit

import jaxbcd as jb

RESPONSES, NOISE = 32, 0.02
HERTZ = np.linspace(1, 200, 400)


def draw(seed, pairs):
    """Modes and a direct term, with noise of 2 % of the root mean square."""
    rng, s = np.random.default_rng(seed), 1j * HERTZ[:, None]
    peaks = (np.arange(pairs) + rng.uniform(0.2, 0.8, pairs)) * 180 / pairs + 10
    damping, gains = rng.uniform(0.01, 0.05, pairs), rng.standard_normal((2, pairs))
    modes = (gains[0] + gains[1] * s / peaks) / ((s / peaks) ** 2 + 2 * damping * s / peaks + 1)
    clean = modes.sum(axis=1) + rng.standard_normal()
    noise = rng.standard_normal((len(HERTZ), 2)).view(complex)[:, 0] / np.sqrt(2)
    return clean + NOISE * np.sqrt(np.mean(abs(clean) ** 2)) * noise


def compare(pairs):
    batch = np.array([draw(seed, pairs) for seed in range(RESPONSES)])

    def fit(response):
        return jb.fit(jb.FrequencyData(response, hertz=HERTZ), (2 * pairs, 2 * pairs))

    jax.clear_caches()
    first_alone, batched = timing.seconds(lambda: fit(batch[0])), jax.vmap(fit)
    entries = {
        "peer": lambda: [vector_fit(HERTZ, response[:, None, None], pairs) for response in batch],
        "alone": lambda: list(map(fit, batch)),
        "batched": lambda: batched(batch),
    }
    first, warm = timing.race(entries, rounds=5)
    results = batched(batch)
    assert results.converged.all()
    theirs = np.array(list(map(error_percent, entries["peer"](), batch)))
    ours = 100 - np.asarray(results.fit_percent)
    times = (
        f"{1e3 * warm[k] / RESPONSES:.2f} ms, {warm['peer'] / warm[k]:.1f}×"
        for k in entries
        if k != "peer"
    )
    timing.row(
        2 * pairs,
        f"{1e3 * warm['peer'] / RESPONSES:.1f} ms",
        *times,
        f"{first_alone:.1f} s; {first['batched']:.1f} s",
        f"{np.mean(ours / theirs):.4f}; {np.max(ours / theirs):.4f}",
    )


if __name__ == "__main__":
    timing.header(
        "poles",
        "vector fitting",
        "alone",
        "batched",
        "first call: alone; batched",
        "error over its: mean; worst",
    )
    for pairs in (2, 3, 4):
        compare(pairs)
