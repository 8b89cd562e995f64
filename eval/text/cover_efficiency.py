"""How much of the cover's entropy a 1,000-bit ciphertext uses, and how far the cover departs."""

from eval.common import parser, result_name, save
from mcg.eval import cover_departures, cover_efficiency
from mcg.priors import LanguageModel

# The midpoint coupler does not keep a cover's distribution, so steganography refuses it.
COUPLERS = ("arimec", "arimec-exact", "fimec", "interval")

given = parser(__doc__, samples=100).parse_args()
model = LanguageModel(given.prior)
rows = [cover_efficiency(model, coupler, samples=given.samples) for coupler in COUPLERS]
rows += cover_departures(model, samples=given.samples)
save(result_name("text/cover-efficiency", given.prior), rows)
