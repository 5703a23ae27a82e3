"""What `import` reads from a file, with no cluster."""

import gzip
import io
import json
import time
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kvstore import Item
from kvstore_api.transfer import json_scanner, text
from kvstore_api.transfer.exports import write_export
from kvstore_api.transfer.formats import Source
from kvstore_api.transfer.output import whole_file
from kvstore_api.transfer.records import Options
from kvstore_api.transfer.repeats import Repeats
from kvstore_api.transfer.text import Malformed


def read(data, name="<stdin>", **options):
    source = Source(io.BytesIO(data.encode() if isinstance(data, str) else data), name, Options(**options))
    return list(source), source.notes.lines()


def pairs(data, name="<stdin>", **options):
    return [(key.decode(), value.decode()) for _, key, value, _ in read(data, name, **options)[0]]


def exported(items):
    file = io.BytesIO()
    write_export(file.write, {}, items, snapshot=True)
    return file.getvalue()


PAIRS = [("zürich", "007"), ("big", "12345678901234567890"), ("empty", "")]
CSV = "key,value\nzürich,007\nbig,12345678901234567890\nempty,\n"
CLEAN = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "lines": '{"key":"zürich","value":"007"}\n{"value":12345678901234567890,"key":"big"}\n'
    '{"Key":"empty","Value":""}\n',
    "array": json.dumps([{"key": key, "value": value} for key, value in PAIRS], indent=2),
    "export": exported(Item(key.encode(), value.encode(), 1) for key, value in PAIRS).decode(),
    "consul": '[\n\t{"key": "zürich", "flags": 0, "value": "MDA3"},\n'
    '\t{"key": "big", "flags": 0, "value": "MTIzNDU2Nzg5MDEyMzQ1Njc4OTA="},\n'
    '\t{"key": "empty", "flags": 0, "value": null}\n]\n',
    "etcd": '{"header":{"cluster_id":14841639068965178418},"kvs":[{"key":"esO8cmljaA==","value":"MDA3"},'
    '{"key":"Ymln","value":"MTIzNDU2Nzg5MDEyMzQ1Njc4OTA="},{"key":"ZW1wdHk=","version":1}],"count":3}\n',
}
SAVED = [
    str.encode,
    *(
        lambda s, name=name: s.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    ),
    lambda s: s.replace("\n", "\r\n").encode(),
    lambda s: s.replace("\n", "\r").encode(),
    lambda s: ("\n" + s.replace("\n", "\n\n")).encode(),
    lambda s: s.rstrip("\n").encode(),
    lambda s: gzip.compress(s.encode("utf-16")),
]


@pytest.mark.parametrize("kind", CLEAN)
def test_every_format_reads_the_same_however_it_was_saved(kind):
    for save in SAVED:
        assert pairs(save(CLEAN[kind])) == PAIRS
    assert pairs(CLEAN[kind].encode("cp1252"), encoding="cp1252") == PAIRS


def test_a_list_of_keys():
    for save in SAVED:
        assert pairs(save("zürich\nkey\n007\na, b\n")) == [
            ("zürich", ""),
            ("key", ""),
            ("007", ""),
            ("a, b", ""),
        ]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (CSV.replace(",", ";"), {}),
        ("sep=;\n" + CSV.replace(",", ";"), {}),
        (CSV.replace("key,value", '" KEY ",Value'), {}),
        (CSV.replace(",", ", "), {}),
        (CSV.replace("\n", ",,\n") + ",,,\n", {}),
        ("Cities,\n,\n# made today, by hand\n" + CSV, {}),
        ("made,today\n" + CSV, {"skip_lines": 1}),
        (CSV + "\ufeffkey,value\n", {}),
        (CSV.removeprefix("key,value\n"), {"header": "key,value"}),
        (CSV.replace(",", ":"), {"separator": ":"}),
        (CSV.replace("\n", ",x\n").replace("key,value", "Name,Size"), {"key": "name", "value": "size"}),
    ],
)
def test_tables_as_people_lay_them_out(table, options):
    assert pairs(table, **options) == PAIRS


