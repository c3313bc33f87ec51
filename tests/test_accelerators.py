"""What the methods ask of CUDA and MPS. Only the tests named `real_gpu` need one."""

import pytest
import torch
from support.accelerator import audit
from support.pretend_cuda import on_cuda, pretend_cuda

from ddsp_dereverb import Dereverb, Room
from ddsp_dereverb.batches.agreement import agreement_db, made_up_response, made_up_take
from ddsp_dereverb.batches.selftest import CASES, Case, block_seconds
from ddsp_dereverb.networks import LiveNetwork, layers
from ddsp_dereverb.networks.trunk import Bottleneck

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
    """At its real block size, eight at a time."""
    found = audited(case, rate)
    assert not found.findings
    # At its worst: clipped, with two echoes, separate talkers, and a profile that does not fit.
    assert found.waits.total() <= (9 if case.profile else 6), found.waits


RATE = 16_000
RESPONSE = made_up_response(1, RATE)
ROOMS = {
    "blind": (None, 1800, 8),
    "fitting": (RESPONSE, 2500, 12),
    "stale": (RESPONSE * torch.arange(RESPONSE.shape[-1]).sub(100).relu().square().cos(), 2500, 12),
}


@pytest.mark.parametrize(("response", "operations", "copies"), ROOMS.values(), ids=ROOMS)
def test_the_default_makes_few_calls_whatever_the_batch(response, operations, copies):
    model = Dereverb(None if response is None else Room.from_response(response, RATE))
    clips = torch.cat([made_up_take(RESPONSE, 3, RATE, seed) for seed in range(2)])
    expected, totals = model(clips, RATE), []
    with pretend_cuda() as count:
        on_cuda(model)
        for audio in (clips.repeat(2, 1, 1).to("cuda"), clips.to("cuda")):
            count.clear()
            found = model(audio, RATE)
            totals.append([x.total() for x in (count.operations, count.blocking, count.queued)])
        assert count.operations.total() <= operations, count.operations.most_common(20)
        assert (count.blocking + count.queued).total() <= copies, (count.blocking, count.queued)
        assert agreement_db(found.cpu(), expected) > 60
    assert totals[0] == totals[1]


@pytest.mark.parametrize(
    ("work", "blocking", "queued"),
    [
        (lambda x: x + 1, 0, 0),
        (lambda x: x.sum().item(), 1, 0),
        (lambda x: x.tolist(), 1, 0),
        (lambda x: x[x > 0], 1, 0),
        (lambda x: x[[0, 2]], 1, 0),
        (lambda x: x.new_tensor([1.0, 2.0]), 1, 0),
        (lambda x: torch.ones(3).to(x), 1, 0),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), 0, 1),
    ],
)
def test_the_count_sees_copies_both_ways(work, blocking, queued):
    with pretend_cuda() as count:
        values = torch.ones(3, device="cuda")
        count.clear()
        work(values)
        assert (count.blocking.total(), count.queued.total()) == (blocking, queued)
        assert count.operations.total() > 0
        with pytest.raises(RuntimeError, match="two devices"):
            values + torch.ones(3)


def test_no_lstm_runs_in_float16_under_autocast():
    block, live = Bottleneck(16, 2), LiveNetwork(16, 1, 8, 12)
    with pretend_cuda() as count:
        torch.set_autocast_enabled("cuda", True)  # the context manager looks for a driver
        try:
            on_cuda(block)(torch.ones(1, 5, 2, 16, device="cuda"))
            on_cuda(live)(torch.ones(1, 1, 1000, device="cuda"), 8000)
        finally:
            torch.set_autocast_enabled("cuda", False)
    assert count.lstm_dtypes == {torch.float32}


def test_an_lstm_goes_beyond_the_steps_of_cudnn():
    block, rows = Bottleneck(4, 1), torch.randn(2, 2 * layers.MOST_STEPS + 9, 4)
    with torch.no_grad():
        expected = block.recur(rows)
    with pretend_cuda():
        found = on_cuda(block).recur(rows.to("cuda")).cpu()
    torch.testing.assert_close(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA")
def test_on_a_real_gpu_a_long_lstm_keeps_its_small_gradients_under_bfloat16():
    block, rows = Bottleneck(16, 1).cuda(), torch.randn(1, 70_000, 16, device="cuda")
    gradients = []
    for half in (True, False):
        with torch.autocast("cuda", torch.bfloat16, enabled=half):
            loss = 1e-9 * block.recur(rows).float().square().sum()
        gradients.append(torch.autograd.grad(loss, block.along_time.weight_hh_l0)[0].cpu())
    assert agreement_db(*gradients) > 40
