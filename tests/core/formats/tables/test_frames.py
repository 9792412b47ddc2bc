"""Data frames, as R 4.2's `write.csv`, `write.csv2` and `write.table` and pandas write them."""

from pathlib import Path

import numpy as np
import pytest

from dpfm_core.formats import read_indices, read_pair_list, read_shape, read_table
from dpfm_core.formats.tables.sheets import read_label_sheet


@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2","V3"\n"1",7,8,-9.5\n"2",NA,NA,NA\n"3",1.5,2,3\n',
        '"";"V1";"V2";"V3"\n"1";7;8;-9,5\n"2";NA;NA;NA\n"3";1,5;2;3\n',
        '"V1" "V2" "V3"\n"1" 7 8 -9.5\n"2" NA NA NA\n"3" 1.5 2 3\n',
        '"x"\t"y"\t"z"\n"left ear"\t7\t8\t-9.5\n"b"\tNA\tNA\tNA\n"c"\t1.5\t2\t3\n',
        '"X1","X2","X3"\n7,8,-9.5\nNA,NA,NA\n1.5,2,3\n',
        ",0,1,2\n0,7.0,8.0,-9.5\n1,nan,nan,nan\n2,1.5,2.0,3.0\n",
        ",0,1,2\n0,7.0,8.0,-9.5\n1,,,\n2,1.5,2.0,3.0\n",
        '"1" 7 8 -9.5\n"2" NA NA NA\n"3" 1.5 2 3\n',
        "7\r\t8\r\t-9.5\r\nnan\r\tnan\r\tnan\r\n1.5\r\t2\r\t3\r\n",  # Windows files, pasted
    ],
)
def test_row_names_are_no_column(put, text):
    truth = [[7, 8, -9.5], [np.nan] * 3, [1.5, 2, 3]]
    np.testing.assert_array_equal(read_table(put("a.csv", text), finite=False), truth)
    np.testing.assert_array_equal(read_shape(put("a.csv", text)).vertices, truth)


@pytest.mark.parametrize(
    "text", ['"","x"\n"1",2\n"2",0\n', '"x"\n"1" 2\n"2" 0\n', '"x"\n2\n0\n', ",0\n0,2\n1,0\n"]
)
def test_a_vector_is_a_map(put, text):
    assert read_indices(put("a.csv", text), base=0).tolist() == [2, 0]


@pytest.mark.parametrize(
    "text",
    [
        '"","x"\n"1","V1"\n"2",NA\n"3","left NA arm"\n',
        '"x"\n"1" "V1"\n"2" NA\n"3" "left NA arm"\n',
        '"x"\n"V1"\nNA\n"left NA arm"\n',
        ",0\n0,V1\n1,\n2,left NA arm\n",
        'V1\n""\nleft NA arm\n',  # no frame: V1 is an area of the brain
    ],
)
def test_a_vector_of_labels_keeps_every_row(put, text):
    assert read_label_sheet(put("a.csv", text)).rows == [["V1"], [""], ["left NA arm"]]


def test_pandas_column_numbers_are_skipped_with_a_warning(put, caplog):
    assert read_table(put("a.csv", "0,1,2\n3,4,5\n")).tolist() == [[0, 1, 2], [3, 4, 5]]
    assert not caplog.text
    assert read_table(put("a.csv", "0,1,2\n3.0,4.0,5.5\n")).tolist() == [[3, 4, 5.5]]
    assert "took '0 1 2' for column numbers" in caplog.text


def test_an_empty_row_with_no_name_is_skipped_with_a_warning(put, caplog):
    assert len(read_table(put("a.csv", "x,y,z\n,,\n1,2,3\n4,5,6\n,,\n,,\n"))) == 2
    assert not caplog.text
    assert len(read_table(put("a.csv", "x,y,z\n1,2,3\n,,\n4,5,6\n"))) == 2
    assert "line 3: skipped a row of empty cells" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2"\n"1","a.ply","my b.ply"\n',
        '"V1" "V2"\n"1" "a.ply" "my b.ply"\n',
        '"target" "source"\n"my b.ply" "a.ply"\n',
    ],
)
def test_a_pair_list(put, text):
    assert read_pair_list(put("a.csv", text)) == [(Path("a.ply"), Path("my b.ply"))]
