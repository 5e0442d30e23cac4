"""The dispatcher's log, and what a call must leave alone in its process."""

import logging
import threading
import warnings

import pytest
import torch

import torchgm as gm
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._inference import one_step


def seasonal(n, engine="auto", dtype=torch.float64):
    unit = torch.eye(n, dtype=dtype)
    observation = gm.LinearGaussian(unit[:1], unit[:1, :1])
    return gm.GaussMarkov(gm.Flat(n), gm.LinearGaussian(unit.roll(1, 0), unit), observation, engine)


def growing():
    one = torch.ones(1, 1, dtype=torch.float64)
    laws = gm.LinearGaussian(1.5 * one, 0 * one), gm.LinearGaussian(one, one)
    return gm.GaussMarkov(gm.Gaussian(one[0], one), *laws)


Y = torch.linspace(0, 1, 120, dtype=torch.float64).unsqueeze(-1)
CHOICES = {
    "square-root kernel: engine='auto'": lambda: seasonal(2).log_prob(Y),
    "sparse kernel: the transition": lambda: seasonal(12).log_prob(Y),
    "sparse kernel: it gives the predictions": lambda: one_step.residuals(seasonal(3)._request(Y)),
    "sparse kernel: it gives the last law": lambda: seasonal(12).forecast(Y, 2),
    "square-root kernel: under a flat prior": lambda: seasonal(2).forecast(Y, 2),
    "sequential: it was asked for": lambda: seasonal(2, "sequential").log_prob(Y[:5]),
    "parallel: no kernel serves": lambda: torch.func.vmap(seasonal(2).log_prob)(Y[None, :5]),
    "forward filter: a mode grows": lambda: growing().log_prob(Y),
}


@pytest.mark.parametrize("choice", CHOICES)
def test_each_choice_is_logged_with_its_reason(choice, caplog):
    with caplog.at_level(logging.DEBUG, "torchgm"):
        CHOICES[choice]()
    assert any(message.startswith(choice) for message in caplog.messages), caplog.messages
    assert {(x.name, x.levelno) for x in caplog.records} == {("torchgm.dispatch", logging.DEBUG)}


def test_one_thread_allowing_a_free_direction_does_not_silence_another():
    entered, done, masks = threading.Event(), threading.Event(), []

    def allowing():
        with undetermined_allowed() as found:
            entered.set()
            done.wait(60)
            seasonal(2, "sequential").log_prob(Y[:1])
        masks.extend(found)

    thread = threading.Thread(target=allowing)
    with pytest.warns(gm.UndeterminedWarning) as caught:
        filters = list(warnings.filters)
        thread.start()
        entered.wait(60)
        seasonal(2, "sequential").log_prob(Y[:1])
        assert warnings.filters == filters
        done.set()
        thread.join()
    assert len(caught) == len(masks) == 1
