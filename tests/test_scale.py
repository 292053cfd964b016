"""Chunks, mini-batches, other devices and dtypes, checkpoints and interrupts."""

import numpy as np
import pytest
import torch
from support import Line, Oral, assert_same_fit, build, constant, line_data, oral_curve, oral_data
from torch.utils._python_dispatch import TorchDispatchMode

import torchnlme as nlme
from torchnlme import _fitting
from torchnlme._data import as_records
from torchnlme._density import density as density_module
from torchnlme._density.batched import Batched
from torchnlme._density.model_density import ModelDensity
from torchnlme._density.session import running
from torchnlme._estimators import checkpoint
from torchnlme._estimators.refine import Refinement
from torchnlme._estimators.saem import Trainer
from torchnlme._results import linearisation


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_chunks_change_only_the_memory(monkeypatch, method):
    frame, largest = oral_data(120), []
    whole = nlme.fit(Oral(), frame, method)
    monkeypatch.setattr(density_module, "_CHUNK_VALUES", 3000)
    monkeypatch.setattr(linearisation, "_VALUES_AT_ONCE", 3000)
    run = ModelDensity.run
    monkeypatch.setattr(
        ModelDensity, "run", lambda *a, **k: (result := run(*a, **k), largest.append(result.numel()))[0]
    )
    chunked = nlme.fit(Oral(), frame, method)
    assert_same_fit(whole, chunked)
    np.testing.assert_allclose(chunked.table("CWRES"), whole.table("CWRES"), atol=0.03)
    assert max(largest) <= 3000


def test_many_subjects_use_mini_batches_and_end_at_the_same_maximum():
    frame = oral_data(4500)
    start = Oral(3, 20, 0.03)
    assert_same_fit(nlme.fit(start, frame, nlme.SAEM(batch=4500)), nlme.fit(start, frame))


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_mini_batch_saem_alone_converges():
    frame = line_data(400).assign(group=lambda f: f["id"] % 2)
    model = Line()
    model.base.covariates = {"group": 0.0}
    exact, alone = (nlme.fit(model, frame, method).estimates for method in ("saem", nlme.SAEM(batch=100, refine=False)))
    assert ((alone["estimate"] - exact["estimate"]).abs() < exact["se"]).all()


def test_float32_gives_the_answer_of_float64():
    frame = oral_data(1000)
    double, single = (nlme.fit(Oral(), frame, dtype=dtype) for dtype in (torch.float64, torch.float32))
    assert_same_fit(double, single)
    assert single.loglik == pytest.approx(double.loglik, abs=5 * np.hypot(single.loglik_se, double.loglik_se))


