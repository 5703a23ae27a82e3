/*
 * Splits, moves, merges, copies and drops of slices, as a model for the checker `spin`.
 * Read it beside kvstore/slices/ and placement/: a name in `backticks` is the code that a step stands for.
 * test_model.py chooses the bounds and runs it, and `make model` runs that.
 *
 * Start at the three kinds of process: `Leader` proposes a slice's entries, `Member` is what one node does
 * about one slice, and `Fate` crashes and loses nodes. Each branch of their loops is one indivisible step,
 * and spin tries every order of those steps.
 *
 * WHAT IS CHECKED, in every state
 *   survives        Every acknowledged write outlives the loss for good of any minority of its voters.
 *   right_data      A whole replica has just the writes that its log says.
 *   merge_is_sound  A merge is applied only where the right half is frozen and whole.
 *   one_claim       No two replicas of a node claim one key.
 *   one_owner       No two slices take writes for one key.
 *
 * WHAT IS ABSTRACTED
 *   Raft      Each slice has one agreed log, with at most one entry that is not committed yet. There are
 *             no terms, votes or leaders: what a leader may propose, "the slice" proposes.
 *   Messages  There are none. A node may at any time, or never, act on whatever was once true: take an
 *             entry, hear a descriptor, be offered a copy. That covers loss, delay, repeats and pauses.
 *   The ring  It may ask for anything, so every change that steering could propose is tried.
 *   Data      A "key" stands for a range of keys, and its value counts the writes to it. GARBAGE is a range
 *             that was swept or partly overwritten, and no write makes it good again.
 *   Disks     The disk holds a node's state of one instant (store.py), so a step reaches it whole or not at
 *             all. Steps are on disk at once, except those that a crash will undo: see `Fate`.
 *   Left out  Time, liveness, reads, full disks, and `kvstore recover`.
 */

/* ---- Sizes, which are fixed by -D when the model is compiled ---- */

/* NODES   3 or 4
   KEYS    2 or 3
   SLICES  2 or 3: the first, and one for each split that may happen
   LENGTH  of a log, plus one: 2 + splits + CHANGES + 2 * FREEZES + WRITES is enough */
#if NODES < 3 || NODES > 4 || KEYS < 2 || KEYS > 3 || SLICES < 2 || SLICES > 3 || LENGTH < 3 || LENGTH > 13
#error "these sizes do not fit the model"
#endif

/* ---- Bounds and safeguards, which each run reads from its environment ---- */

hidden byte VOTERS;     /* of the one slice that there is at first */
hidden byte FEWEST;     /* A voter may be removed from a slice that has more than this many. */
hidden byte CHANGES;    /* of members, in all. A move takes three. */
hidden byte FREEZES;    /* Each may end in a merge or a thaw. */
hidden byte WRITES;     /* besides one before the start, and the first entry of each right half */
hidden byte LOSSES;     /* of nodes, for good */
hidden byte UNSAVED;    /* how many steps of a node one crash may undo. There may be any number of crashes. */
hidden byte OVER_SPLIT; /* At 0, a replica with a split to apply gets no copy, so other faults show. */

/* Each of these is 1. With one at 0, the check must fail. */
/* After a split, the left half changes no further until the right has committed an entry. */
hidden byte SPLIT_WAIT;
/* A merge waits until every voter has stored the freeze. */
hidden byte FREEZE_WAIT;
/* A whole replica stays whole when it is offered a copy of the frozen descriptor that it has. */
hidden byte FROZEN_STAYS_WHOLE;
/* A frozen replica is kept while its left neighbour may still apply the merge. */
hidden byte FROZEN_KEPT;
/* A replica that is not whole when its node starts has stored no generation. */
hidden byte RESTART_CHECK;
/* A frozen slice thaws only on proof that it will never be absorbed. */
hidden byte THAW_PROOF;
/* A replica is not whole while a copy overwrites it. */
hidden byte COPY_NOT_WHOLE;
/* A copy ends the replicas whose keys it takes. */
hidden byte RIVALS_END;

#define setting(name) c_code { if (!getenv(#name)) Uerror(#name " is not set"); name = atoi(getenv(#name)); }

/* ---- State ---- */

