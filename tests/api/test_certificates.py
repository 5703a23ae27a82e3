"""Certificates that run out, and authorities that are not roots."""

import asyncio
import math
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from kvstore import AsyncClient, Client
from kvstore_api import certificates, credentials

DAY_S = 86400


def write(directory, issued, trusted):
    paths = {name: directory / f"{name}.pem" for name in ("tls_cert", "tls_key", "tls_ca")}
    issued.cert_chain_pems[0].write_to_path(paths["tls_cert"])
    issued.private_key_pem.write_to_path(paths["tls_key"])
    trusted.cert_pem.write_to_path(paths["tls_ca"])
    return paths


def pem(*blobs):
    return b"# A comment\n".join(blob.bytes() for blob in blobs).decode()


@pytest.fixture
def expiring(monkeypatch):
    """`expiring(when, make)` is an authority that `make` makes, with that last day."""

    def made(when, make=trustme.CA):
        builder = trustme._cert_builder_common
        with monkeypatch.context() as patch:
            patch.setattr(trustme, "_cert_builder_common", lambda *given: builder(*given, not_after=when))
            return make()

    return made


def test_the_authority_that_counts_is_the_first_to_expire_above_the_node(expiring):
    days = {year: datetime(year, 2, 3, 4, 5, 6, tzinfo=UTC) for year in (2001, 2040, 2049, 2050, 2060)}
    stranger, root = expiring(days[2001]), expiring(days[2049])
    for middle_year, first_year in ((2040, 2040), (2060, 2049)):
        middle = expiring(days[middle_year], root.create_child_ca)
        chain = pem(*middle.issue_cert("node", not_after=days[2050]).cert_chain_pems)
        found = certificates.expiries(chain, pem(stranger.cert_pem, root.cert_pem))
        assert found == (days[2050].timestamp(), days[first_year].timestamp())
    assert certificates.expiries(pem(*root.issue_cert("node").cert_chain_pems), "").authority == math.inf


async def test_a_node_warns_and_shows_the_time_left_until_it_is_renewed(
    ring, connect, tmp_path, expiring, caplog, until, monkeypatch, authority
):
    async def days_left():
        lines = (await (await http.get("/metrics", ssl=False)).text()).splitlines()
        samples = dict(line.rsplit(" ", 1) for line in lines if line.startswith("kvstore_"))
        return [
            float(samples[f"kvstore_{name}_seconds_left"]) // DAY_S for name in ("certificate", "authority")
        ]

    monkeypatch.setattr(credentials, "_REMIND_EVERY_S", 0.01)
    now = datetime.now(UTC)
    old = expiring(now + timedelta(days=20.5))
    issued = old.issue_cert("127.0.0.1", not_after=now + timedelta(days=10.5))
    http = await connect(server := await ring.add(**write(tmp_path, issued, old)))
    assert await days_left() == [10, 20]
    for subject in ("this node's certificate", "the authority of this node's certificate"):
        await until(lambda s=subject: sum(line.startswith(f"{s} expires on") for line in caplog.messages) > 1)

    write(tmp_path, authority.issue_cert("127.0.0.1"), authority)
    caplog.clear()
    server.reload()
    assert min(await days_left()) > 30 and "expires" not in caplog.text


async def test_status_says_what_expires_soon_until_it_is_renewed(ring, tmp_path, expiring, authority):
    async def notes():
        return [note.partition(". ")[0] for note in (await ring.settled())["notes"] if "certificate" in note]

    now = datetime.now(UTC)
    old = expiring(now + timedelta(days=20))
    issued = old.issue_cert("127.0.0.1", not_after=now + timedelta(days=2))
    server = await ring.add(**write(tmp_path, issued, old))
    assert await notes() == [
        f"The certificate of {server.address} expires in 2 days",
        f"The certificate's authority of {server.address} expires in 20 days",
    ]
    write(tmp_path, authority.issue_cert("127.0.0.1"), authority)
    server.reload()
    assert await notes() == []


async def test_an_intermediate_authority_is_enough_for_peers_and_both_clients(ring, tmp_path):
    middle = trustme.CA().create_child_ca()
    files = write(tmp_path, middle.issue_cert("127.0.0.1"), middle)
    await ring.start(2, **files)
    async with AsyncClient(ring.urls, ca_file=files["tls_ca"]) as db:
        await db.put("a", "1")
    with Client(ring.urls, ca_file=files["tls_ca"]) as db:
        assert (await asyncio.to_thread(db.get, "a")).value == b"1"
