import csv
import io

import pytest

from dkiscale import InputError
from dkiscale.io.tables import read_table


def cells(text):
    return [list(row.cells.values()) for row in read_table(text.encode(), "t", ["scan", "dwi"])]


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("note", ['"moved', 'moved"', '"', '5" coil', '"big" head'])
@pytest.mark.parametrize("last", ["ok", '"ok"'])
def test_a_stray_quote_loses_no_row(delimiter, note, last):
    rows = [["scan", "dwi", "note"], ["s1", "a", note], ["s2", "b", "ok"], ["s3", "c", last]]
    found = cells("\r\n".join(map(delimiter.join, rows)))
    assert found == [*rows[1:3], ["s3", "c", "ok"]]


@pytest.mark.parametrize("delimiter", "\t,")
def test_two_stray_quotes_around_rows_are_refused(delimiter):
    text = 'scan,dwi,note\ns1,a,"moved\ns2,b,ok\ns3,c,5"\n'.replace(",", delimiter)
    with pytest.raises(InputError, match="t, line 2: a quote opens here and closes on line 4"):
        cells(text)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("delimiter", "\t,; ")
def test_what_the_csv_module_writes_is_read_back(quoting, delimiter):
    rows = [["s1", "a b,c;d", 'said "no"\ntwice, loudly'], ["s2", "b", '"'], ["s3", "c", "x"]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([["scan", "dwi", "n"], *rows])
    assert cells(text.getvalue()) == rows
    assert [row.line for row in read_table(text.getvalue().encode(), "t", ["scan"])] == [2, 4, 5]