#define WRITE   0
#define FOUND   1       /* the place where a log starts: `BIRTH` */
#define MEMBERS 2
#define SPLIT   3
#define FREEZE  4
#define THAW    5
#define MERGE   6

#define BIRTH   1
#define GARBAGE 0

/* An entry, and the `Descriptor` and data that applying it gives. Its members are in `Node`.
   A descriptor is named by its slice and the index of the entry that made it. */
typedef Entry {
    unsigned kind : 3;
    unsigned made_by : 4;
    unsigned lasts_to : 4;      /* the last committed entry under the descriptor that this one made */
    unsigned generation : 5;
    unsigned end : 2;           /* The span is from the slice's start up to this key. */
    unsigned end_since : 5;
    unsigned intentd : 5;       /* `MergeIntent.left_generation`, or 0 if not frozen */
    unsigned other : 2;         /* the right half of a split or merge, or `MergeIntent.left_id` */
    byte value[KEYS]
}

typedef Slice {
    unsigned start : 2;
    unsigned top : 4;           /* the last entry, or 0 if the slice is not born yet */
    unsigned commit : 4;
    unsigned current : 4;       /* the newest descriptor */
    unsigned absorbed : 1;
    Entry log[LENGTH]
}

typedef Replica {
    unsigned descriptor : 4;    /* 0 if the node has no replica of the slice, or a blank one */
    unsigned whole : 1;
    unsigned last : 4;          /* It holds the log up to here, */
    unsigned applied : 4;       /* has applied it up to here, */
    unsigned stored : 5;        /* and takes this generation to be on disk: `Raft.stored_generation`. */
    unsigned ended_by : 5       /* the generation of `HardState.ended_by` */
}

typedef Holdings {
    Replica replica[SLICES];
    byte data[KEYS]
}

/* What a slice knows of a node. */
typedef Standing {
    unsigned voter : 13;        /* a bit for each entry of the log */
    unsigned learner : 13;
    unsigned has_stored : 1     /* `Leadership.has_stored`: it once said so, which may be out of date */
}

typedef Node {
    Standing to[SLICES];
    Holdings has;
    bit lost
}

Slice slice[SLICES];
Node node[NODES];
byte acknowledged[KEYS];
byte splits, changes, freezes, writes, losses;      /* so far */
byte doomed;                    /* 1 + the node that is about to crash, or 0 */
byte unsaved;                   /* its steps since its last flush */
Holdings disk;                  /* what it will come back with */
byte pick;                      /* the choice that the step under way has made */

#define t t_                    /* The code that spin generates has a t of its own. */
hidden byte k, m, t, u, j, count, sum, gone, promote;     /* scratch, within one step */

/* ---- Words. n and m are nodes; s, t and u slices; i and j indexes; k is a key. ---- */

#define E(s, i)             slice[s].log[i]
#define NOW(s)              E(s, slice[s].current)
#define TOP(s)              E(s, slice[s].top)
#define R(n, s)             node[n].has.replica[s]
#define HELD(n, s)          E(s, R(n, s).descriptor)
#define DATA(n, k)          node[n].has.data[k]

#define in_span(k, s, i)    (slice[s].start <= (k) && (k) < E(s, i).end)
#define claims(n, s, k)     (R(n, s).descriptor && in_span(k, s, R(n, s).descriptor))
#define is_voter(n, s, i)   ((node[n].to[s].voter >> (i)) & 1)
#define is_learner(n, s, i) ((node[n].to[s].learner >> (i)) & 1)
#define is_member(n, s, i)  (is_voter(n, s, i) || is_learner(n, s, i))
#define was_true(s, i)      ((i) <= slice[s].commit && E(s, i).kind != WRITE)

#if NODES == 3
#define COUNT(f, s)         (f(0, s) + f(1, s) + f(2, s))
#else
#define COUNT(f, s)         (f(0, s) + f(1, s) + f(2, s) + f(3, s))
#endif
#if SLICES == 3
#define ANY_SLICE(f, n, s, i)   (f(n, 0, s, i) || f(n, 1, s, i) || f(n, 2, s, i))
#else
#define ANY_SLICE(f, n, s, i)   (f(n, 0, s, i) || f(n, SLICES - 1, s, i))
#endif

