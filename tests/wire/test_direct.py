"""A worker that speaks ZMTP itself, against libzmq's own ROUTER."""

import socket
import tempfile
from contextlib import closing

import pytest
from support import until

from h2coord.wire.direct import GREETING_BYTES, DirectWorker
from h2coord.wire.transport import TransportError
from h2coord.wire.zeromq import ZmqHub

# Around the longest short frame, the first read, and the socket's buffer.
FRAMES = [bytes([size % 251]) * size for size in (1, 255, 256, 3, 4086, 4087, 4088, 4096, 4097, 0, 3_000_000, 7)]


@pytest.fixture
def address():
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be short.
        yield f"ipc://{folder}/hub"


def test_frames_of_any_size_pass_both_ways_in_order_until_the_hub_goes(address):
    hub = ZmqHub(address, 2**22)
    with closing(DirectWorker(address, 10)) as worker:
        with closing(hub):
            for frame in FRAMES:
                worker.send(frame)
            peers, frames = zip(*(hub.receive(10) for _ in FRAMES), strict=True)
            assert list(frames) == FRAMES
            assert worker.receive(0.001) is None and not worker.hub_is_gone()
            for frame in FRAMES:
                hub.send(peers[0], frame)
            assert [worker.receive(10) for _ in FRAMES] == FRAMES
        until(lambda: worker.receive(0.01) is None and worker.hub_is_gone())
        worker.send(b"nobody hears this")


def test_a_frame_that_pauses_halfway_is_not_lost(address):
    with closing(ZmqHub(address, 2**22)), closing(DirectWorker(address, 10)) as worker:
        worker._socket.close()
        worker._socket, other = socket.socketpair()
        with other:
            for piece in (b"\2\0\0", b"\0\0\0\0\0\5ab"):
                other.sendall(piece)
                assert worker.receive(0.001) is None
            other.sendall(b"cde")
            assert worker.receive(10) == b"abcde"


def test_a_hub_that_is_absent_or_mute_is_an_error(address):
    with pytest.raises(TransportError, match="Cannot connect"):
        DirectWorker(address, 10)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address.removeprefix("ipc://"))
        listener.listen()
        with pytest.raises(TransportError, match="timed out"):
            DirectWorker(address, 0.01)
        with listener.accept()[0] as connection:
            assert len(connection.recv(100)) == GREETING_BYTES
