"""Every method at its real block size, eight at a time, within what CUDA and MPS can do."""

import pytest
import torch
from support.accelerator import audit

from ddsp_dereverb.batches.selftest import CASES, Case, block_seconds

BATCH = 8
# The longest FFTs and the finest pooling come with the highest rate.
SIZES = [*((case, 48_000) for case in CASES), (Case("auto", 1, profile=True), 192_000)]


def audited(case, rate):
    model = case.model(16_000).to("meta")
    frames = round(block_seconds(model, case.channels, rate) * rate)
    with audit() as found:
        audio = torch.empty(BATCH, case.channels, frames, device="meta")
        getattr(model, "process", model)(audio, rate)
    return found


@pytest.mark.parametrize(("case", "rate"), SIZES, ids=lambda value: getattr(value, "method", None))
def test_no_operation_is_beyond_a_gpu(case, rate):
    found = audited(case, rate)
    assert not found.findings
    # At its worst: clipped, with separate talkers, and with a profile that does not fit.
    assert found.waits.total() <= (9 if case.profile else 4), found.waits
