"""Behind nginx: with the shipped configuration, and with the defaults that do harm."""

import http.client
import re
import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trustme

from kvstore import BadRequest, OutcomeUnknown, StorageFull
from loadtests.harness.cluster import wait_for
from tests.client.proxy import Proxy, hang_up, lose_answer, refuse

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
pytestmark = pytest.mark.skipif(not NGINX, reason="needs nginx")

SHIPPED = (Path(__file__).parents[2] / "config/nginx.conf").read_text()
NAIVE = """
upstream kvstore { server 10.0.0.1:7400; server 10.0.0.2:7400; }
server { listen 7443; location / { proxy_pass http://kvstore/; proxy_set_header Host localhost; } }
"""
FULL = refuse(507, "storage_full")


def without_tls(site):
    return re.sub(r".*\b(proxy_)?ssl_.*", "", site).replace(" ssl;", ";").replace("https://", "http://")


@pytest.fixture
def nginx(tmp_path, make_cluster):
    """`nginx(site, *upstreams)` is the address of a running nginx."""

    def start(site, *upstreams):
        address, left = make_cluster().free_address(), list(upstreams)
        site = re.sub(
            r"server 10\.0\.0\.\d:7400(.*?;)", lambda m: f"server {left.pop(0)}{m[1]}" if left else "", site
        )
        site = site.replace("listen 7443", f"listen {address}").replace("/etc/nginx/kvstore", str(tmp_path))
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        paths = "".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)
        main = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        main += f" error_log {tmp_path}/error.log;"
        (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log off; {paths}\n{site} }}")
        command = [NGINX, "-e", tmp_path / "error.log", "-p", tmp_path, "-c", "nginx.conf"]
        process = running.enter_context(subprocess.Popen(command))
        running.callback(process.kill)

        def listening():
            assert process.poll() is None, (tmp_path / "error.log").read_text()
            with socket.create_connection(("127.0.0.1", address.partition(":")[2])):
                return True

        wait_for(listening, "nginx to listen")
        return address

    with ExitStack() as running:
        yield start


@pytest.fixture
def failing_pair(shared_cluster):
    """Two upstreams. Whichever is asked first applies the write and dies; after that, both are full."""
    node = shared_cluster.nodes[0].address
    with closing(Proxy(node)) as first, closing(Proxy(node)) as second:
        first.script += [lose_answer]
        first.otherwise = second.otherwise = FULL
        second.script = first.script
        yield [each.url.removeprefix("http://") for each in (first, second)]


def status_of(address, method, target):
    """As a client without the SDK sees it."""
    with closing(http.client.HTTPConnection(address, timeout=30)) as connection:
        connection.request(method, target)
        return connection.getresponse().status


def test_the_shipped_file_passes_everything_on_unchanged(nginx, make_cluster, make_either, tmp_path):
    authority, trusted, node = trustme.CA(), tmp_path / "ca.pem", tmp_path / "node.pem"
    authority.cert_pem.write_to_path(trusted)
    issued = authority.issue_cert("127.0.0.1", "kvstore")
    for name in ("node.pem", "proxy.pem", "proxy.key"):
        issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / name)
    flags = f"--tls-cert={node}", f"--tls-key={node}", f"--tls-ca={trusted}"
    cluster = make_cluster(*flags, tls=ssl.create_default_context(cafile=trusted)).start(1)
    db = make_either("blocking", nginx(SHIPPED, cluster.nodes[0].address), ca_file=trusted, discover=False)

    keys = [b"admin", b"tmp/../admin", b"a//b", b"a%2Fb", b"a+b c?d#", b"\xff" * 1024]
    with db.watch() as watch:
        for key in keys:
            db.put(key, key)
            assert next(watch).key == key
    assert db.delete("tmp/../admin") and list(db.keys()) == sorted(set(keys) - {b"tmp/../admin"})
    assert db.count(b"\xff" * 1023, b"\xff" * 1025, prefix=b"\xff" * 1023) == 1
    version = db.put("large", bytes(4 << 20))
    assert (db.get("large").version, db.get("large").value) == (version, bytes(4 << 20))