#define votes(n, s)         is_voter(n, s, slice[s].current)
#define learns(n, s)        is_learner(n, s, slice[s].current)
#define votes_stored(n, s)  (votes(n, s) && node[n].to[s].has_stored)
#define votes_for_top(n, s) (votes(n, s) && R(n, s).last == slice[s].top)
#define majority(f, s)      (2 * COUNT(f, s) > COUNT(votes, s))
#define all_stored(s)       (COUNT(votes_stored, s) == COUNT(votes, s))

/* Sets `pick` to any index that `fits`, and blocks if there is none. */
#define OPTION(fits, i)     :: d_step { i < LENGTH && fits(i) -> pick = i }
#define PICK(fits) if OPTION(fits, 1) OPTION(fits, 2) OPTION(fits, 3) OPTION(fits, 4) OPTION(fits, 5) \
    OPTION(fits, 6) OPTION(fits, 7) OPTION(fits, 8) OPTION(fits, 9) OPTION(fits, 10) OPTION(fits, 11) \
    OPTION(fits, 12) fi

/* Says so the first time that the search comes here. */
#define reached(what)       c_code { { static int seen; if (!seen) puts("reached " #what); seen = 1; } }
/* An assertion that spin reports by name. */
#define check(name, holds)  name = (holds); assert(name)
hidden byte survives, right_data, merge_is_sound, one_claim, one_owner, log_fits;

/* ---- After every step ---- */

/* A voter keeps a key's writes if its disk has them all: in a whole replica's data, or in logs that it
   has yet to apply. Voters that are lost already count toward the minority. */
inline check_survival() {
    for (u : 0 .. SLICES - 1) {
        for (k : 0 .. KEYS - 1) {
            if
            :: slice[u].top && !slice[u].absorbed && in_span(k, u, slice[u].current) ->
                count = 0; gone = 0;
                for (m : 0 .. NODES - 1) {
                    sum = DATA(m, k);
                    for (t : 0 .. SLICES - 1) {
                        j = (R(m, t).last < slice[t].commit -> R(m, t).last : slice[t].commit);
                        do
                        :: sum != GARBAGE && j > R(m, t).applied ->
                            sum = sum + (E(t, j).kind == WRITE && !E(t, j).intentd && in_span(k, t, j));
                            j--
                        :: else -> break
                        od
                    };
                    count = count + (votes(m, u) && sum == acknowledged[k]);
                    gone = gone + (votes(m, u) && node[m].lost)
                };
                check(survives, count + gone > (COUNT(votes, u) - 1) / 2)
            :: else
            fi
        }
    }
}

/* No step singles out a node, so states that differ only in the order of the nodes are alike. Sorting the
   nodes has the search visit just one of them. Their letters move along, for the sake of traces. */
hidden byte letter[NODES];

inline sort_nodes() {
    c_code {
        for (int a = 1; a < NODES; a++)
            for (int b = a; b && memcmp(&now.node[b - 1], &now.node[b], sizeof now.node[b]) > 0; b--) {
                struct Node moved = now.node[b]; now.node[b] = now.node[b - 1]; now.node[b - 1] = moved;
                int its = letter[b]; letter[b] = letter[b - 1]; letter[b - 1] = its;
            }
    }
}

/* A doomed node's state is not its disk's, and the disks were checked when it last flushed. */
inline conclude() {
    pick = 0;
    if
    :: doomed -> skip
    :: else -> check_survival(); sort_nodes()
    fi
}

#define has_right_data(n, s, k) (DATA(n, k) != GARBAGE && DATA(n, k) == E(s, R(n, s).applied).value[k])

/* The end of a step of node n. */
inline conclude_at(n) {
    for (k : 0 .. KEYS - 1) {
        count = 0;
        for (t : 0 .. SLICES - 1) { count = count + claims(n, t, k) };
        check(one_claim, count <= 1);
        for (t : 0 .. SLICES - 1) {
            check(right_data, !(claims(n, t, k) && R(n, t).whole) || has_right_data(n, t, k))
        };
        if      /* `Sweeper._sweep`. At once is the worst time for it. */
        :: count == 0 && DATA(n, k) != GARBAGE -> DATA(n, k) = GARBAGE; reached(sweep)
        :: else
        fi
    };
    /* `Raft.report`. It promises nothing, so it leaves without waiting for a flush. */
    for (t : 0 .. SLICES - 1) {
        if
        :: R(n, t).whole && R(n, t).stored == NOW(t).generation -> node[n].to[t].has_stored = true
        :: else
        fi
    };
    unsaved = unsaved + (doomed != 0);
    conclude()
}

