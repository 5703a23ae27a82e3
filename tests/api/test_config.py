import hashlib
from pathlib import Path

import pytest

from kvstore.contents.cluster_settings import Grant, KeptToken
from kvstore.keys import Span
from kvstore.operations import Failure
from kvstore_api import addresses
from kvstore_api.config import OPTIONS, Config, load
from kvstore_api.credentials import Credentials
from kvstore_api.textfile import ConfigError
from kvstore_api.tokens import Token, TokenRole, Tokens, secret_in

SHIPPED = Path(__file__).parents[2] / "config" / "kvstore.toml"


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "file.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def test_flags_beat_variables_and_variables_beat_the_file(file):
    path = file('weight = 2\nreplicas = 5\nquota = "1.5GiB"\ninsecure = true\njoin = ["A", "b:1"]')
    variables = {"KVSTORE_WEIGHT": "3", "KVSTORE_REPLICAS": "1", "KVSTORE_QUOTA": "", "KVSTORE_TOKEN": "x"}
    assert load({"weight": "0.5", "request_timeout": "250ms"}, variables, path) == Config(
        weight=0.5, replicas=1, quota=3 << 29, insecure=True, join=("a:7400", "b:1"), request_timeout=0.25
    )


@pytest.mark.parametrize(
    ("text", "prefixes"),
    [("[]", ()), ('[""]', (b"",)), ('["a b/", "%2C%FF", "é"]', (b"a b/", b",\xff", "é".encode()))],
)
def test_mirrored_prefixes(file, text, prefixes):
    assert load({}, {}, file(f"mirror = {text}")).settings("").mirrors == prefixes


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(file, encoding, newline):
    path = file('# Zürich\ndata_dir = "données"\nweight = 2\n'.replace("\n", newline).encode(encoding))
    assert load({}, {}, path) == Config(data_dir=path.parent / "données", weight=2)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('data-dir = "x"', "did you mean data_dir"),
        ("[server]\nweight = 1", "unknown key 'server'"),
        ("weight = 1\nweight = 2", "line 2"),
        ("weight = nan", "weight is 'nan'"),
        ("weight = [1]", "should be a string"),
        ("weight = 0.001", "at least 0.01"),
        ("weight = 0", "needs --join"),
        ('zone = "rack 1"', "letters, digits"),
        ('mirror = "a/,"', "give it alone"),
        ("replicas = 2.5", "whole number"),
        ("replicas = true", "whole number"),
        ('quota = "10 gigs"', "such as 512MiB"),
        ('request_timeout = "0s"', "above zero"),
        ('listen = "http://a:1"', "HOST:PORT"),
        ('listen = "a:70000"', "HOST:PORT"),
        ('advertise = "0.0.0.0:7400"', "other nodes can connect"),
        ('tls_cert = "a.pem"', "both --tls-cert and --tls-key"),
        ('\ndata_dir = "é"'.encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_a_mistake_is_named(file, content, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load({}, {}, file(content))


def test_the_shipped_file_is_valid_with_its_examples_too(file):
    assert load({}, {}, SHIPPED).tokens_file == SHIPPED.parent / "tokens.toml"
    lines = [line.removeprefix("# ") for line in SHIPPED.read_text().splitlines()]
    examples = load({}, {}, file("\n".join(line for line in lines if line.partition(" = ")[0] in OPTIONS)))
    assert (examples.quota, examples.max_watches) == (200 << 30, Config().max_watches)


def test_a_node_on_every_interface_finds_its_own_address():
    assert addresses.own_address("0.0.0.0", 7, ["127.0.0.1:8", "localhost:7"]) == "localhost:7"
    assert addresses.own_address("0.0.0.0", 7, ["127.0.0.1:8"]) == "127.0.0.1:7"
    assert addresses.own_address("::1", 7, ["127.0.0.1:7"]) == "[::1]:7"


def test_a_token_is_known_by_its_secret_or_its_digest(file):
    digest = hashlib.sha256(b"two").hexdigest()
    text = '[[token]]\nname = "a"\nsecret = "one"\nrole = "read"\nprefixes = ["x/"]\n'
    text += f'[[token]]\nname = "b"\nsha256 = "{digest}"\nrole = "admin"\n'
    tokens = Tokens(file(text.replace("\n", "\r\n").encode("utf-16")))
    one, two = (
        tokens.find(hashlib.sha256(secret_in(each).encode()).digest())
        for each in ("Bearer one", "bearer  two")
    )
    assert (one.name, one.role, one.prefixes) == ("a", TokenRole.READ, (b"x/",))
    assert (two.name, two.role, two.prefixes) == ("b", TokenRole.ADMIN, None)
    assert tokens.find(hashlib.sha256(digest.encode()).digest()) is None
    for wrong in ("", "Basic one"):
        with pytest.raises(Failure):
            secret_in(wrong)


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ('secret = "hush"\nrole = "read"\nprefix = ["a"]', "did you mean prefixes"),
        ('secret = "hush"\nrole = "read"\nprefixes = "a"', "as a list"),
        ('secret = "hush"\nrole = "read"\nprefixes = []', "as a list"),
        ('secret = "hush"\nrole = "root"', "needs a role"),
        ('secret = "hush hush"\nrole = "read"', "without spaces"),
        ('secret = ""\nrole = "read"', "not empty"),
        ("secret = hush", "not valid TOML"),
        ('sha256 = "hush"\nrole = "read"', "64 hexadecimal"),
        (f'sha256 = "{hashlib.sha256().hexdigest()}"\nrole = "read"', "empty secret"),
        ('role = "read"', "either secret or sha256"),
        ('secret = "hush"\nrole = "read"\n[[token]]\nname = "b"\nsecret = "hush"\nrole = "admin"', "same"),
    ],
)
def test_a_mistake_in_a_token_is_named_without_the_secret(file, entry, complaint):
    with pytest.raises(ConfigError, match=complaint) as raised:
        Tokens(file(f'[[token]]\nname = "a"\n{entry}'))
    assert "hush" not in str(raised.value)


@pytest.mark.parametrize(
    ("span", "allowed"),
    [
        (Span.of_prefix(b"a/x"), True),
        (Span(b"a/", b"a0"), True),
        (Span(b"m5", b"n5"), True),
        (Span.of_prefix(b"a"), False),
        (Span(b"a/", b"a0\0"), False),
        (Span(b"a/", b"m5"), False),
        (Span(b"n"), False),
        (Span(), False),
    ],
)
def test_prefixes_must_cover_all_of_a_span(span, allowed):
    token = Token.of(KeptToken("t", b"", tuple(Grant(each, TokenRole.READ) for each in (b"n", b"a/", b"m"))))
    if allowed:
        token.check_span(span)
    else:
        with pytest.raises(Failure, match="beyond"):
            token.check_span(span)


def test_a_secret_is_the_same_however_it_was_saved_and_is_never_short(file):
    assert Credentials(Config(secret_file=file(("s" * 16 + " \r\n").encode("utf-16")))).secrets == [b"s" * 16]
    for content in ("", "short\n"):
        with pytest.raises(ConfigError, match="at least 16"):
            Credentials(Config(secret_file=file(content)))
