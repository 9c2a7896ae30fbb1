"""The library's messages name its arguments, and in the command those are flags."""

import re

# Each is tried in turn, and a space in it stands for any white space.
_OF_READING = {
    r"the inputs and output options": "--inputs and --output",
    r"[Tt]he (time|dt) and (dt|rate) options": r"--\1 and --\2",
    r"the dayfirst option": "--dayfirst or --no-dayfirst",
    r"[Tt]he frequency_unit option": "--frequency-unit",
    r"[Tt]he (inputs|output|reference|time|dt|rate|frequency|form|sheet) option": r"--\1",
    r"[Tt]he (decimal|encoding|delay|integrators) option": r"--\1",
    r"pass FrequencyData\(network\.s, hertz=network\.f\)": (
        "save its frequencies and S-parameters as f and H in an .npz file"
    ),
}
_OF_ARGUMENTS = {
    r"Order\(\.\.\., integrators=1\)|integrators=1(?= for)": "--integrators 1",
    r"\b(offset|robust|drift)=True": r"--\1",
    r"\bstable=False": "--unstable",
    r'initial_state="(\w+)" or "(\w+)"': r"--initial-state \1 or \2",
    r'initial_state="(\w+)"': r"--initial-state \1",
    r'\b(hold|noise|weight)="(\w+)"': r"--\1 \2",
    r"\b(dt|noise)=(?=[,.\s])": r"--\1",
    r"^noise is \((\d+), (\d+)\)": r"--noise is \1,\2",
    r"Data\(reference=(\.\.\.)?\)": "--reference",
    r"\bmax_modes\b": "--max-modes",
    r"Use fewer modes, or let Modal\(\) count them": "Give --modes a lower number",
    r"Leave rigid out": "Drop --rigid",
    r"one value for each of those options": "one value to --delay, and one to --integrators",
    r"\bdelay\[(\d+)\] is at its bound": r"The delay of block \1 is at its bound",
    r"(?<=delay)( of block \d+)? is at its bound\. Widen the range": (
        r"\1 is at its bound. Widen the range of --delay"
    ),
    r"fit FrequencyData\.estimate\(data\)": "pass --spectral",
    r'Pass "auto" or a list, or count them on FrequencyData\.estimate\(data\)': (
        "Give --modes a number, drop it, or count them with --spectral"
    ),
    r"Leave that line out, (as in frf\[.*\]|or give std)": "Leave that line out with --band",
}
# Remedies that only a program has, and what a user of the command can do instead.
_OF_REMEDIES = {
    r"bounds, or record more; see result\.runners_up": "--delay or --orders, or record more",
    r"Allow more, or fit again from result\.model": "Try fewer poles or blocks",
    r"a smaller tol, float64 or fewer poles, or pass orders in place of a starting model": (
        "fewer poles"
    ),
    r",( or)? orders in place of a start\b": "",
    r"Mask missing outputs, and check u, dt and the starting model": "Check the chosen columns",
    r"or mask them": "or empty their cells",
    r"Mask the bad samples": "Empty the cells of the bad samples",
    r"on either side as two records": "on either side, each from its own file",
    r"Split the record at its gaps and pass the parts as a list": (
        "Fit a stretch without gaps, or pass --spectral"
    ),
    r"Cut it into records without long gaps, and pass those as a list": (
        "Fit a stretch without long gaps, or drop --spectral"
    ),
    r"or fit the record itself": "or drop --spectral",
    r'Pass \S+ or more records with independent phases, give (.*), or use method="local"': (
        r"Give \1, or drop --hold periodic"
    ),
    r"Pass its period in samples, or leave period out": "Drop --hold periodic",
    r"average more: more periods, a larger width or a shorter segment": "record for longer",
    r", or a smaller width": "",
    r"Fit with Modal, or with poles and several outputs": "Give --modes, or --orders with poles",
    r"what std leads": "what the response's stated noise leads",
    r"\b(so|or) std (seems|is)": r"\1 that noise \2",
    r"no std to hold": "no stated noise to hold",
    # matplotlib warns once for each character.
    r"^Glyph \d+ .* missing from .*": (
        "No installed font has all the characters of the names, so the picture shows boxes for "
        "some. Install one that does, such as Noto Sans CJK."
    ),
    r"pass its std": "give its file a column of std",
}
_FLAGS = {
    re.compile(re.sub(r"(?<!\\) ", r"\\s+", pattern)): flag
    for pattern, flag in (_OF_READING | _OF_ARGUMENTS | _OF_REMEDIES).items()
}
# Messages quote the user's names, which stay as they are.
_QUOTED = re.compile(r"((?<!\w)'[^'\n]*'(?!\w))")


def in_flags(text: str) -> str:
    """A message of the library, in the terms of the command, even where it was wrapped."""
    parts = _QUOTED.split(text)
    for pattern, flag in _FLAGS.items():
        parts[::2] = [pattern.sub(flag, part) for part in parts[::2]]
    return "".join(parts)