def test_cells_are_kept_exactly():
    assert pairs('key,value\na," x,""y""\r\nz"\nb, 1.50 \n') == [("a", ' x,"y"\r\nz'), ("b", " 1.50 ")]
    assert pairs('key\tvalue\na\t"x" y\n', quotes=False) == [("a", '"x" y')]
    assert pairs("id;Name;zip\n007;Zoë;01234\n", key="ID") == [("007", '{"Name":"Zoë","zip":"01234"}')]


@pytest.mark.parametrize("chunk", [1, 7, 1 << 16])
def test_json_is_kept_as_written(chunk, monkeypatch):
    monkeypatch.setattr(json_scanner, "CHUNK_CHARS", chunk)
    values = ["1.50", "1e2", "-0", "null", "true", '{"a": [1.0,  99999999999999999999]}']
    lines = "".join(f'{{"key": {n}.0, "value": {value}}}\n' for n, value in enumerate(values))
    assert pairs(lines) == [(f"{n}.0", value) for n, value in enumerate(values)]
    for line_end in ("\n", "\r\n"):
        assert [line for line, *_ in read(lines.replace("\n", line_end))[0]] == [1, 2, 3, 4, 5, 6]
    assert pairs('{"n": 1.50, "id": 7, "s": "\\u00e9", "a": [ ]}', key="id") == [
        ("7", '{"n":1.50,"s":"é","a":[ ]}')
    ]
    assert pairs(CLEAN["etcd"].replace('"count":3', '"count":300')) == PAIRS


def test_deadlines():
    before = time.time()
    records, _ = read("key,value,ttl,expires_at\na,,60,\nb,,,4000000000.5\nc,,,\n")
    assert before + 60 <= records[0][3] <= time.time() + 60
    assert [record[3] for record in records[1:]] == [4000000000.5, None]


@pytest.mark.parametrize(
    ("data", "note"),
    [
        ("Cities\n" + CSV, "line 1: left out as a title"),
        (CSV + "key,value\n", "line 5: left out, since it repeats the header"),
        ("key,value,remark\na,1,x\n", "line 1: 'remark' is left out"),
        ("a \nb\nc \n", "line 1 and 1 more: the key begins or ends with white space"),
        ("zu\u0308rich\n", "line 1: the key's letters are not composed"),
        (
            CLEAN["consul"].replace('0, "value": null', '42, "value": null'),
            "line 4: the entry has Consul flags",
        ),
        (CLEAN["etcd"].replace('"version"', '"lease"'), "line 1: the key has an etcd lease"),
        (CLEAN["etcd"].replace('"count":3', '"more":true'), "line 1: etcd had more keys"),
    ],
)
def test_what_is_left_out_or_odd_is_reported(data, note):
    [found] = read(data)[1]
    assert found.startswith(note)


