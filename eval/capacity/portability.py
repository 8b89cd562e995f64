"""Messages are saved here, and read in a new process with other threads and vector instructions."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mcg
from eval.common import OTHER_MACHINE, SENTENCES, parser, result_name, save
from mcg.priors import LanguageModel
from mcg.stego import Key, hide, reveal

# A message goes through a game, and through a cover with and without a key.
MODES = ("game", "keyed", "linguistic")

options = parser(__doc__, samples=200)
options.add_argument("--characters", type=int, help="cut the sentences, for a slow model")
options.add_argument("--read", type=Path, help="be the receiver, for the files in this folder")
given = options.parse_args()
model = LanguageModel(given.prior)
messages = [SENTENCES[index % len(SENTENCES)][: given.characters] for index in range(given.samples)]
# Each sentence comes round again with the next coupler.
couplers = [("arimec", "interval")[index // len(SENTENCES) % 2] for index in range(given.samples)]


def stego_options(mode: str, folder: Path, index: int) -> dict:
    """Return what the two sides agree on."""
    secret = {"key": folder / "key"} if mode == "keyed" else {"prior": model}
    return {"model": model, "coupler": couplers[index], **secret}


def write(mode: str, folder: Path, index: int) -> None:
    """Save one message."""
    path = folder / f"{mode}-{index}"
    if mode == "game":
        game = mcg.load("CodeCart", prior=model, coupler=couplers[index])
        game.send(messages[index], seed=index).save(path)
    else:
        path.write_bytes(hide(messages[index], **stego_options(mode, folder, index)).encode())


def arrives(mode: str, folder: Path, index: int) -> bool:
    """Read one message."""
    path = folder / f"{mode}-{index}"
    try:
        if mode == "game":
            return mcg.receive(mcg.Trajectory.load(path), prior=model).message == messages[index]
        return (
            reveal(path.read_text("utf-8"), **stego_options(mode, folder, index)) == messages[index]
        )
    except mcg.McgError as error:
        print(error)
        return False


indices = range(given.samples)
if given.read:
    counts = {mode: sum(arrives(mode, given.read, index) for index in indices) for mode in MODES}
    save(result_name("capacity/portability", given.prior), {"sent": given.samples, **counts})
else:
    with tempfile.TemporaryDirectory() as name:
        Key.generate().save(Path(name, "key"))
        for mode in MODES:
            for index in indices:
                write(mode, Path(name), index)
        receiver = [sys.executable, *sys.orig_argv[1:], "--read", name]
        subprocess.run(receiver, env=os.environ | OTHER_MACHINE, check=True)
