"""The paper's example: what the two estimates share, and that their bands mean what they say."""

import pytest
import torch
from torch.testing import assert_close

from examples import unknown_origin as example

SEEN = example.FIRST_SEEN


def test_the_estimates_are_equal_until_the_first_measurement_and_then_the_smoother_is_tighter():
    _, y = example.simulate()
    assert y[: SEEN - 1].isnan().all() and y[SEEN - 1 :].isfinite().all() and len(y) == 256
    smoothed, most_likely = example.smoothed(y), example.most_likely(y)
    assert_close(smoothed.mean[: SEEN + 1], most_likely.mean[: SEEN + 1], rtol=0, atol=1e-9)
    assert_close(smoothed.cov[: SEEN + 1], most_likely.cov[: SEEN + 1], rtol=1e-9, atol=1e-9)
    assert (smoothed.stddev[SEEN + 1 :] < 0.99 * most_likely.stddev[SEEN + 1 :]).all()
    # At the end, all that the future says is the last measurement.
    assert_close((most_likely.mean[-1], most_likely.stddev[-1]), (y[-1], example.NOISE_STD))


@pytest.mark.parametrize("estimator", [example.smoothed, example.most_likely])
def test_two_sigma_bands_cover_95_percent(estimator):
    truth, y = example.simulate(300)
    estimate = estimator(y)
    covered = ((estimate.mean - truth).abs() < 2 * estimate.stddev).to(torch.float64)
    # Before the data a track's errors move together: 600 draws, with a standard error of 0.009.
    assert covered[:, :SEEN].mean().item() == pytest.approx(0.9545, abs=0.025)
    assert covered[:, SEEN:].mean().item() == pytest.approx(0.9545, abs=0.015)


def test_the_script_draws_both_figures(tmp_path, capsys):
    example.main(["--out", str(tmp_path / "new")])
    drawn = sorted(path.name for path in (tmp_path / "new").iterdir())
    assert drawn == ["origin_maximum_likelihood.png", "origin_smoother.png"]
    assert capsys.readouterr().out.count("the origin (0, 0) is put at") == 2