GOOD = '{"key": "a", "value": "1"}\n'


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "line 1: .*empty"),
        (b"PK\x03\x04", "line 1: .*spreadsheet"),
        (CSV.encode("cp1252"), "line 2: .*UTF-8.*--encoding"),
        ((GOOD * 5000).encode() + b'{"key": "\xe9"}', "line 5001: .*--encoding"),
        (gzip.compress(CSV.encode())[:-6], "gzip data is cut off"),
        ("a,1\nb,2\n", "line 1: .*--header.*--format keys"),
        ("a,1\n" + CSV, "line 1: .*--skip-lines 1"),
        ("key,size\na,1\n", "line 1: .*no 'value'.*--value"),
        ("key,value,value\n", "line 1: there is both"),
        ('key,value\na,"1\n2"\nb,1,5\n', "line 4: .*quotes"),
        (CSV + "cut", "line 5: .*1 of 2 cells"),
        (CSV + 'a,"open\nb,2\n', "line 5: .*--no-quotes"),
        (CSV + ",1\n", "line 5: the key is empty"),
        (CSV + "k" * 1025 + ",1\n", "line 5: .*1,025 bytes"),
        ("key,value,expires_at\na,1,1767225600000\n", "line 2: .*Unix seconds"),
        ("key,value,expires_at\na,1,0\n", "line 2: .*empty for never"),
        (GOOD + '{"key": "b"\n' + GOOD, "line 2: .*not valid JSON"),
        (GOOD + '{"key": "b", "val', "line 2: .*cut off"),
        (GOOD + '{"key": "b", "value": 007}', "line 2: .*not valid JSON"),
        (GOOD + '{"key": null, "value": ""}', "line 2: the key is null"),
        (GOOD + '{"key": "a", "key": "b", "value": ""}', "line 2: there is both"),
        (GOOD + '{"key": "\\ud800", "value": ""}', "line 2: .*surrogate"),
        (GOOD + '{"key": "b", "value_base64": "a b"}', "line 2: .*not base64"),
        (GOOD + '{"key": "b", "value": ' + "[" * 1_000_000, "line 2: .*recursion"),
        (GOOD + "5", "line 2: expected a JSON object"),
        ('{"key": "a", "flags": 0, "value": "MDA3"}', "line 1: .*--format consul"),
        (CLEAN["consul"][:-3], "line 4: .*cut off"),
        (CLEAN["etcd"][:-12], "line 1: .*cut off"),
        (CLEAN["export"].replace('{"key":"zürich","value":"007"}\n', ""), "line 4: .*3 items, but has 2"),
        (CLEAN["export"].replace('"format_version":1', '"format_version":2'), "line 1: .*newer"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_a_malformed_file_is_refused_with_its_line(data, message):
    with pytest.raises(Malformed, match=message):
        read(data)


@pytest.mark.parametrize("data", [GOOD + '{"key": "' + "x" * 300, "key,value\n" + "x" * 300])
def test_a_record_is_bounded(data, monkeypatch):
    for module in (text, json_scanner):
        monkeypatch.setattr(module, "MAX_RECORD_CHARS", 100)
    monkeypatch.setattr(json_scanner, "CHUNK_CHARS", 10)
    with pytest.raises(Malformed, match=r"line 2: .*too long"):
        read(data)


@pytest.mark.parametrize("name", ["backup.csv", "backup.tsv", "backup.txt"])
def test_an_export_is_recognised_under_any_name(name):
    assert pairs(CLEAN["export"], name) == PAIRS


def test_an_export_that_is_cut_anywhere_is_refused():
    data = CLEAN["export"].encode()
    for whole in (data.rstrip(), gzip.compress(data)):
        for length in range(2, len(whole)):
            with pytest.raises(Malformed):
                read(whole[:length])
    assert pairs(data + data) == PAIRS * 2


def test_repeats_are_found_however_far_apart():
    with closing(Repeats()) as repeats:
        for line, n in enumerate([*range(3000), 2999, 7, 7], 1):
            repeats.add(b"%0500d" % n, line)
        assert repeats.find(1) == (2, [(b"%0500d" % 7, 8, 3003)])


some_bytes = st.binary(max_size=20) | st.text(max_size=20).map(str.encode)
deadlines = st.none() | st.integers(10**15, 8_993_721_600 * 10**6).map(
    lambda microseconds: microseconds / 1e6
)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.tuples(some_bytes.filter(bool), some_bytes, deadlines), max_size=5))
def test_an_export_reads_back_exactly(rows):
    records, notes = read(exported(Item(key, value, 1, expires_at) for key, value, expires_at in rows))
    assert ([record[1:] for record in records], notes) == (rows, [])


def test_an_export_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "backup.jsonl.gz"
    with whole_file(path) as file:
        file.write(b"first")
        assert not path.exists()
    with pytest.raises(KeyboardInterrupt), whole_file(path) as file:
        file.write(b"second")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert gzip.decompress(path.read_bytes()) == b"first"
