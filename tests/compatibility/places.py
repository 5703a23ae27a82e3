"""Where today's code keeps what it sends and stores.

When something moves or is renamed, change its place and keep its label, by which the release's record knows
it. Messages find themselves, and so does whatever a record holds in a typed field.
"""

from pkgutil import resolve_name as at

from kvstore.peers import Frame, Message, Peer, wire_type
from kvstore.release import PROTOCOL
from kvstore.ring.questions import Questions
from kvstore.store.store import TABLES
from kvstore_storage import FORMAT

__all__ = ["FORMAT", "PROTOCOL", "TABLES", "Message", "wire_type"]

#: Stored, and also sent as opaque bytes: in a leader's entries or in a copy's rows.
_STORED_AND_SENT = {
    "log entry": at("kvstore.slices.commands:LogEntry"),
    "item header": at("kvstore.records:HEADER"),
    "answer": at("kvstore.contents.answers:_ANSWER"),
    "answer's effect": at("kvstore.operations:Effect"),
    "history label": at("kvstore.contents.history:_LABEL"),
    "history record": at("kvstore.contents.history:_Record"),
    "history change": at("kvstore.operations:Change"),
    "remembered verdict": at("kvstore.operations:Verdict"),
    "prepared part": at("kvstore.contents.locks:Prepared"),
    "decision": at("kvstore.contents.locks:Decision"),
    "pin": at("kvstore.contents.pins:Pin"),
    "change in the index": at("kvstore.contents.change_index:_HEAD"),
    "saved record's stamp": at("kvstore.contents.pins:_STAMP"),
}

STORED = _STORED_AND_SENT | {
    "identity": at("kvstore.membership:Identity"),
    "remembered peer": Peer,
    "lost node": at("kvstore.placement.losses:Loss"),
    "recovery order": at("kvstore.admin.recovery:Order"),
    "ballot": at("kvstore.slices.stored_log:HardState"),
    "slice id": at("kvstore.slices.stored_log:SLICE_ID"),
    "log key": at("kvstore.slices.stored_log:_PAIR"),
    "slice state": at("kvstore.slices.state:ReplicaState"),
    "tally": at("kvstore.contents.older_tally:_COUNTS"),
    "tally's tree": at("kvstore.contents.runs:_Top"),
    "deadline": at("kvstore.contents.items:_NUMBER"),
    "history arrival": at("kvstore.contents.history:_ARRIVAL"),
    "history horizon": at("kvstore.contents.history:_Horizon"),
    "the past's account": at("kvstore.contents.past:_Account"),
    "mirror's progress": at("kvstore.contents.mirrored:_Progress"),
    "journal header": at("kvstore_storage.journal:_HEADER"),
    "journal changes": at("kvstore_storage:TableChanges"),
}

SENT = _STORED_AND_SENT | {
    "handshake challenge": at("kvstore_api.link.handshake:Challenge"),
    "handshake answer": at("kvstore_api.link.handshake:Answer"),
    "handshake peer": Peer,
    "frame": Frame,
    "copy's plan": at("kvstore.slices.copies.messages:Plan"),
    "copy's stretch": at("kvstore.slices.copies.messages:Stretch"),
    "copy's changes": at("kvstore.slices.copies.messages:Changes"),
}

#: Each question that is put to a tree of nodes, and its answer.
QUESTIONS = {
    at("kvstore.admin.census:AskReport"): at("kvstore.admin.census:NodeReport"),
    at("kvstore.serving.ranges:RangeJob"): at("kvstore.serving.ranges:_JobReport"),
}

#: No number guards these, since a client may bring one back at any time.
KEPT_BY_CLIENTS = {
    "watch id": at("kvstore.watches.watch:Cursor"),
    "snapshot id": at("kvstore.transactions.snapshots:Snapshot"),
    "tag": at("kvstore_api.http.handles:Tag"),
    "lock's holder": at("kvstore_api.http.handles:Holder"),
}

#: Classes and modules whose records reach no other node and no data directory.
LOCAL = (
    "kvstore.operations:Item",
    "kvstore_api.backup",  # Its format has a number of its own, and a recorded backup.
    "kvstore_api.cli",
    "kvstore_api.http",
    "kvstore_api.transfer",
    "kvstore_storage.pages",
)


def tag_of_question(question: type) -> str:
    questions = Questions()
    questions.handle(question, None)
    (tag,) = questions._answerers
    return tag
