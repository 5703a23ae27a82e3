import math
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from kvstore import BadRequest, Client, Error, Place, TooLarge
from kvstore.client.layers import space
from loadtests.harness.cluster import wait_for
from loadtests.harness.places import Boxes, cities

EARTH = [(-90, 90), (-180, 180)]
EVERYWHERE = (-math.inf, -math.inf), (math.inf, math.inf)


def test_put_move_and_delete(db, p):
    places = db.space(p, EARTH)
    assert (places.get("ship"), places.delete("ship"), list(places.box(*EVERYWHERE))) == (None, False, [])
    places.put("ship", (52.52, 13.4), b"a\nb")
    assert places.get("ship") == Place(b"ship", (52.52, 13.4), b"a\nb")
    places.put("ship", (52.52, 13.4), "same place")
    assert places.get("ship").value == b"same place"
    places.put("ship", (90, -180))
    assert list(places.box(*EVERYWHERE)) == [Place(b"ship", (90, -180), b"")]
    assert list(places.box((90, -180), (90, -180))) == [places.get("ship")]
    assert list(places.box((91, -200), (95, 0))) == list(places.box((50, 10), (55, 15))) == []
    assert places.delete("ship") and places.get("ship") is None
    assert list(db.keys(prefix=p)) == [p + b".layer"]


def test_the_stored_layout(db, p):
    db.space(p, EARTH).put("berlin", (52.52, 13.4), "3.7M")
    position = b"ba278f3e691de0f6"
    assert [(item.key, item.value) for item in db.range(prefix=p)] == [
        (p + b".layer", b'{"layer":"space","bounds":[[-90,90],[-180,180]]}'),
        (p + b"at/" + position + b"/berlin", b"[52.52,13.4]\n3.7M"),
        (p + b"key/berlin", position),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3, 8])
def test_boxes_equal_brute_force(db, p, dimensions, monkeypatch):
    monkeypatch.setattr(space, "BATCH_ITEMS", 128)
    rng = random.Random(dimensions)

    def number():  # Many lie on a bound, on a corner of a box, or right beside one.
        return rng.choice([-1, 0.0, 0.1, math.nextafter(0.1, 1), 2, rng.uniform(-1, 2)])

    triples = [(b"%d" % rng.randrange(900), [number() for _ in range(dimensions)], "v") for _ in range(1300)]
    points = db.space(p, [(-1, 2)] * dimensions)
    assert points.put_many(triples) == 1300
    model = {key: tuple(point) for key, point, _ in triples}
    assert db.count(prefix=p) == 2 * len(model) + 1
    for _ in range(12):
        sides = [
            sorted([number(), number()]) if rng.random() < 2 / dimensions else (-5, 5)
            for _ in range(dimensions)
        ]
        wanted = [
            (key, point)
            for key, point in sorted(model.items())
            if all(low <= each <= high for each, (low, high) in zip(point, sides, strict=True))
        ]
        found = points.box(*zip(*sides, strict=True))
        assert sorted((place.key, place.point) for place in found) == wanted


def test_whole_numbers_are_not_rounded(db, p):
    moment = 1_800_000_000_000_000_001
    events = db.space(p, [(0, 2**62), (0, 1)])
    events.put_many((str(step), (moment + step, 0), "") for step in (-1, 0, 1))
    assert list(events.box((moment, 0), (moment, 1))) == [Place(b"0", (moment, 0), b"")]


def test_a_box_is_one_instant(db, p, monkeypatch):
    monkeypatch.setattr(space, "BATCH_ITEMS", 64)
    places, rng = db.space(p, EARTH), random.Random(1)

    def scattered():
        return [Place(b"%03d" % n, (rng.uniform(-90, 90), rng.uniform(-180, 180)), b"") for n in range(300)]

    places.put_many(before := scattered())
    found = places.box(*EVERYWHERE)
    first = next(found)
    places.put_many(scattered())
    assert sorted([first, *found], key=lambda place: place.key) == before


