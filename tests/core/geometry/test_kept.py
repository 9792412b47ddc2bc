import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from dpfm_core.data.examples import sphere
from dpfm_core.geometry.kept import kept, kept_property


def scaled(shape, factor):
    return shape.vertices * factor


def test_it_is_computed_once_for_each_option_and_freed_with_its_shape():
    shape = sphere(20)
    doubled = weakref.ref(kept(shape, scaled, 2))
    assert kept(shape, scaled, 2) is doubled()
    assert (kept(shape, scaled, 3) == 3 * shape.vertices).all()
    del shape
    assert doubled() is None


def test_a_changed_or_pickled_copy_starts_empty():
    shape = sphere(2000)
    size = len(pickle.dumps(shape))
    kept(shape, scaled, 2)
    assert len(pickle.dumps(shape)) < size + 100
    assert (kept(pickle.loads(pickle.dumps(shape)), scaled, 2) == 2 * shape.vertices).all()
    assert (kept(replace(shape, vertices=-shape.vertices), scaled, 2) == -2 * shape.vertices).all()


def test_two_objects_compute_a_property_at_the_same_time_and_only_once():
    meeting, calls = threading.Barrier(2, timeout=30), []

    class Owner:
        @kept_property
        def value(self):
            calls.append(meeting.wait())
            return id(self)

    owners = Owner(), Owner()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda each: each.value, owners)) == list(map(id, owners))
    assert [each.value for each in owners] == list(map(id, owners))
    assert len(calls) == 2
