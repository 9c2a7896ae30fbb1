"""Each example asserts its own outcome."""

import matplotlib
import pytest

from examples import (
    closed_loop_study,
    frequency_response,
    moving_resonance,
    paper_study,
    single_sinusoid,
    solver_comparison,
)

matplotlib.use("Agg")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "options", "pictures"),
    [
        (paper_study, ["--quick"], {"paper-figure-1.png", "paper-figure-2.png"}),
        (single_sinusoid, [], {"single-sinusoid.png"}),
        (solver_comparison, ["--quick"], {"solver-comparison.png"}),
        (frequency_response, [], {"frequency-response.png"}),
        (closed_loop_study, ["--quick"], {"closed-loop-study.png"}),
        (moving_resonance, [], {"moving-resonance.png"}),
    ],
    ids=[
        "paper_study",
        "single_sinusoid",
        "solver_comparison",
        "response",
        "closed_loop",
        "moving",
    ],
)
def test_example(example, options, pictures, tmp_path):
    example.main([*options, "--output", str(tmp_path)])
    assert {path.name for path in tmp_path.iterdir()} == pictures


def test_the_full_study_has_the_size_of_the_paper():
    assert len(paper_study.CASES) * len(set(paper_study.SIZES)) * paper_study.RUNS == 54_000
