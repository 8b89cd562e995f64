"""The `list` command."""


def list_bundled() -> None:
    """List the bundled games, agents, priors and couplers."""
    from mcg.agents._loading import bundled_agents
    from mcg.coupling._named import COUPLERS
    from mcg.envs._spec import bundled_games, find_game
    from mcg.priors._loading import BYTES
    from mcg.priors._locate import bundled_models

    print("Games")
    for name in bundled_games():
        print(f"  {name:10}{find_game(name).description}")
    groups = {
        "Agents": bundled_agents(),
        "Priors": [*bundled_models(), BYTES],
        "Couplers": COUPLERS,
    }
    for title, names in groups.items():
        print(f"{title}\n  {', '.join(names)}")
