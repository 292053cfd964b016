"""How long the same code takes to compile for each kind of machine: python benchmarks/compiling.py"""

import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from targets import TARGETS, object_code, sources


def seconds(texts, target):
    began = time.perf_counter()
    for text in texts:
        object_code(text, target)
    return time.perf_counter() - began


if __name__ == "__main__":
    for name, target in TARGETS.items():
        texts = sources(target)
        print(f"{name:16}{min(seconds(texts, target) for _ in range(3)):5.2f} s for {len(texts)} functions", flush=True)
