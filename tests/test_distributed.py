"""Two processes over gloo, on the loopback address."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from estimators.test_networks import PRIORS, SPELLINGS, additive, study
from support import Oral, assert_same_fit, lines, lines_data, oral_data

import torchnlme as nlme

PRELUDE = """
import os, sys, time, datetime, torch, torchnlme as nlme
from support import Oral, oral_data
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", f"file://{os.getcwd()}/meeting", world_size=2, rank=rank)
frame = oral_data(41)
"""


def run_both(folder, code):
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parent),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", PRELUDE + code, str(rank)], **options) for rank in range(2)]
    try:
        return [(process.communicate(timeout=180)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def test_uneven_shares_give_the_answer_of_one_process(tmp_path):
    code = """
nlme.fit(Oral(), frame, checkpoint="state").save(f"dealt{rank}")
nlme.fit(Oral(), frame, "focei").save(f"focei{rank}")
nlme.fit(Oral(), frame[(frame["id"] < 5) == (rank == 0)], nlme.SAEM(batch=20)).save(f"own{rank}")
"""
    results = run_both(tmp_path, code)
    assert [status for _, status in results] == [0, 0], results
    for name, method in {"dealt": "saem", "focei": "focei", "own": "saem"}.items():
        first, second, alone = (
            nlme.load(tmp_path / f"{name}0"),
            nlme.load(tmp_path / f"{name}1"),
            nlme.fit(Oral(), oral_data(41), method),
        )
        assert first.estimates.equals(second.estimates)
        assert_same_fit(alone, first)
        assert first.ofv == pytest.approx(alone.ofv, abs=0.1)
        assert len(first.individual) == (5 if name == "own" else 41)
        np.testing.assert_allclose(first.individual["V"], alone.individual["V"][: len(first.individual)], rtol=5e-3)


def test_a_network_gives_the_answer_of_one_process(tmp_path):
    code = """
from estimators.test_networks import PRIORS, SPELLINGS, additive, study
nlme.fit(additive(SPELLINGS["by row"][0]), study(), priors=PRIORS).save(f"net{rank}")
"""
    results = run_both(tmp_path, code)
    assert [status for _, status in results] == [0, 0], results
    first, second = (nlme.load(tmp_path / f"net{rank}") for rank in range(2))
    alone = nlme.fit(additive(SPELLINGS["by row"][0]), study(), priors=PRIORS)
    assert first.estimates.equals(second.estimates)
    assert first.ofv == pytest.approx(alone.ofv, abs=0.5)
    np.testing.assert_allclose(first.estimates[["estimate", "se"]][:3], alone.estimates[["estimate", "se"]][:3], 0.15)


def test_a_mixture_with_a_prior_gives_the_answer_of_one_process(tmp_path):
    code = """
from support import lines, lines_data
priors = {"slope0": torch.distributions.Normal(0.0, 0.1)}
for method in ("saem", "foce"):
    nlme.fit(lines((0.0, 0.0), (0.2, 0.8)), lines_data(), method, priors=priors).save(f"{method}{rank}")
"""
    results = run_both(tmp_path, code)
    assert [status for _, status in results] == [0, 0], results
    for method in ("saem", "foce"):
        priors = {"slope0": torch.distributions.Normal(0.0, 0.1)}
        alone = nlme.fit(lines((0.0, 0.0), (0.2, 0.8)), lines_data(), method, priors=priors)
        shared = nlme.load(tmp_path / f"{method}1")
        assert_same_fit(alone, shared)
        np.testing.assert_allclose(shared.individual, alone.individual, atol=0.03)


def test_bad_data_on_one_rank_ends_the_other_even_if_that_rank_lives_on(tmp_path):
    code = """
share = frame[frame["id"] % 2 == rank].astype({"y": object})
if rank:
    share.loc[9, "y"] = "oops"
try:
    nlme.fit(Oral(), share)
except Exception as error:
    print(error)
    open(f"ended{rank}", "w").close()
while not os.path.exists("ended0"):
    time.sleep(0.1)
"""
    (first, _), (second, _) = run_both(tmp_path, code)
    assert "rank 1 met an error" in first
    assert "row 9 (subject 1): 'oops'" in second


def test_a_rank_that_dies_ends_the_other(tmp_path):
    code = """
if rank:
    nlme._estimators.saem.Trainer.review = lambda *_: os._exit(9)
nlme.fit(Oral(), frame)
"""
    (output, status), (_, killed) = run_both(tmp_path, code)
    assert (status, killed) == (1, 9)
    assert "Another process has died" in output


def test_refits_are_shared_out_and_give_the_answer_of_one_process(tmp_path):
    code = """
from torchnlme._refitting import bootstrap
usual, done = bootstrap._Replicates.__call__, []
bootstrap._Replicates.__call__ = lambda self, number: done.append(number) or usual(self, number)
frame["z"] = frame["id"] % 3
nlme.fit(Oral(), frame, distributed=False).bootstrap(19, checkpoint="state").estimates.to_pickle(f"boot{rank}")
nlme.search_covariates(Oral(), frame, {"V": ["z"], "k": ["z"]}, forward=0.99).steps.to_pickle(f"steps{rank}")
assert done == list(range(rank, 19, 2)), done
"""
    results = run_both(tmp_path, code)
    assert [status for _, status in results] == [0, 0], results
    frame = oral_data(41).assign(z=lambda rows: rows["id"] % 3)
    alone = {
        "boot": nlme.fit(Oral(), frame).bootstrap(19).estimates,
        "steps": nlme.search_covariates(Oral(), frame, {"V": ["z"], "k": ["z"]}, forward=0.99).steps,
    }
    for name, rank in itertools.product(alone, range(2)):
        pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / f"{name}{rank}"), alone[name])
