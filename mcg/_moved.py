"""Public names that a release promised from one package, and the package that now holds each."""

MOVED = {
    "mcg.agents": {
        "Guess": "mcg.codes",
        "Receiver": "mcg.meme",
        "Sender": "mcg.meme",
        "Trajectory": "mcg.trajectories",
        "UndeliveredError": "mcg.games",
        "load_agent": "mcg.adapters",
        "receive": "mcg.games",
    },
}
