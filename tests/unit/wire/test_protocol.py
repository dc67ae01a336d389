"""The protocol on its own, with no I/O."""

import itertools
import random
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fumehood.guest import linux
from fumehood.wire import bundle, frames
from fumehood.wire.frames import Decoder, Frame, Kind, WireError
from fumehood.wire.outgoing import Outgoing
from fumehood.wire.session import CHUNK, LARGE_CHUNK, WIDE_CHUNK, WIDE_WINDOW, WINDOW, Session

MARKER = bytes(range(0x90, 0xA0))

any_frames = st.lists(st.builds(Frame, st.integers(0, 255), st.integers(0, 2**32 - 1), st.binary(max_size=60)))
sizes = st.lists(st.integers(1, 50), min_size=1)
large_frames = st.lists(
    st.builds(
        lambda byte, size: Frame(5, 1, byte * size), st.sampled_from([b"\n", b"x", MARKER[:1]]), st.integers(0, 20_000)
    ),
    max_size=4,
)
large_sizes = st.lists(st.integers(1, 20) | st.integers(4000, 30_000)).map(lambda some: [*some, 5000])
OFFERS = {"max_data": LARGE_CHUNK, "max_credit": WIDE_WINDOW}


def pieces(data, sizes):
    at = 0
    for size in itertools.cycle(sizes):
        if at >= len(data):
            return
        yield data[at : at + size]
        at += size


def decode(decoder, data, sizes):
    found = []
    for piece in pieces(data, sizes):
        decoder.feed(piece)
        found += iter(decoder.pop, None)
    return found


def encode(some):
    return b"".join(frames.encode(*frame) for frame in some)


def take(session):
    return session.link.outgoing.take()


def deliver(sender, receiver):
    return list(receiver.receive(take(sender)))


def greeted(offers=None):
    host, agent = Session(MARKER), Session(may_widen=True)
    host.link.greet(offers or {})
    deliver(host, agent)
    agent.link.greet({"max_data": WIDE_CHUNK})
    deliver(agent, host)
    return host, agent


def opened(count=1, offers=None):
    host, agent = greeted(offers)
    streams = [host.open({}) for _ in range(count)]
    deliver(host, agent)
    return host, agent, *streams


def burst(sender, receiver, stream):
    """Send all that the credit allows, consume it, and return the sizes of the frames."""
    while sender.writable(stream):
        sender.send(Kind.DATA, stream, bytes(sender.room(stream)))
    for event in (events := deliver(sender, receiver)):
        receiver.consumed(event)
    deliver(receiver, sender)
    return [len(event.payload) for event in events]


@given(any_frames, sizes, st.sampled_from([None, MARKER]))
def test_frames_survive_any_split(sent, sizes, marker):
    assert decode(Decoder(marker), encode(sent), sizes) == sent


@given(any_frames, any_frames, st.integers(0), st.lists(st.integers(1, 15)), sizes)
def test_a_frame_cut_at_any_byte_is_dropped_at_the_marker(before, after, cut, false_starts, sizes):
    cut %= len(encode(before)) + 1
    whole = [frame for count, frame in enumerate(before, 1) if len(encode(before[:count])) <= cut]
    markers = b"".join(MARKER[:length] for length in false_starts) + MARKER
    assert decode(Decoder(MARKER), encode(before)[:cut] + markers + encode(after), sizes) == whole + after


@given(
    large_frames,
    large_frames,
    st.integers(0),
    st.integers(0, 15),
    large_sizes,
    st.sampled_from([bytes.find, linux.find]),
)
def test_a_large_frame_cut_at_any_byte_is_dropped_at_the_marker(before, after, cut, false_start, sizes, find):
    cut %= len(encode(before)) + 1
    whole = [frame for count, frame in enumerate(before, 1) if len(encode(before[:count])) <= cut]
    (decoder := Decoder(MARKER)).find = find
    assert decode(decoder, encode(before)[:cut] + MARKER[:false_start] + MARKER + encode(after), sizes) == whole + after


@pytest.mark.parametrize("split", range(17))
def test_a_marker_is_found_across_two_large_reads(split):
    lines = Frame(5, 1, b"\n" * 30_000)  # So the frame that was cut seems to end properly.
    data = encode([lines])[:10_000] + MARKER + encode([lines])
    assert decode(Decoder(MARKER), data, [10_000 + split, 50_000]) == [lines]


def test_a_large_frame_that_trickles_in_takes_no_more_memory_than_its_size():
    data = frames.encode(5, 1, bytes(40_000))
    tracemalloc.start()
    try:
        assert len(decode(Decoder(MARKER), data, [10_000, *[1] * 100])) == len(decode(Decoder(MARKER), data, [1])) == 1
        assert tracemalloc.get_traced_memory()[1] < 8 * len(data)
    finally:
        tracemalloc.stop()