/* ---- A slice's log ---- */

/* Entry j of slice t starts as a copy of entry i of slice s. */
inline carry_over(t, j, s, i) {
    E(t, j).made_by = E(s, i).made_by;
    E(t, j).generation = E(s, i).generation;
    E(t, j).end = E(s, i).end;
    E(t, j).end_since = E(s, i).end_since;
    E(t, j).intentd = E(s, i).intentd;
    E(t, j).other = (E(s, i).intentd -> E(s, i).other : 0);
    for (k : 0 .. KEYS - 1) { E(t, j).value[k] = E(s, i).value[k] };
    for (m : 0 .. NODES - 1) {
        node[m].to[t].voter = node[m].to[t].voter | (is_voter(m, s, i) << (j));
        node[m].to[t].learner = node[m].to[t].learner | (is_learner(m, s, i) << (j))
    }
}

/* `state_machine.apply`. In a frozen slice it changes nothing, like the entry that starts a term. */
inline propose_write(s) {
    check(log_fits, slice[s].top + 1 < LENGTH);
    slice[s].top++;
    carry_over(s, slice[s].top, s, slice[s].top - 1);
    for (k : 0 .. KEYS - 1) {
        TOP(s).value[k] = TOP(s).value[k] + (!TOP(s).intentd && in_span(k, s, slice[s].top))
    }
}

/* `state_machine.next_descriptor`, as far as all kinds agree. */
inline propose(s, what) {
    check(log_fits, slice[s].top + 1 < LENGTH);
    slice[s].top++;
    carry_over(s, slice[s].top, s, slice[s].top - 1);
    TOP(s).kind = what;
    TOP(s).made_by = slice[s].top;
    TOP(s).generation++
}

/* `Leadership._advance_commit`. The voters are still those from before the entry. */
inline commit_top(s) {
    slice[s].commit++;
    slice[s].current = TOP(s).made_by;
    NOW(s).lasts_to = slice[s].commit;
    u = TOP(s).other;
    for (m : 0 .. NODES - 1) {
        node[m].to[s].has_stored = node[m].to[s].has_stored && TOP(s).kind == WRITE
    };
    if
    :: TOP(s).kind == WRITE && !TOP(s).intentd ->
        check(one_owner, !slice[s].absorbed);
        for (k : slice[s].start .. TOP(s).end - 1) { acknowledged[k]++ }
    :: TOP(s).kind == SPLIT ->      /* `state_machine.right_half` */
        slice[u].start = TOP(s).end;
        slice[u].top = BIRTH; slice[u].commit = BIRTH; slice[u].current = BIRTH;
        carry_over(u, BIRTH, s, slice[s].top - 1);
        E(u, BIRTH).kind = FOUND; E(u, BIRTH).made_by = BIRTH; E(u, BIRTH).lasts_to = BIRTH;
        E(u, BIRTH).generation++;
        propose_write(u)            /* Its first leader starts with an entry: `Leadership.__init__`. */
    :: TOP(s).kind == MERGE ->
        check(one_owner, NOW(u).intentd && TOP(u).intentd);
        slice[u].absorbed = true
    :: TOP(s).kind == THAW -> check(one_owner, !slice[s].absorbed); reached(thaw)
    :: else
    fi
}

/* `Leadership.can_reconfigure`. A voter that got the descriptor by a copy has stored it too. */
#define is_idle(s)      (!doomed && slice[s].top && slice[s].commit == slice[s].top)
#define right_lives(s)  (NOW(s).kind != SPLIT || slice[NOW(s).other].commit > BIRTH)
#define can_reshape(s)  (is_idle(s) && majority(votes_stored, s) && (!SPLIT_WAIT || right_lives(s)))
#define can_steer(s)    (can_reshape(s) && !NOW(s).intentd)

