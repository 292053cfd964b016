"""How problems are laid out over lanes and threads does not change their results."""

import pytest
import torch
from native.harness import compiled, kernel_of, plain, problems, run

from torchnlme._native import kernel
from torchnlme._native.control import while_loop
from torchnlme._native.target import host


def uneven(t, w, u):
    """Each problem has its own number of rows, and of rounds."""
    target = ((t * u[0]).exp().cumsum(0) * (w + u[1]).log() ** 2).sum() ** 3 + (u**2)[(w[-1:] > 0.6).long()][0]
    return while_loop(lambda x: (x * x / target - 1).abs() > 1e-13, lambda x: ((x + target / x) / 2,), target + 1)[0]


def with_gradient(t, w, u):
    gradient, value = torch.func.grad_and_value(lambda u: uneven(t, w, u))(u)
    return torch.cat([value[None], gradient])


@pytest.mark.parametrize(("lanes", "lacking"), [(4, ("avx512", "avx10")), (2, ("avx", "fma"))])
def test_fewer_lanes_give_the_same(monkeypatch, lanes, lacking):
    if host().lanes <= lanes:
        pytest.skip(f"this processor has no more than {lanes} lanes")
    given = problems([1, 9, 2, 4, 30], draws=3)
    widest = compiled(uneven, given, gradients=(0,))
    features = [feature for feature in host().features.split(",") if not feature[1:].startswith(lacking)]
    monkeypatch.setattr(kernel, "host", lambda: host()._replace(cpu="x86-64", features=",".join(features)))
    narrow = kernel_of(uneven, given.size, gradients=(0,))
    assert narrow.target.lanes == lanes
    torch.testing.assert_close(run(narrow, given), widest, rtol=1e-12, atol=0)
    torch.testing.assert_close(widest, plain(with_gradient, given), rtol=1e-10, atol=0)


@pytest.mark.parametrize("draws", [1, 3, 8, 13])
def test_results_by_row(draws):
    def task(t, w, u):
        return torch.stack([(t * u[0]).cumsum(0), w * u[1] - t.mean()], 1)

    given = problems([1, 9, 2, 4], draws)
    torch.testing.assert_close(compiled(task, given, by_row=True), plain(task, given, by_row=True), rtol=0, atol=1e-13)


def test_threads_do_not_change_the_result():
    given, code = problems(draws=50_001), kernel_of(uneven, 2, gradients=(0,))
    assert torch.equal(run(code, given, threads=1), run(code, given, threads=2))


def test_a_gradient_through_a_loop_that_outgrows_the_first_tape():
    rounds, given = 100_000, problems(draws=1, size=1)

    def compounded(t, w, u):
        def grow(count, x):
            return count + 1, x * (1 + u[0] / rounds)

        return while_loop(lambda count, x: count < rounds, grow, torch.zeros(()), t[0])[1]

    factor, first = 1 + given.draws / rounds, given.table[given.starts[:-1], 0, None, None]
    expected = first * torch.cat([factor**rounds, factor ** (rounds - 1)], 2)
    torch.testing.assert_close(compiled(compounded, given, gradients=(0,)), expected, rtol=1e-9, atol=0)