@given(st.lists(st.tuples(st.integers(0, 40) | st.integers(16_000, 40_000), st.integers(0, 50_000))))
def test_the_outgoing_queue_keeps_every_byte_in_order(steps):
    queue, added, written = Outgoing(), b"", b""
    for size, count in steps:
        queue.add(piece := random.Random(size).randbytes(size))
        assert all(len(part) <= 300 for part in queue.front(300))
        queue.drop(len(front := b"".join(queue.front(300))[:count]))
        added, written = added + piece, written + front
        assert len(queue) == len(added) - len(written)
    assert written + queue.take() == added


@given(st.binary(), any_frames, sizes)
def test_a_new_decoder_skips_the_tail_of_an_earlier_connection(tail, sent, sizes):
    assert decode(Decoder(MARKER, resync=True), tail + MARKER + encode(sent), sizes) == sent


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 3), st.binary(max_size=12) | st.just(b"{}"))), st.binary())
def test_nonsense_raises_nothing_but_wire_errors(nonsense, junk):
    host, _, stream = opened()
    try:
        events = list(host.receive(encode(nonsense) + junk))
    except WireError:
        return
    assert all(event.stream == stream or event.kind == Kind.OPEN or event.stream == 2 for event in events)


@given(
    st.lists(
        st.tuples(st.just("send"), st.booleans(), st.binary(min_size=1, max_size=30))
        | st.tuples(st.just("carry"), st.booleans(), st.integers(1, 150))
        | st.tuples(st.just("ack"), st.booleans(), st.none())
        | st.tuples(st.just("cut"), st.booleans(), st.none()),
        max_size=60,
    )
)
def test_no_byte_is_lost_or_repeated_however_the_pipe_is_cut(steps):
    host, agent, stream = opened()
    sides = {True: (host, agent), False: (agent, host)}
    sent, received = {True: b"", False: b""}, {True: b"", False: b""}

    def carry(from_host, count):
        sender, receiver = sides[from_host]
        if not sender.link.greeted:
            return
        data = b"".join(sender.link.outgoing.front(CHUNK))[:count]
        sender.link.outgoing.drop(len(data))
        for event in receiver.receive(data):
            if event.kind == Kind.DATA:
                received[from_host] += event.payload
            elif event.kind == Kind.HELLO and from_host:
                agent.link.greet({})

    for action, flag, value in steps:
        if action == "send":
            sent[flag] += value
            sides[flag][0].send(Kind.DATA, stream, value)
        elif action == "carry":
            carry(flag, value)
        elif action == "ack":
            sides[flag][0].link.acknowledge()
        else:
            if flag:  # A socket's agent sees the new connection. A serial port's does not.
                agent.link.reopen()
            host.link.reopen()
            host.link.greet({})
    carry(True, sys.maxsize)
    carry(False, sys.maxsize)
    assert received == sent


def test_the_largest_frame_passes_and_a_larger_one_is_refused_from_its_header():
    payload = bytes(frames.MAX_PAYLOAD)
    assert decode(Decoder(MARKER), frames.encode(5, 1, payload), [4096]) == [Frame(5, 1, payload)]
    with pytest.raises(ValueError, match="at most"):
        frames.encode(5, 1, payload + b"x")
    with pytest.raises(WireError, match="claims 16777217 bytes"):
        decode(Decoder(), b"\x05\0\0\0\x01\x01\0\0\x01" + bytes(16), [99])


def test_a_kind_from_a_later_version_is_skipped():
    host, agent, stream = opened()
    agent.link.send(200, stream, b"new")
    agent.send(Kind.DATA, stream, b"old")
    assert [event.payload for event in deliver(agent, host)] == [b"old"]


def test_another_version_is_refused():
    hello = frames.dump_message({"version": 99, "marker": MARKER.hex(), "next": 0})
    with pytest.raises(WireError, match="version 99"):
        list(Session(MARKER).receive(frames.encode(Kind.HELLO, 0, hello)))


def test_a_slow_reader_stalls_only_its_own_stream():
    host, agent, slow, other = opened(2)
    while agent.writable(slow):
        agent.send(Kind.DATA, slow, bytes(CHUNK))
    unread = deliver(agent, host)
    deliver(host, agent)
    assert sum(len(event.payload) for event in unread) <= WINDOW + CHUNK
    assert (agent.writable(slow), agent.writable(other)) == (False, True)
    for event in unread:
        host.consumed(event)
    deliver(host, agent)
    assert agent.writable(slow)


def test_a_host_that_offers_nothing_gets_only_the_original_frames_and_window():
    host, agent, stream = opened()
    for _ in range(5):
        assert burst(agent, host, stream) == [CHUNK] * 8
        assert burst(host, agent, stream) == [LARGE_CHUNK] * 2


