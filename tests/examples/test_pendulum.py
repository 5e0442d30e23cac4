"""The pendulum task: its generator, its filter, and a short run of each experiment."""

import math
from functools import partial

import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.distributions import Normal
from torch.testing import assert_close
from torch.utils.data import default_collate

import torchgm as gm
from examples.pendulum import data, models, report
from examples.pendulum.memory import GRU, Filter, Twice
from tests.training.support import refusal, train


def first_films(count, seed=0):
    return default_collate(list(data.Films(count, seed)))


def test_the_swing_solves_the_pendulums_equation():
    times = data.INTERVAL * torch.arange(data.FRAMES, dtype=torch.float64)
    found = data.swing(torch.tensor([2.5], dtype=torch.float64), torch.zeros(1, data.FRAMES))

    def slope(_, x):
        return x[1], -29.43 * math.sin(x[0]) - 0.1 * x[1]

    exact = solve_ivp(slope, (0, 1), [2.5, 0], t_eval=times.numpy(), rtol=1e-10, atol=1e-10).y[0]
    assert_close(found[0], torch.from_numpy(exact), rtol=0, atol=2e-3)


def test_films_show_their_targets_at_irregular_times():
    films = first_films(40)
    y, frames, dt = films["y"], films["frames"] / 255, films["dt"]
    assert frames.shape == (40, 50, 24, 24)
    numbers = (dt.cumsum(1) / data.INTERVAL).round()
    assert (numbers.diff() >= 1).all() and numbers.max() == 99 and len(dt.unique()) > 5

    clean = numbers < data.CLEAN
    places = torch.arange(24) - 11.5
    centres = torch.stack([frames.sum(2) @ places, frames.sum(3) @ places], -1)[clean]
    assert_close(centres / centres.norm(dim=-1, keepdim=True), y[clean], rtol=0, atol=0.02)

    brightness = frames.mean((2, 3))[:, 10:]  # 0.5 under pure noise
    assert (brightness > 0.47).float().mean() > 0.1 and (brightness < 0.03).float().mean() > 0.1
    pairs = torch.stack([brightness[:, 1:].flatten(), brightness[:, :-1].flatten()])
    assert pairs.corrcoef()[0, 1] > 0.7


def test_a_film_is_the_same_once_a_trainer_changes_the_default_dtype():
    films, before = data.Films(2, seed=0), torch.get_default_dtype()
    expected = films[1]
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(films[1], expected, rtol=0, atol=0)
    finally:
        torch.set_default_dtype(before)


def test_the_filter_gives_each_codes_filtered_moments():
    torch.manual_seed(0)
    memory = Filter(codes=2, states=3).double()
    codes, log_noise = torch.randn(2, 3, 6, 2, dtype=torch.float64)
    dt, noise = (1 + torch.randint(4, (3, 6)).double()) / 10, log_noise.mT[..., None].exp()
    observation = gm.LinearGaussian.diagonal(torch.eye(1, 3).double(), noise)
    ssm = gm.GaussMarkov(*memory.layer.laws(dt), observation)
    state = ssm.filter(codes.mT[..., None] * (1 + noise.square()))
    expected = torch.cat([state.mean, state.stddev], -1).transpose(1, 2).flatten(2)
    assert_close(memory(codes, log_noise, dt), expected)


@pytest.mark.parametrize("which", [4, 7], ids=["push", "time"])
def test_a_control_moves_its_own_film_and_code_from_its_step_on(which):
    torch.manual_seed(0)
    memory, given = Filter(codes=2, states=3), (*torch.randn(2, 2, 5, 2), torch.full((2, 5), 0.02))
    controls, expected = torch.zeros(2, 5, memory.controls), torch.zeros(2, 5, 2, dtype=bool)
    controls[1, 3, which], expected[1, 3:, 1] = 1.0, True
    change = memory(*given, controls) - memory(*given)
    assert torch.equal(change.unflatten(-1, (2, -1)).abs().amax(-1) > 1e-5, expected)


@pytest.mark.parametrize(
    "memory",
    [
        lambda: Twice(Filter(2), Filter(2)),
        lambda: Twice(GRU(2, 3), GRU(2, 3), skip=True),
    ],
    ids=["filter", "gru"],
)
def test_no_later_frame_is_read(memory):
    torch.manual_seed(0)
    model = models.Tracker(memory()).double()
    films = first_films(2)
    frames, dt = films["frames"].clone(), films["dt"].double()
    one = model.predict(frames, dt)
    frames[:, 20:], dt[:, 20:] = 255, 2 * dt[:, 20:]
    two = model.predict(frames, dt)
    for before, after in [(one.mean, two.mean), (one.stddev, two.stddev)]:
        assert_close(before[:, :20], after[:, :20], rtol=0, atol=1e-12)
        assert ((before - after)[:, 20].abs() > 1e-9).all()


def test_only_training_weighs_the_log_likelihood():
    model, films = models.Tracker(GRU(2, 3), beta=0.5), first_films(2)
    law = model.predict(films["frames"], films["dt"])
    terms = law.log_prob(films["y"])
    assert_close(model(**films), (terms * law.stddev / models.USUAL_STD).sum((1, 2)))
    assert_close(model.eval()(**films), terms.sum((1, 2)))


def test_scores():
    found = report.scores(Normal(torch.zeros(4), 0.5), torch.tensor([0.0, 0.97, -0.99, 2.0]))
    expected = {"mse": 1.48025, "coverage_95": 0.5, "width_95": 1.96}
    assert {name: x.item() for name, x in found.items()} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("experiment", "memory"), [("pendulum", Filter), ("pendulum_gru", GRU)])
def test_a_short_run_learns_and_reports_on_the_saved_model(experiment, memory, tmp_path):
    sizes = ["data.train=400", "data.validation=8", "data.test=12", "data.batch_size=4"]
    found = train(f"experiment={experiment}", *sizes, "trainer.max_epochs=2", folder=tmp_path)
    assert found["test"]["mse"] < 0.1  # a constant gives about 0.45
    assert (tmp_path / "pendulum.png").stat().st_size > 5000

    model = gm.load(tmp_path, trusted=[models.Tracker, Twice, memory]).model
    films = first_films(12, seed=4)
    again = report.scores(model.predict(films["frames"], films["dt"]), films["y"])
    for name, value in again.items():
        assert found["test"][name] == pytest.approx(value.item(), rel=1e-4)

    films = first_films(8, seed=2)
    again = report.scores(model.predict(films["frames"], films["dt"]), films["y"])
    logged = pd.read_csv(tmp_path / "logs" / "metrics.csv")["val_mse"].dropna()
    assert logged.iloc[-1] == pytest.approx(again["mse"].item(), rel=1e-4)


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("model.memory.second.codes=4", "first takes 8 codes, and second 4"),
        ("model.memory.skip=true", "write +model.memory.skip= to add it"),
        ("model.memory={codes:8}", "model.memory.codes is not in the config"),
    ],
)
def test_a_mistake_is_named(argument, words, tmp_path, capsys):
    sizes = ["data.train=4", "data.validation=4", "data.test=0"]
    run = partial(train, folder=tmp_path)
    assert words in refusal(capsys, run, "experiment=pendulum", *sizes, argument)