/* `Steering._step` and `Merges`: what the leader of slice s may propose. `pick` is a key, node or slice. */
active [SLICES] proctype Leader() {
#define s _pid
#define cuts(key)   (slice[s].start < key && key < NOW(s).end)

/* `Mover.step`, for node n. */
#define may_add(n)      (!votes(n, s) && COUNT(learns, s) == 0 && COUNT(votes, s) <= 3 && !node[n].lost)
#define may_remove(n)   (votes(n, s) && COUNT(learns, s) == 0 && COUNT(votes, s) > FEWEST \
                         && 2 * (COUNT(votes_stored, s) - votes_stored(n, s)) > COUNT(votes, s) - 1)
#define may_change(n)   (n < NODES && (may_add(n) || learns(n, s) || may_remove(n)))

/* `Merges.begin`, for the left neighbour l. */
#define differs(n, l)   (votes(n, l) != votes(n, s) || learns(n, l) || learns(n, s))
#define is_fit(l)       (can_steer(l) && all_stored(l))
#define may_pledge(l)   (l < SLICES && is_fit(l) && NOW(l).end == slice[s].start && COUNT(differs, l) == 0)

/* `Merges._answer`, for the right neighbour r. */
#define is_pledged(r)   (r < SLICES && NOW(r).other == s && NOW(r).intentd == NOW(s).generation)
#define may_absorb(r)   (is_pledged(r) && (!FREEZE_WAIT || all_stored(r)) && COUNT(differs, r) == 0)

/* `Merges.conclude`: descriptor i of slice l proves that the merge can never happen. */
#define frees(n, l, s, i)   (was_true(l, i) && E(l, i).end == slice[s].start \
                             && E(l, i).end_since <= NOW(s).intentd && NOW(s).intentd < E(l, i).generation)
#define frees_any(i)        ANY_SLICE(frees, 0, s, i)

end:
    do
    :: d_step { is_idle(s) && writes < WRITES -> writes++; propose_write(s); conclude() }

    :: atomic {
        splits < SLICES - 1 && can_steer(s) && COUNT(learns, s) == 0 && (cuts(1) || cuts(2)) ->
        if :: cuts(1) -> pick = 1 :: cuts(2) -> pick = 2 fi;
        d_step {
            printf("slice %d proposes to split at key %d\n", s, pick);
            splits++;
            propose(s, SPLIT);
            TOP(s).end = pick; TOP(s).end_since = TOP(s).generation; TOP(s).other = splits;
            conclude()
        }
    }

    :: atomic {
#define may_move(n) (changes < CHANGES && can_steer(s) && may_change(n))
        if
        :: may_move(0) -> pick = 0
        :: may_move(1) -> pick = 1
        :: may_move(2) -> pick = 2
        :: may_move(3) -> pick = 3
        fi;
        if      /* A learner may be given up at any time, or promoted once it has caught up. */
        :: learns(pick, s) && node[pick].to[s].has_stored -> pick = pick + NODES     /* to promote it */
        :: true
        fi;
        d_step {
            changes++;
            propose(s, MEMBERS);
            promote = pick >= NODES; m = pick % NODES; j = slice[s].top;
            if
            :: votes(m, s) ->
                printf("slice %d proposes to remove %c\n", s, letter[m]);
                node[m].to[s].voter = node[m].to[s].voter ^ (1 << j)
            :: else ->
                printf("slice %d proposes %c: learner=%d voter=%d\n", s, letter[m], !learns(m, s), promote);
                node[m].to[s].learner = node[m].to[s].learner ^ (1 << j);
                node[m].to[s].voter = node[m].to[s].voter | (promote << j)
            fi;
            conclude()
        }
    }

    :: atomic {
#define may_freeze(l) (freezes < FREEZES && may_pledge(l) && is_fit(s))
        if :: may_freeze(0) -> pick = 0 :: may_freeze(1) -> pick = 1 :: may_freeze(2) -> pick = 2 fi;
        d_step {
            printf("slice %d proposes to freeze, intentd to slice %d\n", s, pick);
            freezes++;
            propose(s, FREEZE);
            TOP(s).other = pick; TOP(s).intentd = NOW(pick).generation;
            conclude()
        }
    }

    :: atomic {
#define may_merge(r) (freezes && may_absorb(r) && is_fit(s))
        if :: may_merge(1) -> pick = 1 :: may_merge(2) -> pick = 2 fi;
        d_step {
            printf("slice %d proposes to absorb slice %d\n", s, pick);
            propose(s, MERGE);
            TOP(s).other = pick; TOP(s).end = NOW(pick).end; TOP(s).end_since = NOW(pick).end_since;
            if
            :: NOW(pick).generation >= TOP(s).generation -> TOP(s).generation = NOW(pick).generation + 1
            :: else
            fi;
            for (k : slice[pick].start .. NOW(pick).end - 1) { TOP(s).value[k] = NOW(pick).value[k] };
            conclude()
        }
    }

    :: d_step {
        freezes && (is_pledged(1) || is_pledged(2)) && can_steer(s) ->
        printf("slice %d proposes to decline the merge\n", s);
        propose(s, MEMBERS);
        conclude()
    }

    :: atomic {
#define may_thaw(i) (NOW(s).intentd && (!THAW_PROOF || frees_any(i)) && can_reshape(s))
        PICK(may_thaw);
        d_step {
            printf("slice %d proposes to thaw\n", s);
            propose(s, THAW);
            TOP(s).other = 0; TOP(s).intentd = 0;
            conclude()
        }
    }
    od
