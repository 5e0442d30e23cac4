"""Bad input gets an error that names the argument and the cause."""

import math
import re

import pytest
import torch

import torchgm as gm
from tests.cases import ENGINES, build, standard

CALLS = ["log_prob", "smooth", "filter"]


@pytest.mark.parametrize(
    ("field", "shape", "message"),
    [
        ("Phi", (3,), "matrix must have shape [..., d, n], got [3]"),
        ("Phi", (3, 4), "transition.matrix must have shape [..., 4, 4]"),
        ("Phi", (2, 3, 3), "transition.matrix has shape [2, 3, 3], so 2 steps, but needs 5"),
        ("Q_sqrt", (2, 3), "noise_sqrt must have shape [..., 3, k], got [2, 3]"),
        ("u", (3, 1), "offset must have shape [..., 3], got [3, 1]"),
        ("C", (2, 4), "observation.matrix must have shape [..., 2, 3]"),
        ("cov_sqrt", (3,), "cov_sqrt must have shape [..., 3, k], got [3]"),
        ("flat_basis", (3, 4), "initial.flat_basis must have at most 3 columns"),
        ("mean", (7, 3), "y has shape [2, 5, 2], whose batch axes do not broadcast"),
        ("y", (5, 3), "y must have shape [..., T, 2]"),
        ("y", (0, 2), "with T >= 1"),
    ],
)
def test_shapes(field, shape, message):
    p = standard(constant=True) | {field: torch.ones(shape, dtype=torch.float64)}
    with pytest.raises(ValueError, match=re.escape(message)):
        build(p).log_prob(p["y"])


def test_parameters_that_disagree():
    p = standard()
    with pytest.raises(ValueError, match=r"observation.offset has shape \[2, 4, 2\].*\(2, 5\)"):
        build(p | {"d": p["d"][:, :4]})
    with pytest.raises(ValueError, match="5 steps, but needs 8: y has 5 and the horizon adds 3"):
        build(p).forecast(p["y"], 3)
    with pytest.raises(ValueError, match="horizon must be a positive integer, got 0"):
        build(p).forecast(p["y"], 0)


def test_types():
    p = standard()
    with pytest.raises(TypeError, match="y has dtype torch.float32, but transition.matrix"):
        build(p).log_prob(p["y"].float())
    with pytest.raises(TypeError, match="initial.mean has dtype torch.float32"):
        build(p | {"mean": p["mean"].float()})
    with pytest.raises(TypeError, match="float32 or float64, got torch.int64"):
        build(p | {"Phi": p["Phi"].long()})
    with pytest.raises(ValueError, match="observation.matrix has device meta"):
        build(p | {"C": p["C"].to("meta")})
    with pytest.raises(TypeError, match="y must be a tensor, got ndarray"):
        build(p).log_prob(p["y"].numpy())
    with pytest.raises(TypeError, match="transition must be a torchgm.LinearGaussian"):
        gm.GaussMarkov(gm.Flat(3), p["Phi"], build(p).observation)
    with pytest.raises(ValueError, match="engine must be one of 'auto'"):
        build(p, "fast")


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("y", -math.inf, "y is infinite in series 1 at step 3 (index 2)"),
        (
            "Phi",
            math.nan,
            "transition.matrix must be finite, but has NaN or inf in series 1 at step 3",
        ),
        ("R_sqrt", math.inf, "observation.noise_sqrt must be finite"),
        ("d", math.nan, "observation.offset must be finite"),
        ("mean", math.nan, "initial.mean must be finite, but has NaN or inf in series 1"),
    ],
)
def test_numbers_that_are_not_finite(call, engine, field, value, message):
    p = standard()
    p["y"][1, 2] = math.nan  # a gap excuses nothing
    p[field][1, 2] = value
    with pytest.raises(gm.NumericalError, match=re.escape(message)):
        getattr(build(p, engine), call)(p["y"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("engine", ENGINES)
def test_singular_innovation_noise(call, engine, dtype):
    p = standard()
    p["R_sqrt"][1, 3], p["C"][1, 3, 1], p["y"][1, 3] = 0, 0.3 * p["C"][1, 3, 0], 1
    p = {name: x.to(dtype) for name, x in p.items()}
    run = getattr(build(p, engine), call)
    with pytest.raises(gm.NumericalError, match=r"C Q C\^T \+ R.*singular in series 1 at step 4"):
        run(p["y"])
    p["y"][1, 3, 0] = math.nan  # what is left of that row is regular
    run(p["y"])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("engine", ENGINES)
def test_overflow(call, engine):
    p = standard()
    p["y"][1] *= 1e200
    with pytest.raises(gm.NumericalError, match="overflows torch.float64 in series 1"):
        getattr(build(p, engine), call)(p["y"])


def test_what_needs_more_than_log_prob_does():
    p = standard(q=1)
    with pytest.raises(ValueError, match="flat directions has no KL divergence"):
        build(p).smooth(p["y"]).kl_divergence(build(p))
    exact = build(p | {"R_sqrt": 0 * p["R_sqrt"]}).future_likelihoods(p["y"])
    with pytest.raises(gm.NumericalError, match="needs a positive definite R"):
        _ = exact.inclusive


@pytest.mark.parametrize("engine", ENGINES)
def test_noise_whose_square_overflows_is_not_called_singular(engine):
    p = standard()
    p |= {name: 1e25 * x for name, x in p.items() if name not in ("Phi", "C")}
    value = build({name: x.float() for name, x in p.items()}, engine).log_prob(p["y"].float())
    torch.testing.assert_close(value, build(p).log_prob(p["y"]).float())
