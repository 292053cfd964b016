"""Time and memory against the number of subjects, each size in its own process.

python benchmarks/scale.py 100 1000 10000 100000 1000000
python benchmarks/scale.py --no-batch 10000 100000
python benchmarks/scale.py --device cuda --dtype float32 100000
"""

import argparse
import multiprocessing
import resource
import time

import pandas as pd
import torch
from studies import TRUTH, Oral, oral_study

import torchnlme as nlme


def measure(subjects, options):
    settings = {"device": options.device, "dtype": getattr(torch, options.dtype), "progress": False}
    method = nlme.SAEM(batch=subjects if options.no_batch else options.batch)
    nlme.fit(Oral(), oral_study(100), **settings)
    frame, start = oral_study(subjects), time.perf_counter()
    fit = nlme.fit(Oral(), frame, method, **settings)
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    worst = ((fit.estimates["estimate"] - pd.Series(TRUTH)) / fit.estimates["se"]).abs().max()
    print(
        f"{subjects:>9,}{seconds:10.2f}{memory:9.2f}{fit._summary.noise:14.3f}{worst:17.1f}{fit.converged!s:>11}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("subjects", type=int, nargs="+")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--batch", type=int)
    parser.add_argument("--no-batch", action="store_true")
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.exit(message="Skipped: there is no GPU here.\n")
    print(" subjects   seconds  peak GB  MC error, SE  from truth, SE  converged")
    for subjects in options.subjects:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(subjects, options))
        process.start()
        process.join()
