"""The paper's first experiment: error rate against message length."""

from common import RESULTS, parser, result_name, save

import mcg.eval

# Couplers, and lengths that run from where they all succeed to where they all fail.
GRIDS = {
    "CodeCart": {
        "arimec,arimec-exact,interval": [40, 50, 60, 70, 90, 100, 110, 125],
        "fimec": [10, 15, 20, 25, 30, 35, 40],
    },
    "CodePong": {
        "arimec": [840, 890, 930, 960, 990, 1040],
        "interval": [1010, 1045, 1065, 1085, 1105, 1140],
        "fimec": [290, 315, 330, 345, 360, 385],
    },
}
# The agents that play each game by default.
AGENTS = {"CodeCart": ["CodeCart", "CodeCart-cool"], "CodePong": ["CodePong-2"]}

options = parser(__doc__, samples=100)
options.add_argument("game", choices=GRIDS)
options.add_argument("--tokens", type=int, nargs="+", help="other lengths, for another prior")
options.add_argument("--agents", nargs="+")
options.add_argument("--jobs", type=int, default=1)
options.add_argument("--journal")
given = options.parse_args()
grid = {"arimec,fimec,interval": given.tokens} if given.tokens else GRIDS[given.game]
rows = []
for couplers, tokens in grid.items():
    rows += mcg.eval.sweep(
        given.game,
        tokens=tokens,
        games=given.samples,
        couplers=couplers.split(","),
        agents=given.agents or AGENTS[given.game],
        prior=given.prior,
        jobs=given.jobs,
        journal=given.journal,
        progress=True,
    )
name = result_name(given.game.lower(), given.prior)
save(name, rows)
mcg.eval.plot(rows, RESULTS / f"{name}.png")
