"""What a run leaves in its folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import torchgm as gm
from tests.training.support import QUICK, predict, summary, train
from torchgm._cli.train import main


def test_the_default_run_reaches_the_co2_optimum(capsys):
    main(["plots=false", "standard_errors=false"])
    (folder,) = Path("outputs").glob("*/*")
    found, printed = summary(folder), capsys.readouterr().out
    assert found["log_likelihood"] == pytest.approx(-947.785, abs=0.01)
    assert found["stop_reason"] == "converged"
    assert found["parameters"]["noise.variance"] == pytest.approx(0.09091, rel=1e-3)
    for words in ("weekly", "epoch 1 ", "trend.level_variance", str(folder)):
        assert words in printed
    forecast = pd.read_csv(folder / "forecast.csv")
    assert (len(forecast), forecast.date[0]) == (104, "2002-01-05")

    predict("forecast.horizon=3")  # finds the newest run by itself
    pd.testing.assert_frame_equal(pd.read_csv("prediction/forecast.csv"), forecast[:3], rtol=1e-10)


def test_nile_has_the_published_figures_and_every_plot():
    found = train("data=nile", "model=local_level", "plots=true", "standard_errors=null")
    assert found["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)
    assert found["standard_errors"]["noise.variance"] == pytest.approx(3146, rel=0.01)
    parameters = pd.read_csv("run/parameters.csv", index_col="parameter")
    assert parameters.estimate.to_dict() == pytest.approx(found["parameters"])
    smoothed = pd.read_csv("run/smoothed.csv", index_col="year")
    assert list(smoothed["mean"][[1871, 1898, 1970]]) == pytest.approx(
        [1111.67, 999.59, 798.37], abs=0.02
    )
    assert pd.read_csv("run/outliers.csv").year.tolist() == [1899]
    ahead, total = (pd.read_csv(f"run/{name}.csv")["mean"] for name in ("forecast", "total"))
    assert total.item() == pytest.approx(ahead.sum())
    for name in ("fit", "forecast", "components", "residuals", "training"):
        assert imread(f"run/{name}.png").std() > 0.01
    assert pd.read_csv("run/logs/metrics.csv").loss.iloc[-1] == pytest.approx(632.5456, abs=1e-4)

    y = torch.tensor(smoothed.observed.to_numpy())[:, None]
    assert gm.load("run").model(y).item() == pytest.approx(found["log_likelihood"], abs=1e-9)


def test_adam_reaches_the_same_optimum_in_any_units():
    nile = pd.read_csv(Path(gm.__file__).parent / "_data/series/nile.csv")
    nile.assign(volume=nile.volume * 1e9).to_csv("big.csv", index=False)
    found = train("data.path=big.csv", "model=local_level", "optimizer=adam")
    assert found["log_likelihood"] + 99 * np.log(1e9) == pytest.approx(-632.5456, abs=0.01)
    assert found["stop_reason"] == "max_epochs"


def test_the_holdout_is_unseen_and_scored_beside_seasonal_naive(shops):
    fit = ["model=local_level", "trainer.max_epochs=3"]
    found = train(f"data.path={shops}", "data.holdout=5", "forecast.horizon=2", *fit)
    data = pd.read_csv(shops, dtype=str)  # pandas 2 would round the last digit
    past = data.drop(data.groupby("shop").tail(5).index)
    past.to_csv("past.csv", index=False)
    past = past.astype({"sales": float})
    blind = train("data.path=past.csv", "forecast.horizon=5", *fit, folder="blind")
    assert found["parameters"] == blind["parameters"]
    assert found["log_likelihood"] == blind["log_likelihood"]
    assert found["stop_reason"] == "max_epochs"

    table, forecast = pd.read_csv("run/holdout.csv"), pd.read_csv("blind/forecast.csv")
    pd.testing.assert_frame_equal(table[forecast.columns], forecast)
    scores = []
    for shop, rows in table.groupby("shop"):
        seen = past[past.shop == shop]
        y = seen.set_index(pd.PeriodIndex(seen.quarter, freq="Q")).sales
        scale = (y - y.shift(4, freq="Q")).abs().mean()
        naive = y.to_numpy()[[-4, -3, -2, -1, -4]]
        assert list(rows.seasonal_naive) == pytest.approx(naive)
        errors = rows.observed - rows["mean"], rows.observed - naive
        inside = rows.observed.between(rows["q0.1"], rows["q0.9"]).mean()
        scores.append([*(error.abs().mean() / scale for error in errors), inside])
    model, naive = found["holdout"]["model"], found["holdout"]["seasonal_naive"]
    assert [model["mase"], naive["mase"], model["coverage_80"]] == pytest.approx(np.mean(scores, 0))
    assert set(pd.read_csv("run/forecast.csv").quarter) == {"2024Q1", "2024Q2"}


def test_a_series_too_short_to_hold_out_is_fitted_but_not_scored(shops, capsys):
    found = train(
        f"data.path={shops}", "data.holdout=12", "model=local_level", "trainer.max_epochs=1"
    )
    assert [row["num_observations"] for row in found["series"]] == [4, 12, 4, 12, 2]
    assert "not scored: 'b', 'd'" in capsys.readouterr().out
    assert set(pd.read_csv("run/holdout.csv").shop) == set("ace")
    assert set(pd.read_csv("run/forecast.csv").shop) == set("abcde")


def test_names_stay_text_from_the_command_line_to_the_files():
    names = ["=1+1", r"Umsätze $\frac$ (€)"]
    values = np.random.default_rng(0).normal(size=(12, 3)).cumsum(0)
    frame = pd.DataFrame(values, pd.RangeIndex(2001, 2013, name="year"), [*names, "other"])
    frame.to_csv("été (1), final.csv")
    found = train(
        *("data.path=été (1), final.csv", f"data.columns={','.join(names)}", "data.holdout=1"),
        *("model=local_level", "trainer.max_epochs=1", "plots=true"),
    )
    assert [row["series"] for row in found["series"]] == names
    for name in ("parameters", "smoothed", "components", "residuals", "forecast", "holdout"):
        assert list(pd.read_csv(f"run/{name}.csv").series.unique()) == ["'=1+1", names[1]]
    assert Path("run/holdout.png").exists()


def test_inputs_are_forecast_as_far_as_they_are_known(capsys):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"year": range(1991, 2021), "price": random.normal(size=30)})
    frame["sales"] = 5 - 3 * frame.price + random.normal(0, 0.01, 30)
    frame.assign(sales=frame.sales[:27]).to_csv("sales.csv", index=False)
    train("data.path=sales.csv", "data.inputs=price", "model.trend=null")
    assert pd.read_csv("run/effects.csv", index_col="input").estimate["price"].round(1) == -3
    assert list(pd.read_csv("run/forecast.csv")["mean"]) == pytest.approx(
        frame.sales[27:], abs=0.05
    )

    frame.to_csv("sales.csv", index=False)
    predict("run=run")
    assert "No forecast" in capsys.readouterr().out
    assert len(pd.read_csv("prediction/smoothed.csv")) == 30


def test_irregular_times_reach_a_continuous_model_and_its_forecast():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"time": random.exponential(size=33).cumsum().round(3)})
    frame["x"] = np.sin(frame.time[:30]) + random.normal(0, 0.1, 30)
    frame.to_csv("uneven.csv", index=False)
    found = train("data.path=uneven.csv", "model=matern", "trainer.max_epochs=3")
    assert list(pd.read_csv("run/forecast.csv").time) == list(frame.time[30:])
    y, dt = (torch.tensor(x[:30].to_numpy()) for x in (frame.x, frame.time.diff().fillna(1)))
    run = gm.load("run")
    assert run.model(y[:, None], dt=dt).item() == pytest.approx(found["log_likelihood"], abs=1e-9)
    with pytest.raises(ValueError, match="were numbers, and these are dates"):
        run.apply(frame.assign(time=pd.Timestamp("2024") + pd.to_timedelta(frame.time, "D")))


def test_a_model_with_nothing_to_learn_is_applied_and_old_results_go():
    Path("run").mkdir()
    Path("run/summary.json").write_text(json.dumps({}))
    Path("run/holdout.csv").touch()
    frozen = ["+model.frozen.noise.variance=15099", "+model.frozen.level.variance=1469.1"]
    found = train("data=nile", "model=local_level", *frozen)
    assert found["log_likelihood"] == pytest.approx(-632.5456251, abs=1e-7)
    assert not Path("run/holdout.csv").exists()


def test_runs_that_start_in_the_same_second_stay_apart():
    Path("outputs/noon").mkdir(parents=True)
    main([*QUICK, "data=nile", "trainer.max_epochs=1", "hydra.run.dir=${new_folder:outputs/noon}"])
    assert [path.parent.name for path in Path("outputs").glob("*/summary.json")] == ["noon-2"]


def test_weight_decay_leaves_a_frozen_entry_alone(shops):
    found = train(
        *(f"data.path={shops}", "model=local_level", "+model.frozen.noise.variance=[3,null,3,3,3]"),
        *(
            "optimizer=adam",
            "optimizer.weight_decay=1",
            "optimizer.clip=0.1",
            "trainer.max_epochs=3",
        ),
        "trainer.precision=32-true",
    )
    assert [x == 3 for x in found["parameters"]["noise.variance"]] == [
        True,
        False,
        True,
        True,
        True,
    ]
    assert next(gm.load("run").model.parameters()).dtype == torch.float32
