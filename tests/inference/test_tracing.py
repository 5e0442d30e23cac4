"""`on_error="nan"`: no reads from the device, NaN for bad numbers, and one operator in a trace."""

import math

import pytest
import torch

import torchgm as gm
from tests.cases import assert_close, assert_matches, build, gradients, standard, tracked
from tests.versions import needs_whole_graphs
from torchgm._algebra.transforms import UNREAD


def results(p, **options):
    ssm, y = build(p, **options), p["y"]
    post, filtered, ahead = ssm.smooth(y), ssm.filter(y), ssm.forecast(y, 2).observations
    return (
        *(ssm.log_prob(y), post.log_likelihood, post.mean, post.variance, post.cov),
        *(post.kl_divergence(ssm), filtered.mean, filtered.log_likelihood, filtered.final.mean),
        *(ahead.mean, ahead.variance),
    )


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
def test_the_path_that_reads_nothing_gives_the_same(prior_on):
    p = tracked(standard(constant=True))
    token = UNREAD.set(True)
    try:
        found = results(p, on_error="nan", prior_on=prior_on)
    finally:
        UNREAD.reset(token)
    assert_matches(found, results(p, prior_on=prior_on), p)


def test_all_runs_on_the_meta_device():
    p, prior_on = standard(T=2, constant=True), "x1"
    meta = tracked({name: x.to("meta") for name, x in p.items()})
    found = results(meta, on_error="nan", prior_on=prior_on)
    assert [x.shape for x in found] == [x.shape for x in results(p)]
    ssm = build(meta, on_error="nan", prior_on=prior_on)
    paths = ssm.smooth(meta["y"], mask=meta["y"] > 0).rsample([7])
    sum(x.sum() for x in (*found, paths)).backward()
    assert paths.shape == (7, 2, 2, 3) and meta["Phi"].grad.is_meta


@pytest.mark.parametrize("name, value", [("y", math.inf), ("u", math.nan), ("C", math.inf)])
def test_a_bad_series_gets_nan_and_the_others_their_results(name, value):
    p = standard(constant=True)
    expected = results(p)
    if name != "y":
        p[name] = p[name].expand(2, 1, *p[name].shape).clone()
    p[name][1, -1, 0] = value
    for x, y in zip(results(p, on_error="nan"), expected, strict=True):
        assert x[1].isnan().any() and not x[1].flatten()[-1].isfinite()
        assert_close(x[0], y[0])


def test_what_would_need_a_second_try_is_nan_and_not_wrong():
    one, y = torch.ones(1, 1).double(), torch.randn(300, 1).double()
    growth = (1.5 * one).requires_grad_()
    laws = gm.Gaussian(one[0], one), gm.LinearGaussian(growth, 0 * one), gm.LinearGaussian(one, one)
    ssm = gm.GaussMarkov(*laws, on_error="nan")
    assert ssm.log_prob(y).isfinite()  # the CPU does try again
    token = UNREAD.set(True)
    try:
        found = ssm.log_prob(y), ssm.smooth(y).mean, ssm.filter(y).mean
    finally:
        UNREAD.reset(token)
    assert all(x.isnan().all() for x in (*found, *torch.autograd.grad(found[0], growth)))


def test_nan_under_a_mask_is_no_gap_and_a_flat_prior_is_refused():
    p = standard()
    y, seen = p["y"].nan_to_num(), torch.ones(2, 5, dtype=torch.bool)
    y[1, 2, 0] = math.nan
    assert build(p, on_error="nan").log_prob(y, mask=seen).isnan().tolist() == [False, True]
    p["y"][0, 1] = p["R_sqrt"][0, 1] = math.nan  # as from an encoder that has diverged
    assert build(p, on_error="nan").log_prob(p["y"]).isnan().tolist() == [True, False]
    with pytest.raises(ValueError, match="needs a proper prior"):
        build(standard(q=1), on_error="nan")


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.p = torch.nn.ParameterDict(standard(constant=True))
        del self.p["y"]

    def forward(self, y):
        p = dict(self.p.items())
        ssm = build(p, on_error="nan")
        chain = gm.GaussMarkov(ssm.initial, ssm.transition, on_error="nan")
        h = gm.Likelihood(p["C"], y, p["d"].sum())
        found = chain.smooth(h, mask=y[..., 0] > -1)
        return *results(p | {"y": y}, on_error="nan"), found.mean, found.log_likelihood


@needs_whole_graphs
def test_an_exported_network_is_right_on_new_inputs():
    network, free = Network(), torch.export.Dim.DYNAMIC
    example, new = torch.randn(2, 5, 2).double(), torch.randn(3, 9, 2).double()
    program = torch.export.export(network, (example,), dynamic_shapes=[{0: free, 1: free}])
    new[0, 4, 1] = math.nan
    found, expected = program.module()(new), network(new)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert found[0].isfinite().all()


@needs_whole_graphs
def test_it_compiles_as_one_graph():
    network, y = Network(), torch.randn(2, 5, 2).double().requires_grad_()
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    p = dict(network.p) | {"y": y}
    found, expected = compiled(y), network(y)
    assert_close(found, expected)
    assert_close(gradients(found, p), gradients(expected, p))


@needs_whole_graphs
def test_traced_draws_are_those_of_the_eager_call():
    p = tracked(standard())

    def draw():
        return build(p, on_error="nan").smooth(p["y"]).rsample([3])

    found = []
    for function in torch.compile(draw, fullgraph=True, backend="aot_eager"), draw:
        torch.manual_seed(0)
        found.append([function()])
    assert_matches(*found, p)
