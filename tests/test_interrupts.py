"""Ctrl-C at any moment of a fit leaves torch as it was found, and the next fit as it would have been."""

import sys
import threading
import warnings
from collections import OrderedDict, defaultdict
from contextlib import suppress

import numpy as np
import pytest
import torch
from support import Oral, oral_data
from torch.distributions import Distribution
from torch.overrides import _get_current_function_mode_stack
from torch.utils import _python_dispatch

import torchnlme as nlme
from torchnlme._density import compiled
from torchnlme._native.state import settings_lock
from torchnlme._native.trace import active_tracer

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
FRAME = oral_data(12)
# The code that changes a setting, or puts it back.
SWITCHES = ("torchnlme._native.state", "torchnlme._density.session", "torch.utils._python_dispatch")
SWITCHES += ("torch.autograd.grad_mode", "torch.utils._device")


def is_free(lock):
    """For another thread, that is: this one could take a lock that it had left held."""
    taken = []
    thread = threading.Thread(target=lambda: lock.acquire(blocking=False) and taken.append(lock.release()))
    thread.start()
    thread.join()
    return bool(taken)


def torch_state():
    return {
        "dtype": torch.get_default_dtype(),
        "device": torch.get_default_device(),
        "threads": torch.get_num_threads(),
        "autograd": torch.is_grad_enabled(),
        "inference": torch.is_inference_mode_enabled(),
        "validation": Distribution._validate_args,
        "dispatch modes": _python_dispatch._get_current_dispatch_mode_stack(),
        "in a dispatch mode": _python_dispatch.is_in_torch_dispatch_mode(),
        "function modes": _get_current_function_mode_stack(),
        "transform": torch._C._functorch.maybe_current_level(),
        "random state": torch.get_rng_state().numpy().tobytes(),
        "tracer": active_tracer.get(),
        "unlocked": is_free(settings_lock) and is_free(compiled._tracing),
    }


def watched_fit(method, watch):
    """Calls `watch(place)` as each Python function starts and each built-in one returns, where Python sees signals."""

    def profile(frame, event, _):
        if event in ("call", "c_return") and frame.f_code.co_filename != __file__:
            watch((frame.f_globals.get("__name__") or "", frame.f_code.co_name, frame.f_lineno))

    model, previous = Oral(), sys.getprofile()
    with warnings.catch_warnings(action="ignore"), suppress(KeyboardInterrupt):
        try:
            sys.setprofile(profile)
            nlme.fit(model, FRAME, method, progress=False)
        finally:
            sys.setprofile(previous)


def visits(method):
    """How often a fit passes each place."""
    counts = defaultdict(int)

    def count(place):
        counts[place] += 1

    watched_fit(method, count)
    return counts


def interrupt(method, target, visit):
    """Gives whether the fit came that far."""
    seen = 0

    def press(place):
        nonlocal seen
        if place == target:
            seen += 1
            if seen == visit:
                raise KeyboardInterrupt

    watched_fit(method, press)
    return seen == visit


def check_interrupts(method, moments, prepare=lambda: None):
    before, found, arrived = nlme.fit(Oral(), FRAME, method), torch_state(), 0
    for place, visit in moments:
        prepare()
        arrived += interrupt(method, place, visit)
        assert torch_state() == found, f"after an interrupt at visit {visit} to {place}"
    assert arrived > 0.8 * len(moments)
    after = nlme.fit(Oral(), FRAME, method)
    assert after.loglik == before.loglik
    assert after.estimates.equals(before.estimates)


def spread(counts, number, packages):
    """Places at random, each at one of its visits. Finalisers are left out, since Python ignores what they raise."""
    rng = np.random.default_rng(0)
    places = [place for place in counts if place[0].startswith(packages) and place[1] != "__del__"]
    chosen = [places[position] for position in rng.choice(len(places), number, replace=False)]
    return [(place, rng.integers(1, counts[place], endpoint=True)) for place in chosen]


def test_while_a_setting_is_changed_or_put_back():
    nlme.fit(Oral(), FRAME, "fo")
    counts = {place: count for place, count in visits("fo").items() if place[0] in SWITCHES}
    assert len(counts) > 20
    check_interrupts("fo", [(place, visit) for place, count in counts.items() for visit in sorted({1, count})])


@pytest.mark.parametrize("method", ["saem", "focei"])
def test_anywhere_in_a_fit(method):
    nlme.fit(Oral(), FRAME, method)
    check_interrupts(method, spread(visits(method), 25, "torch"))


def test_while_compiling(monkeypatch):
    """The last fit uses whatever code the last interrupted one kept."""
    nlme.fit(Oral(), FRAME, "fo")
    monkeypatch.setattr(compiled, "_kernels", OrderedDict())
    moments = spread(visits("fo"), 12, ("torchnlme._native", "torchnlme._density.compiled"))
    check_interrupts("fo", moments, prepare=compiled._kernels.clear)
