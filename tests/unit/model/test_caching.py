import threading
from concurrent.futures import ThreadPoolExecutor

from fumehood.model.caching import cached_property


def test_a_value_is_kept_and_no_lock_is_held_while_it_is_made():
    both_inside = threading.Barrier(2, timeout=30)

    class Holder:
        @cached_property
        def value(self):
            return both_inside.wait()

    holders = Holder(), Holder()
    with ThreadPoolExecutor(2) as threads:
        values = list(threads.map(lambda each: each.value, holders))
    assert ([each.value for each in holders], sorted(values)) == (values, [0, 1])
