"""Frequency responses in tables and variables, against the response that was written."""

import numpy as np
import pytest
from scipy.io import savemat

from jaxbcd import Data
from jaxbcd._files.read import read, read_with_details

F = np.geomspace(1, 1000, 12)
H = 3 / (1 + 1j * F / 50) ** 3
PARTS = {
    "f": F,
    "khz": F / 1000,
    "w": 2 * np.pi * F,
    "re": H.real,
    "im": H.imag,
    "minus_im": -H.imag,
    "abs": abs(H),
    "db": 20 * np.log10(abs(H)),
    "deg": np.angle(H, deg=True),
    "rad": np.unwrap(np.angle(H)),
    "inverse": 1 / H,
    "n": np.arange(12),
}


def rows(form):
    return "".join(form.format(**{k: v[i] for k, v in PARTS.items()}) + "\n" for i in range(12))


@pytest.fixture
def load(tmp_path):
    def load(header, form, /, encoding="utf-8", **options):
        (tmp_path / "bode.txt").write_text(f"{header}\n{rows(form)}", encoding)
        return read_with_details(tmp_path / "bode.txt", **options)

    return load


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("Frequency (Hz),Gain (dB),Phase (deg)", "{f},{db},{deg}", {}),
        ("Freq;Phase;Magnitude\nkHz;rad;V/V", "{khz};{rad};{abs}", {}),
        ("omega [rad/s],Real,Imaginary", "{w},{re},{im}", {}),
        ("freq_hz,magDB,phaseDeg", "{f},{db},{deg}", {}),
        ("f,|H|,arg H (°)", "{f},{abs},{deg}", {}),
        ("* Exported\n*\n* Freq(Hz) SPL(dB) Phase(degrees)", "{f} {db} {deg}", {}),
        ("\tPt\tFreq\tZreal\tZimag\n\t#\tHz\tohm\tohm", "\t{n}\t{f}\t{re}\t{im}", {}),
        ("f,Re(Z),Im(Z),Re(Y),Im(Y)", "{f},{re},{im},{inverse.real:e},{inverse.imag:e}", {}),
        ("f,Trace 1 Re,Trace 1 Im,Trace 2 Re,Trace 2 Im", "{f},{re},{im},{re},{im}", {}),
        ("Hz dB deg", "{f} {db} {deg}", {}),
        ("#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)", "{n},{f},1,{db},{deg}", {}),
        ("Frequency(Hz),CH1 Mag(dB),CH2 Mag(dB),CH2 Phase(Deg)", "{f},0,{db},{deg}", {}),
        (
            "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg\ttime/s",
            "{f}\t{re}\t{minus_im}\t{abs}\t{deg}\t{n}",
            {},
        ),
        ("Frequency (Hz),Z' (Ω),-Z'' (Ω)", "{f},{re},{minus_im}", {}),
        ("Freq.\tV(phi)", "{f:e}\t({db:.15e}dB,{deg:.15e}°)", {"encoding": "cp1252"}),
        ("Freq.\tV(out)", "{f:e}\t{re:.15e},{im:.15e}", {"encoding": "utf-16-le"}),
        ("! Analyser\n# KHZ S DB R 50", "{khz} {db} {deg} ! fine", {}),
        (
            "Frequency,Magnitude,Phase",
            "{w},{abs},{rad}",
            {"frequency_unit": "rad/s", "form": "abs-rad"},
        ),
        ("", "{f} {re} {im}", {"frequency_unit": "Hz", "form": "real-imag"}),
        (
            "a,b,c,d",
            "{deg},1,{db},{f}",
            {"frequency": 3, "output": [2, 0], "frequency_unit": "Hz", "form": "db-deg"},
        ),
    ],
)
def test_every_form_gives_the_same_response(load, header, form, options):
    frf = load(header, form, **options).data
    np.testing.assert_allclose(frf.response, H, rtol=1e-12)
    np.testing.assert_allclose(frf.hertz, F, rtol=1e-6)
    assert frf.weight == (None if "{re" in form else "relative")


@pytest.mark.parametrize(
    ("header", "form", "suggested"),
    [
        ("frequency v(out) v(out)", "{f} {re} {im}", "real-imag"),
        ("", "{f} {re} {im}", "real-imag"),
        ("", "{f} {db} {deg}", "db-deg"),
        ("", "{f} {abs} {rad}", "abs-rad"),
        ("f gain phase", "{f} {db} {rad}", "db-rad"),
    ],
)
def test_the_suggested_form_is_the_one_that_was_written(load, header, form, suggested):
    with pytest.raises(ValueError, match=f"Try: .*form='{suggested}'"):
        load(header, form)


def test_several_responses_are_outputs_with_their_coherence(load):
    header = "f (Hz),Re A (m/N),Im A (m/N),Coh A,Re B (m/N),Im B (m/N),Coh B"
    form = "{f},{re},{im},0.5,{im},{re},0.9"
    reading = load(header, form)
    assert (reading.outputs, reading.output_units) == (("A", "B"), ("m/N", "m/N"))
    np.testing.assert_allclose(reading.data.response[:, :, 0].T, [H, 1j * H.conj()])
    for output in ("b", "4:6", "Im B"):
        frf = load(header, form, output=output).data
        assert (frf.response[0].real, frf.coherence[0]) == (H[0].imag, 0.9)


