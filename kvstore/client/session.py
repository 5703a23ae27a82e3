"""Retries: one call tries node after node, with jittered pauses, inside one deadline.

A write keeps its idempotency key through all its attempts, so it applies once however many of them arrive.
It is *in doubt* from the first attempt that may have been applied until the slice itself answers one.
Only the cluster that may have applied it can end that doubt, and a proxy may have made an attempt of its own.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NoReturn, cast

import orjson

from kvstore.client.backoff import backoff
from kvstore.client.cluster_map import ClusterMap, cluster_of, log, parse_endpoints
from kvstore.client.errors import (
    BadRequest,
    ConditionFailed,
    Conflict,
    Error,
    OutcomeUnknown,
    Unavailable,
    error_in_json,
    error_of,
)
from kvstore.client.items import Duration, Json, as_seconds
from kvstore.client.sources import REAL, Sources
from kvstore.client.steps import NoAnswer, NotSent, Plan, Reply, Send, Sleep, Spawn, TimedOut

DEFAULT_TIMEOUT_S = 20.0
#: Just over a node's default request timeout, so that its own error arrives. It doubles when it runs out.
FIRST_ATTEMPT_S = 6.0
#: Nodes remember an idempotency key for 300 s. No write is sent again anywhere near that late.
LONGEST_WRITE_S = 240.0
#: A watch's cursor can be longer. It names no key, and twice over it might not fit in a request.
LONGEST_REPEATED_TARGET = 12_000
#: Codes that say "not now" or "not here". Of these, the first four also say "not applied".
REFUSED = ("unavailable", "overloaded", "wrong_cluster", "conflict")
TRANSIENT = (*REFUSED, "outcome_unknown", "internal")

#: Why an attempt failed.
Problem = Error | NotSent | NoAnswer


def is_transient(problem: Problem) -> bool:
    return not isinstance(problem, Error) or problem.code in TRANSIENT


class Session:
    """What the calls of one client share."""

    def __init__(
        self,
        endpoints: str | Sequence[str],
        token: str | None,
        timeout_s: Duration,
        discover: bool,
        tls: bool,
        sources: Sources = REAL,
    ) -> None:
        if not isinstance(token, str | None):
            raise TypeError(f"the token must be a str, not {type(token).__name__}")
        if token and not (token.isascii() and token.isprintable()):
            raise BadRequest("the token has a line break or another character that a header cannot hold")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.timeout_s = as_seconds(timeout_s, "timeout")
        self.sources = sources
        self.cluster_map = ClusterMap(
            parse_endpoints(endpoints, "https" if tls else "http"), discover, sources
        )
        #: For the cluster that it last wrote to, what its next write must follow. `within` shares it.
        self.written_through: dict[str, int] = {}
        #: How long to keep trying while no node has ever been reached.
        self.first_contact_s = math.inf
        #: Until then, each call travels alone. See `together`.
        self.apart_until = -math.inf

    def within(self, seconds: float) -> Session:
        """The same client, for calls that must end sooner than its others."""
        limited = copy.copy(self)
        limited.timeout_s = min(self.timeout_s, seconds)
        return limited

    def read(self, target: str, key: bytes | None = None) -> Plan[Reply]:
        return Attempts(self).until_answered("GET", target, key)

    def read_json(self, target: str, key: bytes | None = None) -> Plan[Json]:
        return json_of((yield from self.read(target, key)))


class _Document(dict[str, Any]):
    """A JSON answer, in which a missing field is the endpoint's fault."""

    def __missing__(self, name: str) -> NoReturn:
        raise Error(f"the answer has no {name!r}: is the endpoint a kvstore node?")


def json_of(reply: Reply) -> Json:
    try:
        if isinstance(document := orjson.loads(reply.body), dict):
            return _Document(document)
    except ValueError:
        pass
    raise Error("the answer is not a JSON object: is the endpoint a kvstore node?")


def error_in(reply: Reply) -> Error:
    try:
        version = reply.headers.get("kvstore-version", "")
        return error_in_json(json_of(reply) | {"version": int(version) if version.isdecimal() else None})
    except (Error, KeyError, TypeError):
        # A proxy's own 5xx says nothing of what the node behind it did.
        code = "internal" if reply.status >= 500 else "overloaded" if reply.status == 429 else "error"
        return error_of(code, f"HTTP status {reply.status}, from something that is not a kvstore node")