class Watch(TorchDispatchMode):
    """Records what would make a GPU wait for the host, and any operation that mixes devices."""

    WAITS = (
        "_local_scalar_dense",
        "nonzero",
        "is_nonzero",
        "equal",
        "_unique2",
        "masked_select",
        "_linalg_check_errors",
        "_linalg_eigh",
    )

    def __init__(self):
        super().__init__()
        self.waits, self.strays, self.draws = [], [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        devices = {
            leaf.device.type
            for leaf in torch.utils._pytree.tree_leaves(args)
            if isinstance(leaf, torch.Tensor) and leaf.ndim
        }
        blocking_copy = (
            name == "_to_copy"
            and devices == {"cpu"}
            and str(kwargs.get("device")) == "meta"
            and not kwargs.get("non_blocking")
        )
        self.waits += [name] * (blocking_copy or (name in self.WAITS and "meta" in devices))
        self.strays += [name] * (len(devices) > 1)
        result = func(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.draws.add(result.device.type)
        return result


def with_everything():
    return build(
        lambda m, p, x: m.error(oral_curve(p.ka, p.V, p.k, x.time) + p.shift),
        ("V", "k"),
        ka=nlme.LogNormal(1.0, 0.5),
        V=nlme.LogNormal(8.0, 0.3, {"id / 10": 0.0}),
        k=nlme.LogNormal(0.1, 0.3),
        shift=constant(0.1),
        error=nlme.CombinedError(0.5, 0.1),
    )


@pytest.mark.parametrize(
    ("model", "settings", "dtype"),
    [
        (Oral, {}, torch.float64),
        (with_everything, {"batch": 4}, torch.float32),
        (Oral, {"fast_iterations": 0}, torch.float32),
    ],
)
def test_an_iteration_stays_on_the_device_and_never_waits_for_the_host(model, settings, dtype):
    """Meta tensors have no values, so any read of one raises."""
    device = torch.device("meta")
    with running(dtype):
        density = ModelDensity(model(), as_records(oral_data(8)), device, dtype)
        density._batched = Batched(density.table, density.cells)
        trainer = Trainer(density, nlme.SAEM(**settings), None)
        state = trainer.begin(density.coordinates.start)
        state = state._replace(path=state.path * 3)  # A subject's first visit searches for its mode until it is found.
        with Watch() as watch:
            state = trainer.iterate(state)
    assert (watch.waits, watch.strays, watch.draws) == ([], [], {"meta"})
    assert (state.theta.device, state.subjects.chains.device, state.subjects.chains.dtype) == (device, device, dtype)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("method", ["saem", "focei"])
def test_a_gpu_gives_the_answer_of_the_cpu(dtype, method):
    frame = oral_data(500)
    assert_same_fit(nlme.fit(Oral(), frame, method), nlme.fit(Oral(), frame, method, device="cuda", dtype=dtype))


def test_an_absent_device_is_a_clear_error():
    with pytest.raises(ValueError, match="'cuda:99' is not available here"):
        nlme.fit(Oral(), oral_data(), device="cuda:99")


class Killed(BaseException):
    pass


def stop_after(monkeypatch, steps, error):
    counts = iter(range(steps, -1, -1))

    def tick(*_):
        if next(counts, None) == 0:
            raise error

    monkeypatch.setattr(_fitting.Progress, "__call__", tick)


@pytest.mark.parametrize(
    "method", ["saem", "focei", nlme.SAEM(fast_iterations=2, explore=4, batch=10)], ids=["saem", "focei", "walks"]
)
def test_a_fit_killed_again_and_again_resumes_to_the_same_answer(tmp_path, monkeypatch, method):
    model, frame, path = Oral(3, 20, 0.03), oral_data(), tmp_path / "fit.checkpoint"
    expected, kills, fit = nlme.fit(model, frame, method), 0, None
    monkeypatch.setattr(checkpoint, "_PAUSE", 0)
    while fit is None:
        stop_after(monkeypatch, 2, Killed)
        try:
            fit = nlme.fit(model, frame, method, checkpoint=path)
        except Killed:
            kills += 1
            assert kills < 60
    assert kills >= 2
    assert fit.history.equals(expected.history)
    assert fit.loglik == expected.loglik
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_anything_else_is_refused(tmp_path):
    path = tmp_path / "fit.checkpoint"
    nlme.fit(Oral(), oral_data(), checkpoint=path)
    before, changed = path.read_bytes(), Oral()
    changed.__class__ = type(
        "Oral", (Oral,), {"forward": lambda m, p, x: m.error(oral_curve(p.ka, p.V, p.k, x.time) + 0.1)}
    )
    for model, frame, seed, what in [
        (changed, oral_data(), 0, "model"),
        (Oral(), oral_data(seed=1), 0, "data"),
        (Oral(), oral_data(), 1, "seed"),
    ]:
        with pytest.raises(nlme.DataError, match=f"another {what}"):
            nlme.fit(model, frame, seed=seed, checkpoint=path)
    assert path.read_bytes() == before
    path.write_bytes(before[:100])
    with pytest.raises(nlme.DataError, match="damaged"):
        nlme.fit(Oral(), oral_data(), checkpoint=path)


@pytest.mark.parametrize("method", ["saem", "foce"])
def test_ctrl_c_gives_the_fit_so_far(monkeypatch, method):
    whole = nlme.fit(Oral(3, 20, 0.03), oral_data(), method)
    stop_after(monkeypatch, 3, KeyboardInterrupt)
    with pytest.warns(nlme.FitWarning, match="interrupted"):
        fit = nlme.fit(Oral(3, 20, 0.03), oral_data(), method)
    assert not fit.converged
    assert 2 < len(fit.history) < len(whole.history)
    assert fit.history.equals(whole.history.iloc[: len(fit.history)])
    assert "NOT CONVERGED" in repr(fit)


def test_ctrl_c_while_refining_keeps_the_likelihood_and_standard_errors(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    whole = nlme.fit(Oral(), oral_data())
    monkeypatch.setattr(Refinement, "_finished_if_corners_hold", interrupt)
    with pytest.warns(nlme.FitWarning, match="interrupted"):
        fit = nlme.fit(Oral(), oral_data())
    assert not fit.converged
    assert fit.loglik == whole.loglik
    assert fit.estimates.equals(whole.estimates)
