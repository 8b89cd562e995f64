"""The Markov coding game as a PettingZoo environment, in which the receiver is a player too."""

import contextlib
import copy
import importlib
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from mcg._utils.errors import McgError, missing_extra
from mcg.agents.adapters import resolve_agent
from mcg.coupling import Belief
from mcg.envs._coding import Referee, Rules, with_channel_of
from mcg.envs._rollout import snapshot
from mcg.envs._setup import GameSetup
from mcg.envs._spec import CODING_GAME, bundled_games, find_game, make_base, split_options
from mcg.meme import Channel, Sender

try:
    from pettingzoo import ParallelEnv
except ImportError:  # It is an extra, which `parallel_env` asks for.
    ParallelEnv = object

SENDER = "sender"
RECEIVER = "receiver"
PLAYERS = (SENDER, RECEIVER)  # PettingZoo calls them agents.

# The `phase` that the receiver observes.
_START = 0  # No action has been taken yet.
_PLAY = 1  # The base episode is under way.
_GUESS = 2  # It is over, and the receiver's next action is its guess.
_PHASES = (_START, _PLAY, _GUESS)

ByPlayer = dict[str, Any]


def parallel_env(game: Any, **options: Any) -> "TwoPlayerGame":
    """Make a Markov coding game for PettingZoo, with the agents `sender` and `receiver`.

    The sender observes `state` and `message`, and plays the base environment. The receiver
    observes `state`, the executed `action` that led to it unless `states_only`, and `phase`: 0
    before any action, 1 during play, and 2 once the base episode is over. One more step then takes
    the receiver's action as its guess. Both get the base rewards, and `priority` for a right guess.

    Beside PettingZoo's methods, `meme_action(agent)` returns MEME's action for either player, and
    `meme_belief()` returns its receiver's posterior so far.

    Args:
        game: A bundled game, a game's TOML file or a Gymnasium id. The id of a coding game brings
            the options that it was registered with.
        **options: `render_mode`, `episode_steps`, and those of `MarkovCodingGame` except
            `receiver`. Any other goes to the base environment.
    """
    if ParallelEnv is object:
        raise missing_extra("the two-player game", "pettingzoo")
    if "receiver" in options:
        raise McgError("the two-player game takes no receiver=; its guess is the receiver's action")
    options = {"game": game, **_registered_options(game), **options}
    options.pop("receiver", None)
    spec = find_game(options.pop("game"))
    base, options = split_options(Rules, options)
    env = make_base(spec, base)
    name = spec.receiver_agent or spec.agent
    if "agent" not in options and name:
        own = resolve_agent(name, temperature=options.pop("temperature", None))
        # Two learners need no agent, as with `pixels=True`, and no dynamics to go with one.
        with contextlib.suppress(McgError):
            agent = GameSetup(env, own).agent
            if options.get("dynamics") is None:
                Channel.of(agent, env, 0.0, options.get("states_only"))
            options["agent"] = agent
    if options.get("agent") is None:
        options = with_channel_of(spec, options)
    return TwoPlayerGame(Rules(env, **options))


def _registered_options(game: Any) -> dict[str, Any]:
    """Return the options of the Gymnasium coding game of this name, if there is one."""
    if not isinstance(game, str):
        return {}
    module, _, name = game.rpartition(":")
    with contextlib.suppress(ImportError, TypeError, ValueError):  # Making the game reports it.
        importlib.import_module(module or "mcg")
    registration = gym.registry.get(f"mcg/{game}-v0" if game in bundled_games() else name)
    return registration.kwargs if registration and registration.entry_point == CODING_GAME else {}


