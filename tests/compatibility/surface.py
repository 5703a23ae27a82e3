"""Describes what users of the imported kvstore can rely on, and finds what of that has been lost.

A surface names things, such as a method or a route, and lists facts about each. A fact may never go away. A
fact that starts with "needs" is a demand on the user, so the reverse holds: it may go, and may never come.
"""

import asyncio
import inspect
import json
import re
import tempfile
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import click

import kvstore
from kvstore_api.cli import main
from kvstore_api.config import OPTIONS, Config
from kvstore_api.http.openapi import document
from kvstore_api.http.router import ROUTES
from kvstore_api.server import Server

Things = Iterator[tuple[str, list[str]]]

_PROTOCOLS = re.compile("__(init|a?(enter|exit|iter|next)|await)__")


def losses(released: dict[str, list[str]], today: dict[str, list[str]]) -> list[str]:
    found = []
    for thing, facts in released.items():
        if thing not in today:
            found.append(f"{thing} is gone")
            continue
        now = today[thing]
        found += [f"{thing} lost: {fact}" for fact in facts if fact not in now and not _is_demand(fact)]
        found += [f"{thing} now {fact}" for fact in now if fact not in facts and _is_demand(fact)]
    return found


def _is_demand(fact: str) -> bool:
    return fact.startswith("needs ")


def of_class(name: str, kind: type) -> Things:
    """Its bases and attributes, and then each method."""
    exported = [getattr(kvstore, each) for each in kvstore.__all__]
    bases = [base for base in kind.__mro__[1:-1] if base in exported or base.__module__ == "builtins"]
    facts = [f"is a {base.__name__}" for base in bases]
    facts += [f"code {kind.code}"] if issubclass(kind, kvstore.Error) else []
    methods = {}
    for member, value in inspect.getmembers(kind):
        if inspect.isfunction(value) and (_PROTOCOLS.fullmatch(member) or not member.startswith("_")):
            methods[f"python {name}.{member}"] = _of_function(value)
        elif not member.startswith("_") and not hasattr(Exception, member):
            facts.append(f"attribute {member}")
    if name.endswith("Watch"):  # Only a client makes one.
        methods.pop(f"python {name}.__init__", None)
    yield f"python {name}", facts
    yield from methods.items()


def _of_function(function) -> list[str]:
    facts = ["is awaited" if inspect.iscoroutinefunction(function) else "is called"]
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        name = argument.name
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            facts.append(f"any {argument.kind.description}")
        elif name != "self":
            facts += [f"{name} at {position}"] * (argument.kind != argument.KEYWORD_ONLY)
            facts += [f"{name} by name"] * (argument.kind != argument.POSITIONAL_ONLY)
            facts += [f"needs {name}"] * (argument.default is argument.empty)
    return facts


def _python() -> Things:
    for name in kvstore.__all__:
        value = getattr(kvstore, name)
        if inspect.isclass(value):
            yield from of_class(name, value)
        else:
            yield f"python {name}", _of_function(value) if inspect.isfunction(value) else []


def of_command(name: str, command: click.Command) -> Things:
    facts = []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        if each in arguments:  # Its name is never typed.
            label = f"argument {arguments.index(each) + 1}"
            facts.append(label)
        else:
            label = max(each.opts, key=len)
            facts += [flag if each.is_flag else f"{flag} VALUE" for flag in each.opts + each.secondary_opts]
        facts += [f"{label} repeats"] * (each.multiple or each.nargs == -1)
        facts += [f"{label} from ${each.envvar}"] * bool(each.envvar)
        facts += [f"{label} may be {choice}" for choice in getattr(each.type, "choices", ())]
        facts += [f"needs {label}"] * each.required
    yield f"command {name}", facts
    if isinstance(command, click.Group):
        context = click.Context(command)
        for child in command.list_commands(context):
            yield from of_command(f"{name} {child}", command.get_command(context, child))


def _routes() -> Things:
    """What the router takes, whatever the OpenAPI document says."""
    for path, methods in ROUTES.items():
        for method, route in methods.items():
            facts = [f"?{name}" for name in route.parameters] + ["HEAD too"] * route.head
            roles = [role for role in type(route.role) if role <= route.role] if route.role else []
            yield f"route {method} {path}", facts + [f"needs role {role.name.lower()}" for role in roles]


def of_openapi(openapi: dict) -> Things:
    schemas = openapi["components"]["schemas"]
    bodies = []
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            facts = []
            for parameter in operation["parameters"]:
                label = f"{parameter['in']} {parameter['name']}"
                facts += [label, *[f"needs {label}"] * parameter["required"]]
                facts += [f"{label} may be {value}" for value in parameter["schema"].get("enum", ())]
            for status, answer in operation["responses"].items():
                if status < "400":
                    facts += [
                        f"answers {status}",
                        *(f"{status} as {as_}" for as_ in answer.get("content", ())),
                    ]
                    facts += [f"{status} with {header}" for header in answer.get("headers", ())]
            bodies.append(operation.get("requestBody"))
            yield f"openapi {method.upper()} {path}", facts
    requests = _referred_to(bodies, schemas)
    for name, schema in schemas.items():
        yield f"schema {name}", list(dict.fromkeys(_of_schema("", schema, name in requests)))


def _referred_to(part, schemas: dict) -> set[str]:
    names: set[str] = set()
    while new := set(re.findall(r"#/components/schemas/(\w+)", json.dumps(part))) - names:
        names |= new
        part = [schemas[name] for name in new]
    return names


def _of_schema(path: str, schema: dict, is_request: bool) -> Iterator[str]:
    if kind := schema.get("type") or schema.get("$ref", "").rpartition("/")[2]:
        yield f"{path or '.'}: {kind}"
    for value in [schema["const"]] if "const" in schema else schema.get("enum", ()):
        yield f"{path} may be {value}"
    for name in schema.get("required", ()):
        yield f"needs {path}.{name}" if is_request else f"always {path}.{name}"
    for name, field in schema.get("properties", {}).items():
        yield from _of_schema(f"{path}.{name}", field, is_request)
    if "items" in schema:
        yield from _of_schema(f"{path}[]", schema["items"], is_request)
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _of_schema(path, choice, is_request)


async def _metrics() -> list[str]:
    """Those that a node shows after one put. Counters of rarer events appear only with the event."""

    def put_and_scrape(url: str) -> str:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(f"{url}/v1/kv/a", b"1", method="PUT")).close()
        with opener.open(f"{url}/metrics") as answer:
            return answer.read().decode()

    with tempfile.TemporaryDirectory() as directory:
        async with Server(Config(listen="127.0.0.1:0", data_dir=Path(directory))) as server:
            text = await asyncio.to_thread(put_and_scrape, server.url)
    # The put makes a lookup only if it comes before the first election has ended.
    return sorted(re.findall(r"^# TYPE (kvstore_(?!lookup).*)", text, re.MULTILINE))


async def describe() -> dict[str, list[str]]:
    return {
        **dict(_python()),
        **dict(of_command("kvstore", main)),
        "config keys": list(OPTIONS),
        **dict(_routes()),
        **dict(of_openapi(document())),
        "metrics": await _metrics(),
    }


if __name__ == "__main__":
    print(json.dumps(asyncio.run(describe())))
