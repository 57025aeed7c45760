import pytest

from h2coord.coordinator.membership import read_frame
from h2coord.wire.codec import ProtocolError, encode
from h2coord.wire.inprocess import frame_of
from h2coord.wire.messages import ReportBatch


@pytest.mark.parametrize("size", [8, 2**16 - 8, 2**16, 2**20])
def test_a_frame_within_one_process_reads_and_counts_as_it_would_on_a_wire(size):
    reports = ReportBatch("run", 0, 7, 1, bytearray(range(8)) * (size // 8), silent=b"\1")
    frame = frame_of(reports)
    assert len(frame) == len(encode(reports))
    assert read_frame(frame, len(frame)) == reports
    with pytest.raises(ProtocolError):
        read_frame(frame, len(frame) - 1)