class TwoPlayerGame(ParallelEnv):
    """What `parallel_env` returns."""

    def __init__(self, rules: Rules) -> None:
        self._rules, self._referee = rules, Referee(rules)
        env = rules.env
        self._meme_sender: _MemeSender | None = None
        self._phase = _START
        self.metadata = {**env.metadata, "name": "markov_coding_game"}
        self.render_mode = env.render_mode
        self.possible_agents = list(PLAYERS)
        self.agents: list[str] = []
        # The copies let each space be seeded apart from the others.
        self.action_spaces = {
            SENDER: env.action_space,
            RECEIVER: copy.deepcopy(rules.messages),
        }
        seen = {"state": copy.deepcopy(env.observation_space)}
        if not rules.states_only:
            seen["action"] = copy.deepcopy(env.action_space)
        receiver_space = gym.spaces.Dict(
            [*seen.items(), ("phase", gym.spaces.Discrete(len(_PHASES)))]
        )
        sender_space = gym.spaces.Dict(state=env.observation_space, message=rules.messages)
        self.observation_spaces = {SENDER: sender_space, RECEIVER: receiver_space}
        self._placeholders = {
            player: _fixed_member(self.action_spaces[player]) for player in PLAYERS
        }

    def observation_space(self, agent: str) -> gym.Space[Any]:
        """Return the space of a player's observations."""
        return self.observation_spaces[_checked_player(agent)]

    def action_space(self, agent: str) -> gym.Space[Any]:
        """Return the base environment's actions for the sender, and messages for the receiver."""
        return self.action_spaces[_checked_player(agent)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByPlayer, ByPlayer]:
        """Start an episode. The message is drawn from the prior, or is `options["message"]`."""
        state, info = self._referee.reset(seed, options)
        self.agents, self._phase = list(PLAYERS), _START
        self._meme_sender = None
        return self._observations(state), {SENDER: info, RECEIVER: {}}

    def step(self, actions: ByPlayer) -> tuple[ByPlayer, ByPlayer, ByPlayer, ByPlayer, ByPlayer]:
        """Play the sender's action or, once the base episode is over, the receiver's guess.

        The other player's action is ignored, and may be left out.
        """
        if not self.agents:
            raise McgError("no episode is under way; call reset() first")
        referee, player = self._referee, self._player_to_move()
        if not isinstance(actions, Mapping) or player not in actions:
            raise McgError(f"it is the {player}'s turn, but the actions have no key {player!r}")
        if player == SENDER:
            action = _member_of(self.action_spaces[SENDER], actions[SENDER])
            state, reward, terminated, truncated, info = referee.step(action)
            self._phase = _GUESS if terminated or truncated else _PLAY
            infos = {SENDER: info, RECEIVER: {}}
        else:
            guess = self._rules.symbols_of(actions[RECEIVER], "guess")
            reward, verdict = self._rules.judge(guess, referee.message)
            state = snapshot(referee.states[-1])
            infos = {each: copy.deepcopy(verdict) for each in PLAYERS}
            self.agents = []
        return (
            self._observations(state),
            dict.fromkeys(PLAYERS, float(reward)),
            dict.fromkeys(PLAYERS, not self.agents),
            dict.fromkeys(PLAYERS, False),  # Nothing follows the guess, so no value is cut off.
            infos,
        )

    def meme_action(self, agent: str) -> Any:
        """Return what MEME would do now as a player. As the sender, it must play every step."""
        if _checked_player(agent) != self._player_to_move():
            return copy.deepcopy(self._placeholders[agent])
        if agent == RECEIVER:
            return np.array(self.meme_belief().draw(None)[0])
        if not self._meme_sender:
            sender = self._rules.meme_sender(self._referee.message, self._referee.seed)
            self._meme_sender = _MemeSender(sender)
        return self._meme_sender.action(self._referee.states, self._referee.actions)

    def meme_belief(self) -> Belief:
        """Return the posterior that MEME's receiver has after the steps so far."""
        return self._referee.meme_reader().belief()

    def render(self) -> Any:
        """Render the base environment."""
        return self._rules.env.render()

    def close(self) -> None:
        """Close the base environment."""
        self._rules.env.close()

    def _player_to_move(self) -> str:
        return RECEIVER if self._phase == _GUESS else SENDER

    def _observations(self, state: Any) -> ByPlayer:
        states, actions = self._referee.states, self._referee.actions
        action = actions[-1] if actions else self._placeholders[SENDER]
        receiver_observation = {
            "state": snapshot(states[-1]),
            "action": _member_of(self.action_spaces[SENDER], action),
            "phase": np.int64(self._phase),
        }
        if self._rules.states_only:
            del receiver_observation["action"]
        sender_observation = {"state": state, "message": self._referee.message.copy()}
        return {SENDER: sender_observation, RECEIVER: receiver_observation}


class _MemeSender:
    """Follows one episode's record, so that its user need not report what was executed."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._steps = 0
        self._action: Any = None

    def action(self, states: list[Any], actions: list[Any]) -> Any:
        """Return the action for the last state. Asking twice gives the same one."""
        if len(actions) > self._steps:
            raise McgError(
                f"MEME's sender must play every step of an episode, and missed step {self._steps}"
            )
        if len(actions) == self._steps:
            if actions:
                before, after = snapshot(states[-2]), snapshot(states[-1])
                self._sender.observe(before, actions[-1], next_observation=after)
            self._action = self._sender.act(snapshot(states[-1]))
            self._steps += 1
        return snapshot(self._action)


def _checked_player(agent: str) -> str:
    if agent not in PLAYERS:
        raise McgError(f"the agents are {SENDER!r} and {RECEIVER!r}, not {agent!r}")
    return agent


def _member_of(space: gym.Space[Any], action: Any) -> Any:
    """Return a copy of the sender's action in the space's own type.

    A receiver must see no more than was executed: not how an action was spelt, nor how far it lay
    beyond a bound to which the environment clips it.
    """
    is_float = isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating)
    member = np.asarray(action, space.dtype) if is_float else action
    if member not in space:
        raise McgError(f"the sender's action must be in {space}, not {action!r}")
    return copy.deepcopy(member) if space.dtype is None else np.array(member, space.dtype)[()]


def _fixed_member(space: gym.Space[Any]) -> Any:
    """Return a placeholder, for an action that is ignored."""
    space = copy.deepcopy(space)
    space.seed(0)
    return space.sample()
