"""A table inside JSON, an archive or a workbook."""

import bz2
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.data.layouts import MONTHS, Y, assert_holds

FRAME = pd.DataFrame({"date": MONTHS, "y": Y[:36]})
CSV = FRAME.to_csv(index=False).encode()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("orient", ["records", "split", "index", "columns", "table"])
def test_json_from_pandas(load, orient):
    assert_holds(load(FRAME.to_json(orient=orient, date_format="iso")), "y")
    if orient != "records":
        assert_holds(load(FRAME.set_index("date").to_json(orient=orient, date_format="iso")), "y")


def test_json_columns_and_numbers(load):
    assert_holds(load(json.dumps({"a": 1, "b": FRAME.astype({"date": str}).to_dict("list")})), "y")
    np.testing.assert_array_equal(load("[1.5, null, 3]").values.flatten(), [1.5, np.nan, 3])


def test_archives(load):
    for content in (zipped(a=CSV), bz2.compress(CSV), lzma.compress(CSV)):
        assert_holds(load(content), "y")
    several = zipped(Metadata=CSV * 2, data=CSV, other=b"z\n1\n2\n")
    assert_holds(load(several), "y")
    assert load(several, sheet="other").columns == ("z",)


@pytest.mark.parametrize("engine", ["openpyxl", "odf"])
def test_workbooks_with_footnotes(load, engine):
    pytest.importorskip(engine)
    with pd.ExcelWriter(buffer := io.BytesIO(), engine=engine) as book:
        notes = [["Source: ours", "see", "the", "page", 4], ["Revised in", 2004]]
        rows = [["date", "y"], *FRAME.to_numpy().tolist(), [], *notes]
        pd.DataFrame(row + [None] * (5 - len(row)) for row in rows).to_excel(
            book, index=False, header=False
        )
    assert_holds(load(buffer.getvalue()), "y")
    assert_holds(load(zipped(book=buffer.getvalue())), "y")


def test_an_old_workbook(load):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for row, (date, y) in enumerate([("date", "y"), *FRAME.to_numpy()]):
        sheet.write(row, 0, date, xlwt.easyxf(num_format_str="dd/mm/yyyy"))
        sheet.write(row, 1, y)
    book.save(buffer := io.BytesIO())
    assert_holds(load(buffer.getvalue()), "y")