def test_an_agent_that_offers_nothing_gets_only_the_original_frames():
    host, agent = Session(MARKER), Session()
    for sender, receiver, offers in ((host, agent, OFFERS), (agent, host, {})):
        sender.link.greet(offers)
        deliver(sender, receiver)
    stream = host.open({})
    deliver(host, agent)
    assert [burst(host, agent, stream) for _ in range(5)] == [[LARGE_CHUNK] * 2] * 5


def test_larger_frames_to_the_host_stay_within_its_window():
    host, agent, stream = opened(offers=OFFERS)
    for _ in range(5):
        sizes = burst(agent, host, stream)
        assert (max(sizes), sum(sizes) <= WINDOW + CHUNK) == (LARGE_CHUNK, True)


def test_only_two_large_transfers_at_a_time_get_a_wide_window():
    def largest_frame(stream):
        return max(max(burst(host, agent, stream)) for _ in range(4))

    host, agent, *streams = opened(3, OFFERS)
    assert list(map(largest_frame, streams)) == [WIDE_CHUNK, WIDE_CHUNK, LARGE_CHUNK]
    assert WIDE_WINDOW - LARGE_CHUNK < sum(burst(host, agent, streams[0])) <= WIDE_WINDOW + LARGE_CHUNK
    agent.close(streams[0])
    assert largest_frame(streams[2]) == WIDE_CHUNK


@pytest.mark.parametrize("grants", [[WIDE_WINDOW - WINDOW + 1], [1, 1, 1]], ids=["too wide", "too many"])
def test_the_host_bounds_wide_windows(grants):
    host, _, *streams = opened(len(grants), OFFERS)
    *allowed, last = map(frames.encode, itertools.repeat(Kind.CREDIT), streams, map(frames.dump_count, grants))
    assert list(host.receive(b"".join(allowed))) == []
    with pytest.raises(WireError, match="more credit"):
        list(host.receive(last))


def test_a_wide_window_does_not_let_the_guest_send_more():
    host, _, stream = opened(offers=OFFERS)
    list(host.receive(frames.encode(Kind.CREDIT, stream, frames.dump_count(WINDOW))))
    with pytest.raises(WireError, match="ignores flow control"):
        list(host.receive(frames.encode(Kind.DATA, stream, bytes(2 * WINDOW))))


def test_a_message_does_not_wait_for_credit():
    host, agent, stream = opened()
    while host.writable(stream):
        host.send(Kind.DATA, stream, bytes(CHUNK))
    host.send_message(stream, {"kill": True})
    assert deliver(host, agent)[-1].message == {"kill": True}


@pytest.mark.parametrize("payload", [b"", bytes(CHUNK)], ids=["empty", "full"])
def test_ignoring_flow_control_is_an_error(payload):
    host, _, stream = opened()
    with pytest.raises(WireError, match="ignores flow control"):
        for _ in range(20_000):
            list(host.receive(frames.encode(Kind.DATA, stream, payload)))


def test_a_peer_that_never_acknowledges_stops_the_data():
    host, _, stream = opened()
    credit = frames.encode(Kind.CREDIT, stream, frames.dump_count(CHUNK))
    for count in itertools.takewhile(lambda _: host.writable(stream), range(1000)):
        host.send(Kind.DATA, stream, bytes(CHUNK))
        list(host.receive(credit))
        assert count < 100
    assert host.link.congested


def test_a_clone_begins_a_new_session_and_forgets_the_old_marker():
    _, agent, stream = opened()
    clone = Session(frames.new_marker())
    clone.link.greet({})
    assert clone.open({"op": "exec"}) == stream
    clone.send(Kind.DATA, stream, MARKER)
    events = deliver(clone, agent)
    assert [(event.kind, event.payload) for event in events[1:]] == [(Kind.OPEN, b'{"op":"exec"}'), (Kind.DATA, MARKER)]


@given(st.binary(max_size=20), st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1), sizes)
def test_a_bundle_entry_survives_any_split(name, mode, size, sizes):
    entry = bundle.Entry(name.decode(errors="surrogateescape"), mode, size)
    buffer, found = bytearray(), []
    for piece in pieces(entry.encode(), sizes):
        buffer += piece
        found.append(bundle.take_entry(buffer))
    assert found == [*[None] * (len(found) - 1), entry]


@pytest.mark.parametrize("marker", [None, 5, "", "zz" * 16, "90" * 15, "0a" * 16, "A0" * 16])
def test_a_hello_with_an_invalid_marker_is_rejected(marker):
    hello = frames.encode(Kind.HELLO, 0, frames.dump_message({"version": 1, "marker": marker, "next": 0}))
    with pytest.raises(WireError, match="marker is invalid"):
        list(Session().receive(hello))