def may_hide_a_write(reply: Reply, error: Error) -> bool:
    """Whether `error` is one node's refusal of a write that a proxy may have sent to another node before.

    A node sends neither `Server` nor `Via`. A proxy that never sends a request twice can say so.
    """
    headers = reply.headers
    proxied = ("server" in headers or "via" in headers) and headers.get("kvstore-proxy") != "sends-once"
    return proxied and error.code in (*REFUSED, "storage_full")


class Attempts:
    """The attempts of one call."""

    def __init__(
        self,
        session: Session,
        *,
        write: bool = False,
        repeatable: bool = True,
        node: str = "",
        most_s: float = math.inf,
    ) -> None:
        self._session = session
        self._write = write
        #: False for a write that nodes do not remember, and that is therefore never sent again in doubt.
        self._repeatable = repeatable
        self._headers = session.headers
        timeout_s = min(session.timeout_s, most_s)
        if write and repeatable:
            self._headers = self._headers | {"Idempotency-Key": session.sources.secret_bytes(16).hex()}
            timeout_s = min(timeout_s, LONGEST_WRITE_S)
        self._started = self._sent_at = session.sources.now()
        self._deadline = self._started + timeout_s
        self._attempt_s = min(FIRST_ATTEMPT_S, timeout_s / 2) if repeatable else timeout_s
        self.restart_backoff()
        #: The node of the last attempt.
        self.node = node
        self._problem = ""
        self._reached = False
        self._failures = 0
        self._slowest_refusal_s = 0.0
        self._retry_after_s = 0.0
        #: The cluster that the last attempt was meant for, if one was known.
        self._cluster_id = ""
        self.needs_leader = write
        self.in_doubt = False
        #: How many attempts of a write have ended in doubt.
        self.unanswered = 0

    def restart_backoff(self) -> None:
        self._pauses = backoff(0.02, 1.0, self._session.sources)

    def until_answered(
        self,
        method: str,
        target: str,
        key: bytes | None = None,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
        stream: bool = False,
    ) -> Plan[Reply]:
        """A successful reply. Anything else is tried again, or raised."""
        while True:
            answer = yield from self.attempt(method, target, key, body, headers, stream)
            if isinstance(answer, Reply):
                return answer
            if not is_transient(answer):
                raise self.final_error(cast(Error, answer))
            yield from self.retry(answer)

    def attempt(
        self,
        method: str,
        target: str,
        key: bytes | None = None,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
        stream: bool = False,
    ) -> Plan[Reply | Problem]:
        """One attempt's successful reply, or else its problem."""
        session, cluster_map = self._session, self._session.cluster_map
        if self.in_doubt and self._cluster_id not in ("", cluster_map.cluster_id):
            raise self.final_error(Unavailable(f"cluster {self._cluster_id} is no longer at the endpoints"))
        self._cluster_id = cluster_map.cluster_id
        node, route_wanted = cluster_map.choose(key, self.needs_leader)
        self.node, sent_headers = node, self._headers | (headers or {})
        if len(target) <= LONGEST_REPEATED_TARGET:
            sent_headers["Kvstore-Target"] = target  # The node compares, in case a proxy tidies the key.
        if self._cluster_id:
            sent_headers["Kvstore-Cluster"] = self._cluster_id
        if self._write and (after := session.written_through.get(self._cluster_id)):
            sent_headers["Kvstore-After"] = str(after)
        if route_wanted:
            sent_headers["Kvstore-Route"] = route_wanted
        self._sent_at = session.sources.now()
        timeout_s = max(0.01, min(self._attempt_s, self._deadline - self._sent_at))
        try:
            reply: Reply = yield Send(node, method, target, sent_headers, body, timeout_s, stream)
        except (NotSent, NoAnswer) as problem:
            if isinstance(problem, NoAnswer):
                session.first_contact_s = math.inf
            cluster_map.note_no_cluster(node)
            return problem
        except Error as closed:
            raise self.final_error(closed) from None
        session.first_contact_s = math.inf
        error = self._error_in(reply)
        if self._write:
            if error and "Kvstore-After" in sent_headers and str(error).startswith("Kvstore-After"):
                session.written_through.clear()  # As after a restore. The write itself is fine.
                return (yield from self.attempt(method, target, key, body, headers, stream))
            self._note_version(reply)
        if route_wanted and cluster_of(reply) == cluster_map.cluster_id:
            for node_id, url in cluster_map.learn(node, reply, key).items():
                yield Spawn(cluster_map.check(node_id, url))
        if error is None or error.code not in TRANSIENT:
            cluster_map.answered(node)
        elif error.code == "overloaded" and (seconds := reply.headers.get("retry-after", "")).isdecimal():
            self._retry_after_s = float(seconds)
        return error or reply

    def branch(self, in_doubt: bool) -> Attempts:
        """For a call that has shared the attempts so far, and goes on alone with their idempotency key."""
        own = copy.copy(self)
        own.restart_backoff()
        if in_doubt:
            own._mark_in_doubt()
        return own

    def postpone(self, waited_s: float) -> None:
        """The call has waited for its turn, which does not count against its timeout."""
        self._deadline += waited_s
        if self._write:
            self._deadline = min(self._deadline, self._started + LONGEST_WRITE_S)
            if self._session.sources.now() >= self._deadline:
                raise self.final_error(Unavailable(f"it waited too long to be sent again; {self._problem}"))

    def post_json(self, target: str, key: bytes | None, body: bytes) -> Plan[Reply]:
        return self.until_answered("POST", target, key, body, {"Content-Type": "application/json"})

    def _error_in(self, reply: Reply) -> Error | None:
        """What is wrong with a reply, if anything."""
        error = None if reply.status in (200, 201) else error_in(reply)
        cluster_map = self._session.cluster_map
        self._cluster_id = self._cluster_id or cluster_map.cluster_id or cluster_of(reply)
        if not cluster_map.note_cluster(self.node, reply) and reply.status != 421:
            # It was sent before the cluster was known, or a proxy has dropped the header.
            if reply.stream:
                reply.stream.close()
            return error_of("outcome_unknown", "the answer came from another cluster")
        if error and self._write and may_hide_a_write(reply, error):
            self._mark_in_doubt()
            return error_of(error.code, f"{error} (through a proxy, which may have tried another node first)")
        return error

    def _note_version(self, reply: Reply) -> None:
        known, cluster_id = self._session.written_through, cluster_of(reply)
        if cluster_id and (text := reply.headers.get("kvstore-after", "")).isdecimal():
            if cluster_id not in known:
                known.clear()
            if (version := int(text)) > known.get(cluster_id, 0):
                known[cluster_id] = version

    def _mark_in_doubt(self) -> None:
        self.in_doubt = True
        self.unanswered += 1

    def final_error(self, error: Error) -> Error:
        """What to raise. A refusal that did not come from the slice says nothing of an earlier attempt."""
        if self.in_doubt and not isinstance(error, ConditionFailed):
            return OutcomeUnknown(f"the write may or may not have been applied: {error}")
        return error

    def retry(self, problem: Problem) -> Plan[None]:
        """Note why the last attempt failed, and pause before the next. Raises if there is to be none."""
        now = self._session.sources.now()
        log.debug("attempt on %s failed: %s", self.node, problem)
        if not isinstance(problem, Conflict):
            self._session.cluster_map.failed(self.node)
        refused = isinstance(problem, Error) and problem.code in REFUSED
        if refused:
            self._slowest_refusal_s = max(self._slowest_refusal_s, now - self._sent_at)
        elif self._write and not isinstance(problem, NotSent):
            self._mark_in_doubt()
        if isinstance(problem, TimedOut):
            self._attempt_s *= 2
        if isinstance(problem, Error) or not self._reached:  # a node's own words explain the most
            self._problem, self._reached = f"{self.node}: {problem}", isinstance(problem, Error)

        pause_s = self._retry_after_s + next(self._pauses)
        self._retry_after_s = 0.0
        deadline = self._deadline
        self._failures += 1
        if self._failures >= len(self._session.cluster_map.nodes()):
            deadline = min(deadline, self._started + self._session.first_contact_s)
        if self._write and not self.in_doubt:
            # An attempt that the deadline cuts short would turn a sure "no" into "perhaps".
            deadline -= min(0.25, self._attempt_s / 2) + 1.25 * self._slowest_refusal_s
        if now + pause_s >= deadline or (self.in_doubt and not self._repeatable):
            kind = Conflict if isinstance(problem, Conflict) else Unavailable
            raise self.final_error(kind(f"gave up after {now - self._started:.1f} s; {self._problem}"))
        yield Sleep(pause_s)