#undef s
}

/* ---- A node's replicas ---- */

/* `dropping.is_proof_against`: descriptor i of slice s proves that node n's replica of slice t is over. */
#define is_proof_against(n, t, s, i) (R(n, t).descriptor && E(s, i).generation > HELD(n, t).generation \
    && in_span(slice[t].start, s, i) && ((t) != (s) || !is_member(n, s, i)))
/* `Replicas._may_drop`. A copy that is about to overwrite the left neighbour ignores that one's need. */
#define is_needed(n, t) (FROZEN_KEPT && HELD(n, t).intentd && R(n, HELD(n, t).other).descriptor \
    && HELD(n, HELD(n, t).other).generation <= HELD(n, t).intentd)
#define is_over(n, t, s, i)     (is_proof_against(n, t, s, i) && !is_needed(n, t))
#define gives_way(n, t, s, i)   (is_proof_against(n, t, s, i) && (!is_needed(n, t) || HELD(n, t).other == (s)))
#define is_rival(n, t, s, i)    ((t) != (s) && R(n, t).descriptor \
    && slice[t].start < E(s, i).end && slice[s].start < HELD(n, t).end)
#define refuses(n, t, s, i)     (is_rival(n, t, s, i) && !gives_way(n, t, s, i))

/* `Replica.end`. A proof that is newer than all of the slice's descriptors says no more than the last. */
inline end_replica(n, t, proof) {
    printf("  %c drops slice %d\n", letter[n], t);
    R(n, t).ended_by = (proof < NOW(t).generation -> proof : NOW(t).generation);
    R(n, t).descriptor = 0; R(n, t).whole = false;
    R(n, t).last = 0; R(n, t).applied = 0; R(n, t).stored = 0
}

/* `Replica._save_shape`. The flush of a doomed node never ends. */
inline save_shape(n, t) {
    if
    :: doomed -> skip
    :: else -> R(n, t).stored = (R(n, t).whole -> HELD(n, t).generation : 0)
    fi
}

/* `Replica.install`, of a whole replica that is at entry i. */
inline install(n, t, i) {
    R(n, t).descriptor = E(t, i).made_by; R(n, t).whole = true;
    R(n, t).last = i; R(n, t).applied = i;
    save_shape(n, t)
}

/* `Replica.advance`, up to the change of descriptor at entry i. Applying writes sooner than this would
   make no difference to any other step. */
