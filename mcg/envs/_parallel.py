"""Making the two-player game, whose class needs PettingZoo."""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from mcg._utils.errors import McgError, missing_extra
from mcg.agents.adapters import resolve_agent
from mcg.envs._referee import Referee
from mcg.envs._setup import GameSetup
from mcg.envs._spec import CODING_GAME, bundled_games, find_game, make_base

if TYPE_CHECKING:
    from mcg.envs._two_players import TwoPlayerGame


def parallel_env(game: Any, **options: Any) -> "TwoPlayerGame":
    """Make a Markov coding game for PettingZoo, with the agents `sender` and `receiver`.

    The sender observes `state` and `message`, and plays the base environment. The receiver
    observes `state`, the executed `action` that led to it, and `phase`: 0 before any action, 1
    during play, and 2 once the base episode is over. One more step then takes the receiver's
    action as its guess. Both get the base rewards, and `priority` for a right guess.

    Beside PettingZoo's methods, `meme_action(agent)` returns MEME's action for either player, and
    `meme_belief()` returns its receiver's posterior so far.

    Args:
        game: A bundled game, a game's TOML file or a Gymnasium id. The id of a coding game brings
            the options that it was registered with.
        **options: `render_mode`, `episode_steps`, and those of `MarkovCodingGame` except
            `receiver`. Any other goes to the base environment.
    """
    try:
        from mcg.envs._two_players import TwoPlayerGame
    except ImportError as error:
        raise missing_extra("the two-player game", "pettingzoo") from error
    if "receiver" in options:
        raise McgError("the two-player game takes no receiver=; its guess is the receiver's action")
    options = {"game": game, **_registered_options(game), **options}
    options.pop("receiver", None)
    spec = find_game(options.pop("game"))
    env, options = make_base(spec, Referee, options)
    name = spec.receiver_agent or spec.agent
    if "agent" not in options and name:
        own = resolve_agent(name, temperature=options.pop("temperature", None))
        with contextlib.suppress(McgError):  # Two learners need no agent, as with `pixels=True`.
            options["agent"] = GameSetup(env, own).agent
    return TwoPlayerGame(Referee(env, **options))


def _registered_options(game: Any) -> dict[str, Any]:
    """Return the options of the Gymnasium coding game of this name, if there is one."""
    if not isinstance(game, str):
        return {}
    module, _, name = game.rpartition(":")
    with contextlib.suppress(ImportError, TypeError, ValueError):  # Making the game reports it.
        importlib.import_module(module or "mcg")
    registration = gym.registry.get(f"mcg/{game}-v0" if game in bundled_games() else name)
    return registration.kwargs if registration and registration.entry_point == CODING_GAME else {}
