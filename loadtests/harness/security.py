"""TLS and a token for a ring on loopback."""

import secrets
import ssl
from pathlib import Path

import trustme

from loadtests.harness.cluster import Cluster


def use_tls(cluster: Cluster) -> Path:
    """For the nodes that are yet to start. Returns the file of the authority that clients must trust."""
    authority, authority_file = trustme.CA(), cluster.directory / "ca.pem"
    authority.cert_pem.write_to_path(authority_file)
    node_file = cluster.directory / "node.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(node_file)
    cluster.flags += [f"--tls-cert={node_file}", f"--tls-key={node_file}", f"--tls-ca={authority_file}"]
    cluster.tls = ssl.create_default_context(cafile=authority_file)
    return authority_file


def use_a_token(cluster: Cluster) -> None:
    cluster.token, file = secrets.token_hex(), cluster.directory / "tokens.toml"
    file.touch(0o600)
    file.write_text(f'[[token]]\nname = "load"\nrole = "admin"\nsecret = "{cluster.token}"\n')
    cluster.flags.append(f"--tokens-file={file}")
