"""The paper's first experiment: error rate against message length, at two temperatures."""

from common import RESULTS, parser, result_name, save

import mcg.eval

# The last length of each is beyond every coupler, with the bundled prior.
LENGTHS = {
    "CodeCart": [25, 35, 45, 70, 85, 95, 105, 115, 140],
    "CodePong": [250, 450, 850, 1000, 1200],
}

if __name__ == "__main__":
    options = parser(__doc__, samples=100)
    options.add_argument("game", choices=LENGTHS)
    options.add_argument("--tokens", type=int, nargs="+")
    options.add_argument("--agents", nargs="+")
    options.add_argument("--couplers", nargs="+", default=["arimec", "fimec", "interval"])
    options.add_argument("--jobs", type=int, default=1)
    options.add_argument("--journal")
    given = options.parse_args()
    rows = mcg.eval.sweep(
        given.game,
        tokens=given.tokens or LENGTHS[given.game],
        games=given.samples,
        couplers=given.couplers,
        agents=given.agents or [given.game, f"{given.game}-cool"],
        prior=given.prior,
        jobs=given.jobs,
        journal=given.journal,
        progress=True,
    )
    name = result_name(given.game.lower(), given.prior)
    save(name, rows)
    mcg.eval.plot(rows, RESULTS / f"{name}.png")