def test_traces_of_ltspice_keep_their_names(load):
    reading = load("Freq.\tV(in)\tV(out)/V(in)", "{f:e}\t(0dB,0°)\t({db:e}dB,{deg:e}°)")
    assert reading.outputs == ("V(in)", "V(out)/V(in)")


def test_std_is_kept_in_the_unit_of_the_response(load):
    assert load("f,re,im,std", "{f},{re},{im},0.1").data.std[0] == 0.1
    frf = load("f,gain (dB),std (dB),phase (deg),phase std", "{f},{db},0.1,{deg},5").data
    np.testing.assert_allclose(frf.std, abs(H) * (10 ** (0.1 / 20) - 1), rtol=0.01)


def test_lines_with_a_missing_value_are_left_out(load):
    reading = load("f (Hz),re,im\n0.5,1,NaN", "{f},{re},{im}")
    assert len(reading.data) == 12 and "line 2" in reading.notices[0]


BODE = "Frequency (Hz),Gain (dB),Phase (deg)", "{f},{db},{deg}"


@pytest.mark.parametrize(
    ("header", "form", "options", "message"),
    [
        (*BODE, {"time": 0}, "frequency response.*Drop the time"),
        (*BODE, {"dt": 1, "inputs": 1, "output": 2}, "frequency response.*Drop the dt"),
        (*BODE, {"inputs": 1}, "Drop the inputs"),
        (*BODE, {"output": 0}, "no whole response"),
        ("Frequency,Gain,Phase", BODE[1], {}, "frequency_unit='Hz', form='db-deg'"),
        ("Frequency (Hz),Magnitude,Phase (rad)", "{f},{abs},{rad}", {}, "form='abs-rad'"),
        ("Frequency (Hz),Gain (V/V),Phase (deg)", BODE[1], {}, "negative.* db-deg"),
        ("Frequency (Hz),Gain (dB)", "{f},{db}", {"dt": 1}, "frequency response"),
        ("Frequency (Hz),Gain (dB)", "{f},{db}", {}, "needs magnitude and phase"),
        ("Frequency (Hz),a,b", BODE[1], {"time": 0}, "frequency response"),
        ("Frequency (Hz),a,b", BODE[1], {}, "form option"),
        ("Hz,a,b", BODE[1], {"time": 0}, "frequency response"),
        ("", BODE[1], {}, "frequency_unit='Hz', form='db-deg'"),
        ("", BODE[1], {"dt": 1, "inputs": 1, "output": 2}, "frequency response"),
        ("Freq.\tV(a)\n" + "Step Information: R=1\n1.0\t1.0,0.0\n" * 2, "", {}, "one step"),
    ],
)
def test_refusals(load, header, form, options, message):
    with pytest.raises(ValueError, match=message):
        load(header, form, **options)


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("time,frequency,amplitude,phase", "{n},{im},{re},{deg}", {"inputs": 1, "output": 2}),
        ("Time (s),Frequency (Hz),Flow", "{n},{f},{re}", {}),
        ("t,freq,amp,torque,angle", "{n},{f},1,{re},{deg}", {"inputs": 3, "output": 4}),
        ("t,Current (Amp),Speed (rpm),Angle", "{n},{re},{f},{deg}", {"inputs": 1, "output": 2}),
        ("Frequency (Hz),Flow", "{f},{re}", {"dt": 1}),
        ("f,gain,angle", "{im},{re},{deg}", {"dt": 1, "inputs": "f", "output": "angle"}),
    ],
)
def test_a_frequency_among_signals_leaves_a_time_record(load, header, form, options):
    assert isinstance(load(header, form, **options).data, Data)


@pytest.mark.parametrize("shape", [(), (3,), (1, 3), (2, 1), (2, 3)])
@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_complex_variables_keep_their_shape(tmp_path, shape, suffix):
    response = np.multiply.outer(H, 1 + np.arange(np.prod(shape)).reshape(shape))
    path, variables = tmp_path / f"frf.{suffix}", {"H": response, "f": F, "std": abs(response)}
    savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    frf = read_with_details(path).data
    np.testing.assert_array_equal(frf.response, response)
    np.testing.assert_array_equal(frf.std, abs(response))
    np.testing.assert_allclose(frf.hertz, F)


def test_frequencies_come_last_in_matlab_and_a_part_may_be_chosen(tmp_path):
    response = np.multiply.outer([[1, 2, 3], [4, 5, 6]], H)
    savemat(tmp_path / "frf.mat", {"G": response, "w": F})
    with pytest.warns(UserWarning, match="rad/s"):
        frf = read(tmp_path / "frf.mat", output=1, inputs="1:")
    np.testing.assert_array_equal(frf.response[:, 0], response[1, 1:].T)
    np.testing.assert_array_equal(frf.omega, F)


def test_a_record_beside_a_spectrum_is_read_unless_the_frequency_is_named(tmp_path):
    np.savez(tmp_path / "both.npz", t=PARTS["n"], u=H.real, y=H.imag, f=F, H=H)
    reading = read_with_details(tmp_path / "both.npz")
    assert isinstance(reading.data, Data) and "frequency option" in reading.notices[0]
    assert read_with_details(tmp_path / "both.npz", frequency="f").outputs == ("H",)


def test_measured_responses(measured):
    for name in ("beam_frf.npz", "rf_4port.npz"):
        frf = read_with_details(measured / name).data
        np.testing.assert_array_equal(frf.response, np.load(measured / name)["H"])