inline advance(n, s, i) {
    for (j : R(n, s).applied + 1 .. i - 1) {
        for (k : 0 .. KEYS - 1) {
            DATA(n, k) = DATA(n, k) + (DATA(n, k) != GARBAGE && !E(s, j).intentd && in_span(k, s, j))
        }
    };
    R(n, s).applied = i; R(n, s).descriptor = i;
    save_shape(n, s);
    u = E(s, i).other;
    if      /* `Replicas.reshaped` */
    :: E(s, i).kind == SPLIT && !R(n, u).ended_by ->        /* `Replicas._create` */
        check(one_claim, !R(n, u).descriptor);
        install(n, u, BIRTH);
        if
        :: u == 1 -> reached(split)
        :: else -> reached(second_split)
        fi
    :: E(s, i).kind == MERGE ->
        check(merge_is_sound, R(n, u).whole && R(n, u).descriptor == slice[u].current);
        end_replica(n, u, E(s, i).generation);
        reached(merge)
    :: else
    fi;
    if
    :: !is_member(n, s, i) -> end_replica(n, s, E(s, i).generation); reached(removal)
    :: else
    fi;
    if
    :: is_voter(n, s, i) && is_learner(n, s, i - 1) -> reached(promotion)
    :: else
    fi
}

/* What node n may do about slice s. `pick` is an index of that slice's log. */
active [NODES * SLICES] proctype Member() {
#define n ((_pid - SLICES) / SLICES)
#define s ((_pid - SLICES) % SLICES)
#define runs            (!node[n].lost && (!doomed || (doomed == n + 1 && unsaved < UNSAVED)))
#define me              R(n, s)
/* The entry of the newest descriptor in its log. */
#define pending         E(s, me.last).made_by
/* `Raft.learn_committed(made_by)`: a node that hears descriptor i applies its entry, if it has it, before
   all else. So the steps below wait for that one. */
#define must_apply(i)   (me.whole && me.applied < i && i <= me.last)

end:
    do
    /* `Raft._take_entries`. One change of descriptor is applied before the next is stored. */
    :: d_step {
        runs && me.whole && me.last < slice[s].top &&
        (E(s, me.last + 1).kind == WRITE || pending <= me.applied) ->
        me.last++;
        printf("%c takes entry %d of slice %d\n", letter[n], me.last, s);
        if
        :: !doomed && slice[s].commit < slice[s].top && majority(votes_for_top, s) -> commit_top(s)
        :: else
        fi;
        conclude_at(n)
    }

    /* It learns of the commit, from anyone. */
    :: d_step {
        runs && must_apply(pending) && pending <= slice[s].commit ->
        pick = pending;
        printf("%c applies entry %d of slice %d\n", letter[n], pick, s);
        advance(n, s, pick);
        conclude_at(n)
    }

    /* `Replicas.learn`, of any descriptor that was ever true. */
    :: atomic {
#define may_hear(i) (was_true(s, i) && runs && !must_apply(i) && ANY_SLICE(is_over, n, s, i))
        PICK(may_hear);
        d_step {
            printf("%c hears descriptor %d of slice %d\n", letter[n], pick, s);
            for (k : 0 .. KEYS - 1) {       /* in the order of their keys */
                for (t : 0 .. SLICES - 1) {
                    if
                    :: slice[t].start == k && is_over(n, t, s, pick) ->
                        end_replica(n, t, E(s, pick).generation);
                        reached(drop)
                    :: else
                    fi
                }
            };
            conclude_at(n)
        }
    }

    /* `Replicas.admit`, `CopyReceiver._consider` and `Replicas.claim`. The offer may be of any age, and the
       leader's log may have been cut as far as any entry under the offered descriptor. A whole replica
       takes it only if its own log ends before that. */
    :: atomic {
#define may_copy(i) (was_true(s, i) && runs && is_member(n, s, i) && E(s, i).generation > me.ended_by \
    && !must_apply(i) && (me.whole -> me.descriptor <= i && me.last < E(s, i).lasts_to : me.descriptor < i) \
    && !ANY_SLICE(refuses, n, s, i) && (OVER_SPLIT || !must_apply(pending) || E(s, pending).kind != SPLIT))
        PICK(may_copy);
        d_step {
            printf("%c is offered descriptor %d of slice %d\n", letter[n], pick, s);
            if
            :: FROZEN_STAYS_WHOLE && me.whole && me.descriptor == pick && E(s, pick).intentd ->
                j = me.last + 1;        /* A base further on is this step repeated. */
                install(n, s, j);
                reached(frozen_offer)
            :: else ->
                for (t : 0 .. SLICES - 1) {
                    if
                    :: RIVALS_END && is_rival(n, t, s, pick) ->
                        end_replica(n, t, E(s, pick).generation);
                        reached(supersede)
                    :: else
                    fi
                };
                if
                :: me.descriptor && E(s, pick).end < HELD(n, s).end -> reached(narrow)
                :: else
                fi;
                /* The code keeps the log, but only to vote by. */
                me.descriptor = pick; me.whole = !COPY_NOT_WHOLE; me.last = 0; me.applied = 0;
                save_shape(n, s);
                for (k : slice[s].start .. E(s, pick).end - 1) { DATA(n, k) = GARBAGE }
            fi;
            conclude_at(n)
        }
    }

    /* `CopyReceiver.finish`. It has the descriptor that was offered. A copy that
       broke off may be offered again, so this step stays open. The sender's data is right, since that is
       checked of every whole replica. */
    :: atomic {
#define may_finish(i) (!me.whole && i <= slice[s].commit && E(s, i).made_by == me.descriptor && runs)
        PICK(may_finish);
        d_step {
            printf("%c has all of a copy of slice %d at entry %d\n", letter[n], s, pick);
            for (k : slice[s].start .. E(s, pick).end - 1) { DATA(n, k) = E(s, pick).value[k] };
            install(n, s, pick);
            reached(copy);
            conclude_at(n)
        }
    }
    od
