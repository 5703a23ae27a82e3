"""The files for containers ask only for what the program has."""

import json
import re
import tomllib
from pathlib import Path

import click
import pytest
import yaml

from kvstore_api import config
from kvstore_api.cli import main

ROOT = Path(__file__).parents[2]
IMAGE = (ROOT / "config/Containerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "config/compose.yaml").read_text())["services"]
OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each["spec"]
    for each in yaml.safe_load_all((ROOT / "config/kubernetes.yaml").read_text())
}
TEMPLATE = OBJECTS["StatefulSet", "kvstore"]["template"]
(CONTAINER,) = TEMPLATE["spec"]["containers"]
IMAGE_VARIABLES = dict(re.findall(r"(KVSTORE_\w+)=(\S+)", IMAGE))


def parsed(arguments):
    """Raises if the command does not take them."""
    name, *rest = arguments
    return main.get_command(click.Context(main), name).make_context(name, rest).params


def options_of(arguments):
    assert arguments[0] == "serve"
    given = {name: value for name, value in parsed(arguments).items() if value not in (None, ())}
    flags = {name: ",".join(each) if isinstance(each, tuple) else str(each) for name, each in given.items()}
    return config.load(flags, IMAGE_VARIABLES, None)


def test_the_image_has_all_that_the_package_is_built_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {name for line in re.findall(r"(?m)^COPY (\w.*) /source", IMAGE) for name in line.split()}
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", project["project"]["readme"], *(p.split("/")[0] for p in packages)}
    options = options_of(json.loads(re.findall(r"(?m)^CMD (.*)", IMAGE)[0]))
    assert f"\nVOLUME {options.data_dir}\n" in IMAGE
    assert f"\nUSER {TEMPLATE['spec']['securityContext']['runAsUser']}:" in IMAGE


def test_every_variable_is_one_that_the_program_reads():
    of_clients = {each.envvar for each in main.get_command(click.Context(main), "decommission").params}
    known = of_clients | {f"KVSTORE_{name.upper()}" for name in config.OPTIONS}
    assert {*IMAGE_VARIABLES, *(each["name"] for each in CONTAINER["env"])} - known == {"POD_IP"}


@pytest.mark.parametrize("name", SERVICES["init"]["depends_on"])
def test_a_compose_node_joins_its_alias_and_is_published_on_loopback_only(name):
    service = SERVICES[name]
    options, (alias,) = options_of(service["command"]), service["networks"]["default"]["aliases"]
    port = options.listen.rpartition(":")[2]
    assert options.join == (f"{alias}:{port}",) and service["volumes"] == [f"{name}:{options.data_dir}"]
    assert re.fullmatch(rf"127\.0\.0\.1:\d+:{port}", *service["ports"])
    init = parsed(SERVICES["init"]["command"])
    assert init["if_needed"] and init["endpoint"] == f"http://{alias}:{port}"


def test_a_pod_joins_the_headless_service_and_finds_its_files():
    options, name = options_of(CONTAINER["args"]), OBJECTS["StatefulSet", "kvstore"]["serviceName"]
    assert options.join == (f"{name}:{CONTAINER['ports'][0]['containerPort']}",)
    assert OBJECTS["Service", name]["publishNotReadyAddresses"]
    assert OBJECTS["Service", name]["selector"] == TEMPLATE["metadata"]["labels"]
    mounts = {each["name"]: Path(each["mountPath"]) for each in CONTAINER["volumeMounts"]}
    assert options.data_dir.is_relative_to(mounts["data"])
    in_secret = re.findall(r"--from-file=(\S+)", (ROOT / "docs/containers.md").read_text())[0].split(",")
    files = {options.secret_file, options.tokens_file, options.tls_cert, options.tls_key, options.tls_ca}
    assert files <= {mounts["secrets"] / each for each in in_secret}


async def test_a_node_passes_the_probes(http, until_status):
    for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
        await until_status(http, CONTAINER[kind]["httpGet"]["path"], 200)
