"""An option is spelt for whoever reads the message: a caller in Python, or the command line."""

import ast
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import torchgm as gm
from torchgm import _data, _reading
from torchgm._data import DataError
from torchgm._data.messages import for_command, option, say
from torchgm.lightning import SeriesDataModule

UNEVEN = pd.DataFrame({"t": [0, 2.1, 3.9, 5.95], "y": [1.0, 2, 3, 4]})


@pytest.mark.parametrize(
    ("choices", "python", "command"),
    [
        ([], "id=", "data.id="),
        ([False], "id=False", "data.id=false"),
        (["a", "b", "c"], "id='a', 'b' or 'c'", "data.id=a, b or c"),
        ([["shop", "-1"]], "id=['shop', '-1']", "data.id=[shop,-1]"),
        ([["net $"]], "id=['net $']", "\"data.id=['net \\$']\""),
    ],
)
def test_both_spellings(choices, python, command):
    assert option("id", *choices) == python and for_command(option("id", *choices)) == command


def test_a_users_text_is_left_alone_and_both_spellings_outlast_pickling():
    inner = DataError(say("{} is odd; set {time:false}", "data.x={id}"))
    error = pickle.loads(pickle.dumps(DataError(say("{}: {}", "a.csv", inner))))
    assert str(error) == "a.csv: data.x={id} is odd; set time=False"
    assert for_command(error) == "a.csv: data.x={id} is odd; set data.time=false"
    assert error.options == {"time"}


@pytest.mark.parametrize("call", [lambda x: gm.fit(gm.nn.Structural(), x), gm.fit_auto])
def test_irregular_times_get_advice_in_pythons_syntax(call):
    with pytest.raises(DataError, match=r"Process\(gm.nn.Matern\(\)\), .* with frequency='2.1'$"):
        call(UNEVEN)


def test_irregular_times_get_the_commands_advice_there():
    with pytest.raises(DataError) as caught:
        _reading.read(UNEVEN).require_regular("arima")
    assert re.search("such as model=matern, .* with data.frequency=2.1$", for_command(caught.value))


def test_a_file_is_refused_and_noted_in_pythons_syntax(tmp_path):
    UNEVEN.assign(t=range(4), remark="fine").to_csv(path := tmp_path / "a.csv", index=False)
    assert SeriesDataModule(path).notes == ("columns not used: 'remark' (columns=)",)
    with pytest.raises(DataError, match=r"a\.csv: time= names 'day'"):
        SeriesDataModule(path, time="day")


def test_a_released_note_is_shown_in_pythons_syntax():
    old = object.__new__(_data.Panel)
    old.__setstate__({"notes": ("'t' is taken for the time (data.time=false if it is not)",)})
    assert old.notes == ("'t' is taken for the time (time=False if it is not)",)
    assert "(data.time=false if" in for_command(old.notes[0])


def test_no_message_is_written_in_the_commands_syntax():
    written = [
        node.value
        for package in (_data, _reading)
        for path in Path(package.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and re.search(r"data\.\w+=", str(node.value))
    ]
    assert written == ["none (data.season= sets one)"]  # in `describe`, which the command prints
