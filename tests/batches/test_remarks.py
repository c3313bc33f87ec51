"""How the warnings of a file's blocks are gathered."""

from ddsp_dereverb.batches.notes import Remarks
from ddsp_dereverb.errors import Message


def test_warnings_are_told_apart_by_their_code_and_say_where_they_apply():
    remarks = Remarks(frames=120, rate=1)
    for start in (0, 30, 90):
        loud = Message("loud", f"is {start} dB loud, or so" if start else "is loud", "lower it")
        remarks.add_at(range(start, start + 30), [loud, f"fault {start // 90}"])
    for start in (0, 60):
        remarks.add_at(range(start, start + 60), [Message("hum", "hums")])
        remarks.add(["is odd"])
    assert [(each.code, each) for each in remarks.listed()] == [
        ("other", "is odd"),
        ("loud", "is loud; lower it (0:00 to 1:00, 1:30 to 2:00)"),
        ("other", "fault 0 (0:00 to 1:00)"),
        ("other", "fault 1 (1:30 to 2:00)"),
        ("hum", "hums"),
    ]