def test_a_point_that_two_clients_move_is_always_in_one_place(db, shared_cluster, p):
    places, done = db.space(p, EARTH), threading.Event()
    places.put("ship", (0, 0))

    def sail(rng):
        while not done.is_set():
            places.put("ship", (rng.uniform(-80, 80), rng.uniform(-170, 170)))

    with ThreadPoolExecutor() as pool:
        sailors = [pool.submit(sail, random.Random(seed)) for seed in range(2)]
        try:
            for _ in range(25):
                assert places.get("ship") and len(list(places.box((-80, -170), (80, 170)))) == 1
        finally:
            done.set()
    assert [each.result() for each in sailors] == [None, None] and db.count(prefix=p) == 3


def test_a_box_that_is_left_early_lets_its_snapshot_go(proxy, p, monkeypatch):
    monkeypatch.setattr(space, "BATCH_ITEMS", 64)
    with Client(proxy.url, discover=False) as db:
        places = db.space(p, EARTH)
        places.put_many((str(n), (0, n), "") for n in range(150))
        next(places.box(*EVERYWHERE))
        wait_for(lambda: proxy.seen[-1].command == "DELETE", "the snapshot to be released")


def test_large_values_of_any_bytes(db, p):
    places, value = db.space(p, EARTH), bytes(1_500_000)
    assert places.put_many((str(n), (0, 0), value[: n * 300_000]) for n in range(6)) == 6
    assert sorted(len(place.value) for place in places.box((0, 0), (0, 0))) == [n * 300_000 for n in range(6)]
    with pytest.raises(TooLarge, match="value and its point"):
        places.put("a", (0, 0), bytes(4 << 20))


@pytest.mark.parametrize(
    ("point", "reason"),
    [
        ((91, 0), "outside the bounds: 91 is not in -90 to 90"),
        ((0, math.inf), "outside the bounds"),
        ((math.nan, 0), "NaN"),
        ((1, 2, 3), "2 dimensions, and the point has 3"),
        ((10**400, 0), "64 signed bits"),
    ],
)
def test_bad_points(db, p, point, reason):
    with pytest.raises(BadRequest, match=reason):
        db.space(p, EARTH).put("a", point)
    assert db.count(prefix=p) == 0


def test_bad_boxes_bounds_and_loads(db, p):
    places = db.space(p, EARTH)
    for low, reason in [((0,), "2 dimensions"), ((math.nan, 0), "NaN"), ((5, 0), "above the high corner")]:
        with pytest.raises(BadRequest, match=reason):
            places.box(low, (1, 1))
    for bounds in ([(0, 1)], [(0, 1)] * 9, [(0, 1), (1, 1)], [(0, 1), (0, math.inf)], [(0, 1), (0, 1, 2)]):
        with pytest.raises(BadRequest, match="dimension"):
            db.space(p, bounds)
    for point in ("12", ("1", "2"), 5, (True, 1), {0: 9, 1: 9}):
        with pytest.raises(TypeError, match="numbers"):
            places.put("a", point)
    with pytest.raises(BadRequest, match="outside") as failure:
        places.put_many((str(n), (0, n / 10), "") for n in range(2000))
    assert failure.value.written == db.count(prefix=p + b"key/") == 1000
    with pytest.raises(BadRequest, match="parameters differ"):
        db.space(p, [(-90, 90), (0, 360)]).get("1")
    assert db.space(p, [(-90.0, 90.0), [-180, 180]]).get("1")
    db.put(p + b"at/8", "rubbish")
    with pytest.raises(Error, match="holds no point"):
        list(places.box(*EVERYWHERE))


@pytest.mark.slow
def test_boxes_over_real_cities_read_little_more_than_they_return(shared_cluster, p):
    """A share of `loadtests.layers boxes`."""
    with Client(shared_cluster.urls) as db:
        boxes = Boxes(db, p, cities(least_people=15_000)[::4], dimensions=2)
        assert all(boxes.try_one() for _ in range(60))
    assert 0 < boxes.returned <= boxes.read <= 1.5 * boxes.returned
