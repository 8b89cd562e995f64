"""What the scripts here share: options, and the results files."""

import argparse
import json
import platform
import re
from pathlib import Path
from typing import Any

# Every script writes its figures here, under a name such as "speed/couplers".
RESULTS = Path(__file__).parent / "results"
# Short English messages, written for this project.
SENTENCES = (Path(__file__).parent / "data" / "everyday.txt").read_text("utf-8").splitlines()
OTHER_MACHINE = {
    "OMP_NUM_THREADS": "1",
    "ATEN_CPU_CAPABILITY": "default",
    "MKL_CBWR": "COMPATIBLE",
    "NUMBA_CPU_NAME": "generic",
}
"""A process with these variables has other threads and vector instructions."""


def parser(description: str | None, samples: int) -> argparse.ArgumentParser:
    """Start a script's options with the model and the number of samples."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--prior", default="english", help="a hub id, model folder or GGUF file")
    options.add_argument("--samples", type=int, default=samples)
    return options


def result_name(stem: str, prior: str) -> str:
    """Keep another model's results apart from the bundled one's."""
    return stem if prior == "english" else f"{stem}-{Path(prior).name.split('.')[0].lower()}"


def save(name: str, results: Any, folder: Path = RESULTS, *, show: bool = True) -> None:
    """Write results with the hardware, and print them unless `show` is false."""
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    hardware = named[1] if named else platform.processor()
    rows = results if isinstance(results, list) else [results]
    rounded = json.loads(json.dumps(rows), parse_float=lambda text: float(f"{float(text):.5g}"))
    lines = ",\n".join(f"  {json.dumps(row)}" for row in rounded)
    if show:
        print(lines)
    text = f'{{"hardware": {json.dumps(hardware)}, "results": [\n{lines}\n]}}\n'
    draft = folder / f"{name}.json.part"  # An interruption must not cut earlier results short.
    draft.write_text(text)
    draft.replace(folder / f"{name}.json")


def load(name: str, folder: Path = RESULTS) -> list[Any]:
    """Return the rows that `save` wrote, if it has."""
    path = folder / f"{name}.json"
    return json.loads(path.read_text())["results"] if path.exists() else []


def update(name: str, rows: list[dict[str, Any]], *keys: str) -> None:
    """Save rows among those of earlier runs. Each replaces the one that has the same `keys`."""
    save(name, list({tuple(row[key] for key in keys): row for row in load(name) + rows}.values()))
