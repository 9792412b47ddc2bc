"""Tables, maps, pair lists and YAML."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from dpfm_core import DpfmError
from dpfm_core.formats import (
    read_indices,
    read_pair_list,
    read_table,
    read_text,
    read_yaml,
    write_indices,
)

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
endings = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "input.txt"

    def save(text, encoding="utf-8"):
        path.unlink(missing_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return save


def test_a_code_page_is_not_guessed(saved):
    assert read_text(saved("a\r\ncafé", "utf-16-le")) == "a\ncafé"
    with pytest.raises(DpfmError, match=r"line 2: .* save the file as UTF-8"):
        read_text(saved("a\ncafé", "cp1252"))


@quick
@given(
    st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
        min_size=1,
    ),
    st.sampled_from([" ", "\t", ",", ", ", ";", " ; "]),
    endings,
    encodings,
)
def test_any_table_reads_back(saved, table, separator, ending, encoding):
    text = ending.join(["# note", "", *(separator.join(map(repr, row)) for row in table)])
    assert read_table(saved(text, encoding)).tolist() == table


@pytest.mark.parametrize(
    "text",
    [
        "1,5;-2\n3;4,25\n",
        "1,5\t-2\n3\t4,25\n",
        'Report\n"a","b"\n"1.5","-2"\n3,4.25,\n,,\n',
        "sep=;\n1.5;\u22122\n3\u00a0;4.25",
    ],
)
def test_tables_from_spreadsheets(saved, text):
    assert read_table(saved(text)).tolist() == [[1.5, -2], [3, 4.25]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing\n", "is empty"),
        ("1 2\n\n3\n", "line 3: has 1 values, but line 1 has 2"),
        ("1,,3\n", "line 1: has an empty cell"),
        ("1\n0,5\n", "line 2: '0,5' may be one number or two"),
        ("1,234;5\n", "line 1: .* ambiguous"),
        ("1 234;5\n", "line 1: mixes"),
        ("1\n#N/A\n2\n", "line 2: '#N/A'"),
        ('1\n""\n2\n', "line 2"),
        ("NA\n1\n", "line 1: 'NA'"),
        ("\uff13\n1\n", "line 1"),
        ("1\n1_0\n", "line 2: '1_0'"),
        ("1\n2-3\n", "line 2: '2-3'"),
        ("nan\n1\n", "line 1: .* not finite"),
    ],
)
def test_table_refusals(saved, text, cause):
    with pytest.raises(DpfmError, match=cause):
        read_table(saved(text))


@quick
@given(
    st.lists(st.integers(-1, 10**6), min_size=1),
    st.integers(0, 1),
    st.sampled_from(["%d", "%.18e"]),
    endings,
    encodings,
)
def test_any_map_reads_back(saved, indices, base, style, ending, encoding):
    text = ending.join(style % (i if i < 0 else i + base) for i in indices)
    found = read_indices(saved(text, encoding), base=base, rows=len(indices), limit=10**6 + 1)
    np.testing.assert_array_equal(found, np.array(indices, np.int64), strict=True)


def test_maps_are_written_one_a_line(tmp_path):
    write_indices(tmp_path / "a.map", np.array([2, -1, 0]))
    assert (tmp_path / "a.map").read_bytes() == b"2\n-1\n0\n"
    with pytest.raises(DpfmError, match="integers"):
        write_indices(tmp_path / "a.map", np.array([0.5]))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1\n3\n", {"base": 0, "limit": 3}, "line 2: 3 is out of range .* looks 1-based"),
        ("2\n0\n", {"base": 1, "limit": 3}, "line 2: 0 is out of range .* looks 0-based"),
        ("0\n3\n", {"base": 0, "limit": 3}, r"out of range \(0 to 2\)$"),
        ("0\n-2\n", {"base": 0}, "line 2: -2 is out of range"),
        ("0\n1e30\n", {"base": 0}, "out of range"),
        ("0\n1.204\n", {"base": 0}, "line 2: 1.204 is not an integer"),
        ("0\n-1\n", {"base": 0, "allow_missing": False}, "line 2: -1 means no match"),
        ("0\n1\n", {"base": 0, "rows": 3}, "has 2 entries, but 3"),
        ("0 1\n1 2\n", {"base": 0}, "one index a line"),
    ],
)
def test_map_refusals(saved, text, options, cause):
    with pytest.raises(DpfmError, match=cause):
        read_indices(saved(text), **options)


def test_pair_paths_come_from_here_then_from_the_list(tmp_path, monkeypatch):
    for name in ("both.off", "lists/both.off", "lists/sub/scan é.ply"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    listing = Path("lists/pairs.tsv")
    text = 'Source\tTarget\n# note\n"sub\\scan e\u0301.ply"\tboth.off\t\n\ngone.off\t both.off'
    listing.write_text(text, "utf-16")
    (source, target), missing = read_pair_list(listing)
    assert source.samefile("lists/sub/scan é.ply")
    assert (target, *missing) == (Path("both.off"), Path("gone.off"), Path("both.off"))


names = st.text("ab é#,;'字", max_size=6).map(lambda middle: f"x{middle}.off")


@quick
@given(st.lists(st.tuples(names, names), min_size=1), endings, encodings)
def test_any_pair_list_reads_back(saved, pairs, ending, encoding):
    found = read_pair_list(saved(ending.join(map("\t".join, pairs)), encoding))
    assert [(str(source), str(target)) for source, target in found] == pairs


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "no pairs"),
        ("a\tb\nc d\n", "line 2: .* tab"),
        ("a.off,b.off\nsource,target", "above"),
    ],
)
def test_pair_list_refusals(saved, text, cause):
    with pytest.raises(DpfmError, match=cause):
        read_pair_list(saved(text))


def test_yaml_values_mean_what_they_look_like(saved):
    text = "a: &a {lr: 1e-3, seed: 010}\nb:\n\u00a0\u00a0<<: *a\n"
    text += "\u00a0\u00a0seed:\u00a01_000\nc: [1:30, 2024-01-02]"
    assert read_yaml(saved(text)) == {
        "a": {"lr": 0.001, "seed": 10},
        "b": {"lr": 0.001, "seed": 1000},
        "c": ["1:30", "2024-01-02"],
    }
    assert yaml.safe_load("1e-3") == "1e-3"  # PyYAML's own loader is left as it was


values = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | names


@quick
@given(st.dictionaries(names, values | st.lists(values, max_size=3), max_size=4), encodings)
def test_any_settings_read_back(saved, content, encoding):
    assert read_yaml(saved(yaml.safe_dump(content, allow_unicode=True), encoding)) == content


DOUBLING = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("lr:0.1", "space after the colon"),
        ("a:\n  b: 1\n  b: 2\n", "line 3: duplicate key 'b', first set on line 2"),
        ("a:\n\tb: 1\n", "line 2: .* tab"),
        ("a: 1\nb: \x07\n", "line 2: .* control character"),
        ("a: !!python/name:math.pi ''", "line 1: could not determine a constructor"),
        ("a: !!int x", "invalid value"),
        ("a: &a [*a]", "limit"),
        pytest.param(DOUBLING, "limit", id="doubling"),
        pytest.param("- " * 2000, "too deeply", id="deep"),
    ],
)
def test_yaml_refusals(saved, text, cause):
    with pytest.raises(DpfmError, match=cause):
        read_yaml(saved(text))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "read", [read_table, read_pair_list, read_yaml, lambda path: read_indices(path, base=1)]
)
@quick
@given(
    text=st.text('012 \t\n,;.-e#"a:[&*!~é\x1c', max_size=20),
    encoding=encodings,
    cut=st.integers(0, 3),
)
def test_any_text_gives_a_result_or_one_line(saved, read, text, encoding, cut):
    path = saved(text, encoding)
    path.write_bytes(path.read_bytes()[: -cut or None])
    try:
        assert read(path) is not None
    except DpfmError as error:
        assert str(error).startswith(str(path)) and str(error).isprintable()


@pytest.mark.parametrize(
    "text",
    [
        'source,target\n"a, 1.ply",b.ply\n',
        "sep=;\nMy pairs;\nSource file;Target file\n;\na, 1.ply;b.ply;\n",
        'id,source,note,target\n7,"a, 1.ply",,b.ply\n',
        'scan, template\n"a, 1.ply", b.ply\n',
        "a, 1.ply;b.ply",
        "target\tsource\nb.ply\ta, 1.ply",
    ],
)
def test_pair_lists_from_spreadsheets(saved, text):
    assert read_pair_list(saved(text)) == [(Path("a, 1.ply"), Path("b.ply"))]
