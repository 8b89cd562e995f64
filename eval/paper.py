"""The four result figures of Sokota et al. (2024) under GPT-2, over the published points.

The whole run takes about 2 hours of CPU time. If it is interrupted, the same command carries on.
"""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import joblib
import numpy as np
from common import RESULTS, load, save
from papers.plots import PLOTS

from mcg.eval import stego_trials, sweep
from mcg.priors import Factored, LanguageModel, UniformBytes

Row = dict[str, Any]

# The paper's prior and cover model.
MODEL = "gpt2"
# Finished games and points are kept here, and so are the results of other sample counts.
WORK = Path(__file__).parents[1] / "build" / "paper"
# The paper has 100 samples a point, and 1,000 for merging.
SAMPLES = {"CodeCart": 100, "CodePong": 10, "keyed": 100, "linguistic": 100, "merging": 250}
# The counts under --quick.
QUICK_SAMPLES = {"CodeCart": 8, "CodePong": 1, "keyed": 8, "linguistic": 8, "merging": 16}

# The paper's message lengths, in tokens.
TOKENS = [10, 20, 50, 100]
# Its ciphertext sizes, in bytes.
BYTES = [10, 20, 30, 40, 50, 100]
# The length of a keyed or linguistic cover.
COVER_TOKENS = 100
# The authors' code ends each prompt with a line break.
COVER_PROMPT = "Here's an innocuous message:\n"
SECRET_PROMPT = "Here's a secret message:\n"
# The merging figure cuts a ciphertext of this size into components.
MERGED_BITS = 80

# Each sweep's agents, couplers and lengths. The longest lengths are those at which ARIMEC fails.
SWEEPS = {
    "CodeCart": [
        (["CodeCart"], ["arimec-exact", "fimec-shuffled", "fimec"], TOKENS),
        (["CodeCart"], ["arimec", "interval"], [*TOKENS, 125, 150, 200]),
    ],
    "CodePong": [
        (["CodePong-2"], ["fimec-shuffled"], [100, 300, 500]),
        (["CodePong-2"], ["arimec"], [100, 1000, 1400, 1800]),
    ],
}


class Point(NamedTuple):
    """One point of a steganography figure.

    Attributes:
        figure: "keyed", "linguistic" or "merging".
        coupler: Its name.
        size: The message's bytes, tokens or components, in those three figures.
        cover_tokens: The cover's length.
        merge: Whether the coupler merges.
    """

    figure: str
    coupler: str
    size: int
    cover_tokens: int = COVER_TOKENS
    merge: bool = False


# The points of each steganography figure.
POINTS = {
    "keyed": [
        Point("keyed", coupler, size) for coupler in ("arimec-exact", "fimec") for size in BYTES
    ],
    # The paper states covers of 100 tokens, but its ARIMEC points match our covers of 50.
    "linguistic": [
        Point("linguistic", coupler, size, cover_tokens)
        for cover_tokens in (COVER_TOKENS, 50)
        for coupler in ("arimec-exact", "fimec-shuffled")
        for size in TOKENS
    ],
    "merging": [
        Point("merging", "fimec", components, cover_tokens, merge)
        for cover_tokens in (10, 20)
        for merge in (False, True)
        for components in (8, 16, 40, 80)
    ],
}


def measure(point: Point, samples: int, model: str) -> Row:
    """Send `samples` messages through covers, and return the point's row."""
    prior: Any
    prompt = ""
    if point.figure == "keyed":
        prior = UniformBytes(point.size)
    elif point.figure == "linguistic":
        prior = LanguageModel(model, prompt=SECRET_PROMPT, length=point.size)
        prompt = COVER_PROMPT
    else:
        values = 2 ** (MERGED_BITS // point.size)
        prior = Factored(np.full((point.size, values), 1 / values))
    cover = LanguageModel(model, prompt=prompt, length=point.cover_tokens)
    measures = stego_trials(prior, cover, point.coupler, merge=point.merge, samples=samples)
    return point._asdict() | {"samples": samples} | measures


@contextlib.contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[None]:
    """Make joblib use local processes, or a Dask cluster."""
    if scheduler is None:
        with joblib.parallel_config(n_jobs=jobs):
            yield
        return
    from distributed import Client

    with Client(scheduler), joblib.parallel_config("dask", n_jobs=-1):
        yield


def stego_rows(figure: str, samples: int, given: argparse.Namespace) -> list[Row]:
    """Measure the points that no earlier run has finished, and return them all."""
    name = f"points-{figure}-{samples}"
    rows = load(name, given.work)
    finished = {Point(*(row[field] for field in Point._fields)) for row in rows}
    missing = [point for point in POINTS[figure] if point not in finished]
    with workers(given.jobs, given.scheduler):
        tasks = (joblib.delayed(measure)(point, samples, given.prior) for point in missing)
        for row in joblib.Parallel(return_as="generator", batch_size=1)(tasks):
            rows.append(row)
            save(name, rows, given.work, show=False)
            print(f"{figure}: {len(rows)} of {len(POINTS[figure])} points", flush=True)
    return rows


def game_rows(counts: dict[str, int], given: argparse.Namespace) -> list[Row]:
    """Play the games that the journal lacks, and return both games' rows."""
    rows = []
    for game, sweeps in SWEEPS.items():
        for agents, couplers, tokens in sweeps:
            measured = sweep(
                game,
                agents=agents,
                couplers=couplers,
                tokens=tokens,
                games=counts[game],
                prior=given.prior,
                jobs=given.jobs,
                scheduler=given.scheduler,
                journal=given.work / "games.jsonl",
                progress=True,
            )
            rows += [{"game": game} | row for row in measured]
    return rows


def main() -> None:
    """Measure and draw the figures that are asked for."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--figures", nargs="+", choices=PLOTS, default=list(PLOTS))
    counts = options.add_mutually_exclusive_group()
    counts.add_argument("--quick", action="store_true", help="few samples, in about ten minutes")
    counts.add_argument("--samples", type=int, help="this many for every point")
    places = options.add_mutually_exclusive_group()
    places.add_argument("--jobs", type=int, default=1, help="local processes")
    places.add_argument("--scheduler", help="a Dask scheduler's address")
    options.add_argument("--prior", default=MODEL, help="another model, for messages and covers")
    options.add_argument("--work", type=Path, default=WORK, help="where finished work is kept")
    given = options.parse_args()

    samples = QUICK_SAMPLES if given.quick else SAMPLES
    if given.samples is not None:
        samples = dict.fromkeys(SAMPLES, given.samples)
    if given.prior != MODEL:
        given.work /= quote(given.prior, safe="")
    # Only the model and counts that the manual states replace its figures.
    folder = RESULTS / "papers" if (given.prior, samples) == (MODEL, SAMPLES) else given.work
    given.work.mkdir(parents=True, exist_ok=True)
    for figure in given.figures:
        if figure == "games":
            rows = game_rows(samples, given)
        else:
            rows = stego_rows(figure, samples[figure], given)
        save(f"paper-{figure}", rows, folder, show=False)
        picture = folder / f"paper-{figure}.png"
        PLOTS[figure](rows).savefig(picture)
        print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