#undef n
#undef s
}

/* ---- Crashes and losses ---- */

/* A crash undoes a node's steps since its last flush. Meanwhile it acknowledged nothing, and what it acted
   on stays true, so those steps may as well come last: first the node is doomed, then it alone runs, and
   then it comes back with what its disk had. Only its reports outlive it. */
active [NODES] proctype Fate() {
#define n (_pid - SLICES - NODES * SLICES)
end:
    do
    :: d_step {
        UNSAVED && slice[0].top && !doomed && !node[n].lost ->
        printf("%c flushes for the last time\n", letter[n]);
        doomed = n + 1;
        c_code { now.disk = now.node[now.doomed - 1].has; }
    }

    :: d_step {
        doomed == n + 1 ->
        printf("%c crashes and starts again\n", letter[n]);
        if
        :: unsaved -> reached(crash)
        :: else
        fi;
        c_code { now.node[now.doomed - 1].has = now.disk; memset(&now.disk, 0, sizeof now.disk); };
        doomed = 0; unsaved = 0;
        for (t : 0 .. SLICES - 1) {     /* `Replica.__init__` */
            R(n, t).stored = (R(n, t).whole || !RESTART_CHECK -> HELD(n, t).generation : 0)
        };
        conclude_at(n)
    }

    :: d_step {
        losses < LOSSES && slice[0].top && !doomed && !node[n].lost ->
        printf("%c is lost for good\n", letter[n]);
        losses++;
        m = n;
        c_code { memset(&now.node[m].has, 0, sizeof now.disk); };
        node[n].lost = true;
        reached(loss);
        conclude()
    }
    od
}

/* One slice has all the keys, with one acknowledged write on the disk of each voter. */
init {
    d_step {
        setting(VOTERS); setting(FEWEST); setting(CHANGES); setting(FREEZES); setting(WRITES);
        setting(LOSSES); setting(UNSAVED); setting(OVER_SPLIT);
        setting(SPLIT_WAIT); setting(FREEZE_WAIT); setting(FROZEN_STAYS_WHOLE); setting(FROZEN_KEPT);
        setting(RESTART_CHECK); setting(THAW_PROOF); setting(COPY_NOT_WHOLE); setting(RIVALS_END);
        slice[0].top = BIRTH; slice[0].commit = BIRTH; slice[0].current = BIRTH;
        NOW(0).kind = FOUND; NOW(0).made_by = BIRTH; NOW(0).lasts_to = BIRTH;
        NOW(0).generation = 1; NOW(0).end = KEYS;
        for (k : 0 .. KEYS - 1) { NOW(0).value[k] = 1; acknowledged[k] = 1 };
        for (m : 0 .. NODES - 1) { letter[m] = 'A' + m };
        for (m : 0 .. VOTERS - 1) {
            node[m].to[0].voter = 1 << BIRTH;
            node[m].to[0].has_stored = true;
            install(m, 0, BIRTH);
            for (k : 0 .. KEYS - 1) { DATA(m, k) = 1 }
        };
        conclude()
    }
}
