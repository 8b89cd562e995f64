"""Wall time and peak memory of whole commands, on Linux. Use an idle machine."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from eval.common import SENTENCES, save


def measure(*arguments: object) -> dict[str, float]:
    """Run one command in a new process."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "mcg", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return {"seconds": time.perf_counter() - start, "peak_mb": usage.ru_maxrss / 1e3}


rng = random.Random(0)
text = " ".join(rng.choices(SENTENCES, k=400)).encode()
messages = {
    "a sentence": SENTENCES[0].encode(),
    "1 kB of text": text[:1000],
    "10 kB of text": text[:10_000],
    "10 kB of bytes": rng.randbytes(10_000),
    "100 kB of bytes": rng.randbytes(100_000),
}
rows = []
with tempfile.TemporaryDirectory() as folder:
    original, run, copy = (Path(folder, name) for name in ("original", "run.npz", "copy"))
    measure("demo")  # Fills Numba's cache.
    for name, message in messages.items():
        original.write_bytes(message)
        sending = measure("send", "CodeCart", "--file", original, "-o", run, "--seed", 0)
        receiving = measure("receive", run, "-o", copy)
        if copy.read_bytes() != message:
            raise RuntimeError(f"{name} did not come back")
        rows += [
            {"command": f"send {name}", **sending},
            {"command": f"receive {name}", **receiving},
        ]
for games, jobs in [(100, 1), (400, 1), (400, 2)]:
    arguments = f"eval CodeCart --tokens 100 --trials {games} --jobs {jobs}"
    rows.append({"command": arguments, **measure(*arguments.split())})
save("speed/commands", rows)
