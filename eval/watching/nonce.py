"""What a key's nonce costs a reader of CodeCart's noisy states, in footage and in time.

Each game broadcasts 8 random bytes without a key, and again with one. The nonces are fresh in each
run, so the counts vary a little.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from eval.common import parser, save
from mcg.stego import Key
from mcg.watching import UnreadError, broadcast, detect, watch

NOISE = [0.05, 0.035, 0.004, 0.03]  # Each column's standard deviation.
ROWS = {"watch": (250, 350, 450), "detect": (100, 200, 300)}


def succeeds(task: str, log: Path, message: bytes, key: Key | None) -> bool:
    """Say whether the message is read or detected."""
    if task == "detect":
        return detect("CodeCart", log, message, key=key).detected
    try:
        return watch("CodeCart", log, key=key).message == message
    except UnreadError:
        return False


def timed(task: str, rows: np.ndarray, message: bytes, key: Key | None) -> tuple[bool, float]:
    """Return whether the task succeeds on some rows, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(log := Path(folder, "log.csv"), rows, delimiter=",")
        start = time.process_time()
        return succeeds(task, log, message, key), time.process_time() - start


def played(message: bytes, key: Key | None, seed: int, episodes: int) -> np.ndarray:
    """Return the noisy states of a broadcast."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        broadcast("CodeCart", message, log, key=key, seed=seed, episodes=episodes, read_back=False)
        rows = np.loadtxt(log, delimiter=",", skiprows=1)
    return rows + np.random.default_rng(seed).normal(0, NOISE, rows.shape)


def main() -> None:
    """Measure each task at each length, without a key and with one."""
    games, results = parser(__doc__, 20).parse_args().samples, []
    messages = [np.random.default_rng(seed).bytes(8) for seed in range(games)]
    for key in (None, Key.generate()):
        logs = [played(message, key, seed, 1) for seed, message in enumerate(messages)]
        for task, lengths in ROWS.items():
            for length in lengths:
                runs = [
                    timed(task, x[:length], y, key) for x, y in zip(logs, messages, strict=True)
                ]
                passed, seconds = zip(*runs, strict=True)
                row = {"key": bool(key), "task": task, "rows": length, "games": games}
                results.append(row | {"passed": sum(passed), "seconds": np.median(seconds)})
        _, seconds = timed("watch", played(b"", Key.generate(), 0, 10), b"", key)
        results.append({"key": bool(key), "task": "find nothing", "rows": 5000, "seconds": seconds})
    save("watching/nonce", results)


if __name__ == "__main__":
    main()