@pytest.mark.slow
@pytest.mark.parametrize(("with_root", "status"), [(False, 502), (True, 200)])
def test_nginx_needs_the_root_above_an_intermediate(nginx, make_cluster, tmp_path, with_root, status):
    root, node, signer = trustme.CA(), tmp_path / "node.pem", tmp_path / "signer.pem"
    intermediate = root.create_child_ca()
    intermediate.cert_pem.write_to_path(signer)
    issued = intermediate.issue_cert("127.0.0.1", "kvstore")
    issued.private_key_and_cert_chain_pem.write_to_path(node)
    (tmp_path / "ca.pem").write_bytes(signer.read_bytes() + root.cert_pem.bytes() * with_root)
    root.configure_trust(trust := ssl.create_default_context())
    flags = f"--tls-cert={node}", f"--tls-key={node}", f"--tls-ca={signer}"
    cluster = make_cluster(*flags, tls=trust).start(1)
    site = re.sub(r".*\bssl_certificate.*", "", SHIPPED).replace(" ssl;", ";")
    assert status_of(nginx(site, cluster.nodes[0].address), "GET", "/healthz") == status


@pytest.mark.parametrize(
    ("site", "logged"), [(NAIVE, True), (without_tls(SHIPPED), False)], ids=["naive", "ours"]
)
def test_by_default_nginx_logs_the_key_of_a_request_that_fails(nginx, proxy, tmp_path, site, logged):
    proxy.otherwise = hang_up
    assert status_of(nginx(site, proxy.url.removeprefix("http://")), "GET", "/v1/kv/hush") == 502
    assert ("hush" in (tmp_path / "error.log").read_text()) == logged


def test_with_a_slash_nginx_deletes_another_key_unless_the_sdk_asks(nginx, make_client, db, proxy, p):
    address = nginx(NAIVE, proxy.target)
    db.put(p + b"admin", "1")
    with pytest.raises(BadRequest, match="a proxy has changed it"):
        make_client(address, discover=False).delete(p + b"tmp/../admin")
    assert db.get(p + b"admin")
    assert status_of(address, "DELETE", f"/v1/kv/{p.decode()}tmp/../admin") == 200
    assert not db.get(p + b"admin")


def test_the_shipped_file_has_a_node_notice_a_slash_that_is_added_to_it(nginx, shared_cluster, p):
    site = without_tls(SHIPPED).replace("http://kvstore;", "http://kvstore/;")
    address = nginx(site, shared_cluster.nodes[0].address)
    assert status_of(address, "DELETE", f"/v1/kv/{p.decode()}tmp/../admin") == 400


@pytest.mark.parametrize(
    ("site", "status"), [(NAIVE, 507), (without_tls(SHIPPED), 502)], ids=["naive", "ours"]
)
def test_by_default_nginx_reports_a_write_that_applied_as_refused(nginx, failing_pair, db, p, site, status):
    assert status_of(nginx(site, *failing_pair), "PUT", f"/v1/kv/{p.decode()}a") == status
    assert db.get(p + b"a")


def test_the_sdk_doubts_a_refusal_from_a_proxy_that_may_repeat(nginx, failing_pair, make_client, db, p):
    with pytest.raises(OutcomeUnknown, match="through a proxy"):
        make_client(nginx(NAIVE, *failing_pair), discover=False).put(p, "1")
    assert db.get(p)


def test_the_sdk_believes_a_refusal_through_the_shipped_file(nginx, proxy, make_client, p):
    proxy.otherwise = FULL
    address = nginx(without_tls(SHIPPED), proxy.url.removeprefix("http://"))
    with pytest.raises(StorageFull):
        make_client(address, discover=False).put(p, "1")
