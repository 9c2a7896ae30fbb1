"""scikit-rf's vector fitting, as the peer for frequency responses. It is the `benchmark` extra."""

import warnings

import numpy as np
import skrf
from skrf.vectorFitting import VectorFitting


def vector_fit(hertz, response, pairs):
    """The fitted response, of shape (F, outputs, inputs), with its default stopping rule."""
    _, outputs, inputs = response.shape
    # It takes square matrices only, so the entries go into the least square that holds them.
    ports = int(np.ceil(np.sqrt(outputs * inputs)))
    square = np.zeros((len(hertz), ports * ports), complex)
    square[:, : outputs * inputs] = response.reshape(len(hertz), -1)
    frequency = skrf.Frequency.from_f(hertz, unit="hz")
    fitting = VectorFitting(skrf.Network(frequency=frequency, s=square.reshape(-1, ports, ports)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitting.vector_fit(n_poles_real=0, n_poles_cmplx=pairs, enforce_dc=False)
    places = (divmod(entry, ports) for entry in range(outputs * inputs))
    entries = [fitting.get_model_response(*place, hertz) for place in places]
    return np.stack(entries, axis=1).reshape(response.shape)


def error_percent(fitted, response):
    """‖H − Ĥ‖ / ‖H‖."""
    return (
        100
        * np.linalg.norm(np.reshape(fitted, response.shape) - response)
        / np.linalg.norm(response)
    )
