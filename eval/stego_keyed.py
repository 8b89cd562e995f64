"""Information-theoretic steganography: uniform bytes in 100 cover tokens, without merging."""

from common import RESULTS, STEGO_COUPLERS, bits_a_token, parser, result_name, save

from mcg.eval import plot_curves, stego_trials
from mcg.priors import LanguageModel, UniformBytes

given = parser(__doc__, samples=100).parse_args()
cover = LanguageModel(given.prior, length=100)
capacity_bytes = bits_a_token(given.prior, cover.length) * cover.length / 8
rows = []
for coupler in STEGO_COUPLERS:
    for share in (0.5, 0.65, 0.8, 0.95, 1.1):
        size = round(share * capacity_bytes)
        rows.append(
            {"bytes": size}
            | stego_trials(UniformBytes(size), cover, coupler, samples=given.samples)
        )

name = result_name("stego-keyed", given.prior)
save(name, rows)
labels = {"joint_bits": "Joint entropy (bits)", "error_rate": "Error rate"}
plot_curves(rows, RESULTS / f"{name}.png", ("bytes", "Ciphertext (bytes)"), labels)
