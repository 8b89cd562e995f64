"""The `list` command."""


def list_bundled() -> None:
    """List the bundled games, agents, watchers, priors and couplers."""
    from mcg.agents import bundled_agents
    from mcg.coupling import COUPLERS
    from mcg.envs import bundled_games, find_game
    from mcg.priors import BYTES
    from mcg.priors.models import bundled_models, downloadable_models
    from mcg.watching import bundled_watchers

    print("Games")
    for name in bundled_games():
        print(f"  {name:10}{find_game(name).description}")
    downloads = [f"{name} ({size} MB download)" for name, size in downloadable_models().items()]
    groups = {
        "Agents": bundled_agents(),
        "Watchers": bundled_watchers(),
        "Priors": [*bundled_models(), BYTES, *downloads],
        "Couplers": COUPLERS,
    }
    for title, names in groups.items():
        print(f"{title}\n  {', '.join(names)}")
