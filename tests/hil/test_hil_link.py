"""The host's end of the link, against scripted firmware on a clock of its own."""

import struct

import pytest

from cbfgen_runtime import link as link_module
from cbfgen_runtime.frames import Decoder, Frame, Kind, encode
from cbfgen_runtime.link import Link, LinkError

MANIFEST = {"hash": "ab" * 32, "inputs": ["u"], "options": {"real": "float32"}}


class Board:
    """Answers each request with the bytes that `answer` gives, `lag` seconds after the one before."""

    in_waiting = 0

    def __init__(self, monkeypatch, answer, lag=0.0):
        self.now, self.requests, self._due, self._answer, self._lag = 0.0, [], [], answer, lag
        monkeypatch.setattr(link_module, "time", self)

    def monotonic(self):
        return self.now

    def write(self, data):
        self.requests += Decoder().feed(data)
        free = max([self.now, *(when for when, _ in self._due)])
        self._due.append((free + self._lag, self._answer(self.requests[-1], len(self.requests))))

    def read(self, size):
        self.now += 0.01
        return self._due.pop(0)[1] if self._due and self._due[0][0] <= self.now else b""


def echo(request, _=0):
    return encode(Frame(Kind.STEP_REPLY, request.sequence, struct.pack("<bI", 1, 9) + request.payload[:4]))


def test_lost_and_damaged_replies_are_asked_for_again(monkeypatch):
    def answer(request, count):
        return [b"", echo(request).replace(b"\x09", b"\x08"), echo(request)][count - 1]

    link = Link(Board(monkeypatch, answer), MANIFEST)
    reply = link.step([1.5], [0])
    assert (reply.u[0], reply.status, reply.cycles, link.resent) == (1.5, 1, 9, 2)


def test_late_reply_never_answers_a_later_request_and_repeats_die_down(monkeypatch):
    link = Link(board := Board(monkeypatch, echo, lag=0.15), MANIFEST)
    assert [link.step([k], [0]).u[0] for k in range(30)] == list(range(30))
    assert 30 < len(board.requests) < 40


def test_sequence_number_wraps(monkeypatch):
    monkeypatch.setattr(link_module.os, "urandom", lambda _: b"\xfe\xff\xff\xff")
    link = Link(board := Board(monkeypatch, echo), MANIFEST)
    assert [link.step([k], [0]).u[0] for k in range(3)] == [0, 1, 2]
    assert [request.sequence for request in board.requests] == [2**32 - 1, 0, 1]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda request, _: b"", "dead link: no reply"),
        (lambda request, _: encode(request), "dead link: no reply"),
        (lambda request, _: b"login: \xc0", "dead link: only damaged frames"),
        (lambda request, _: encode(Frame(0x81, request.sequence, b"\x02" + bytes(32))), "version 1"),
        (lambda request, _: encode(Frame(0x81, request.sequence, b"\x01" + bytes(32))), "wrong firmware"),
    ],
    ids=["silent", "loopback", "wrong baud", "newer", "other filter"],
)
def test_failed_handshake_is_named_within_seconds(monkeypatch, answer, message):
    with pytest.raises(LinkError, match=message):
        Link(board := Board(monkeypatch, answer), MANIFEST).greet()
    assert board.now < 3.1


def test_reply_of_another_size_is_refused(monkeypatch):
    board = Board(monkeypatch, lambda request, _: encode(Frame(Kind.STEP_REPLY, request.sequence, bytes(3))))
    with pytest.raises(LinkError, match="3 bytes in place of 9"):
        Link(board, MANIFEST).step([0], [0])
