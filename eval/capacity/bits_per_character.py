"""What kinds of message cost under a prior, beside the general compressors."""

import bz2
import inspect
import lzma
import random
import textwrap
import zlib
from pathlib import Path

from matplotlib.cbook import get_sample_data

from eval.common import parser, result_name, save
from mcg.codes import message_bits
from mcg.priors import LanguageModel

# A message's check is left out, as the compressors have none.
CHECK_BITS = 40
# Each file is cut to this many characters.
SIZE = 2000
# The general compressors, by name.
COMPRESSORS = {
    "deflate": lambda data: zlib.compress(data, 9, wbits=-15),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
}


def as_bytes(message: str | bytes) -> bytes:
    """Return what a compressor is given."""
    return message.encode() if isinstance(message, str) else message


options = parser(__doc__, samples=1000)
options.add_argument("sentences", type=Path, help="a UTF-8 file with one sentence a line")
given = options.parse_args()
sentences = given.sentences.read_text("utf-8").splitlines()[: given.samples]
model = LanguageModel(given.prior)

files = {
    "English": " ".join(sentences),
    "Python": inspect.getsource(textwrap),
    "JSON": (Path(__file__).parents[2] / "priors/english/tokenizer.json").read_text("utf-8"),
    "CSV": Path(get_sample_data("msft.csv", asfileobj=False)).read_text("utf-8"),
}
kinds = {"one sentence": sentences}
kinds |= {name: [text[:SIZE]] for name, text in files.items()}
kinds["random bytes"] = [random.Random(0).randbytes(SIZE)]

rows = []
for kind, messages in kinds.items():
    bits = {"mcg": sum(message_bits(message, model) - CHECK_BITS for message in messages)}
    for name, compress in COMPRESSORS.items():
        bits[name] = sum(8 * len(compress(as_bytes(message))) for message in messages)
    size = sum(map(len, messages))
    rows.append(
        {"kind": kind, "characters": size} | {name: cost / size for name, cost in bits.items()}
    )
save(result_name("capacity/bits-per-character", given.prior), rows)
