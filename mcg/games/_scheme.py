"""What a sender and its receiver agree on, and how a message becomes symbols under it."""

import secrets
from dataclasses import dataclass
from functools import partial

from mcg._portable import Keystream
from mcg._utils.errors import McgError
from mcg.agents import Agent
from mcg.codes import CipherCode, Code, Key, Message, Payload, WhitenedCode, code_for
from mcg.coupling import CouplerConfig, CouplerLike
from mcg.envs import GameSetup
from mcg.meme import FORMAT_VERSION, Channel, Header, Receiver, RecordingSender
from mcg.priors import BYTES, LanguageModel, PriorLike, load_prior, prior_header
from mcg.priors.models import DEFAULT_MODEL


@dataclass(frozen=True)
class Scheme:
    """All but the agent and the seed.

    Attributes:
        channel: What the receiver sees.
        config: The coupler.
        model: The prior, or None for uniform bytes.
        key: The secret, if there is one.
        is_whitened: Whether the code's symbols are whitened before they are coupled.
        version: The trajectory's format.
    """

    channel: Channel
    config: CouplerConfig
    model: LanguageModel | None
    key: Key | None
    is_whitened: bool
    version: int = FORMAT_VERSION

    @classmethod
    def of(
        cls, channel: Channel, coupler: CouplerLike, prior: PriorLike, key: Key | None, whiten: bool
    ) -> "Scheme":
        """Apply the options of `load`, and refuse those that could have no effect."""
        config = channel.coupler(coupler)
        # FIMEC sends scrambled bytes, which are a sample from its prior already.
        needs_whitening = config.needs_whitening and not config.is_factored
        if not whiten and not needs_whitening:
            raise McgError(
                f"with {config.name}, every message follows the policy anyway, so --no-whiten "
                "(whiten=False) has no effect"
            )
        if key is not None:
            config = config.for_steganography()
        elif config.is_factored and prior not in (None, DEFAULT_MODEL, BYTES):
            raise McgError(
                f"{config.name} sends bytes, so a language model and its settings have no effect; "
                "leave out the prior, or use arimec"
            )
        model = None if key is not None and prior is None else load_prior(prior)
        return cls(channel, config, model, key, bool(whiten) and needs_whitening)

    def sender(
        self, setup: GameSetup, message: Message, seed: int, as_stored: bool
    ) -> RecordingSender:
        """Return a sender of one message."""
        config = self.config.seeded(seed)
        # The seed is public, so under a key it must not predict the sender's own draws.
        secret = None if self.key is None else secrets.token_bytes()
        code = self._code(config, secret)
        symbols = code.encode(Payload.of(message))
        return RecordingSender(
            *(setup.agent, config, code.space(), symbols, self.channel, secret),
            header_for=partial(self._header, setup, seed),
            observations=setup.agent_observations,
            as_stored=as_stored,
        )

    def receiver(self, agent: Agent, seed: int) -> Receiver:
        """Return a receiver that has seen nothing yet."""
        config = self.config.seeded(seed)
        return Receiver(agent, config, self._code(config), self.channel)

    def _code(self, config: CouplerConfig, secret: bytes | None = None) -> Code:
        code: Code
        if self.key is None:
            scrambles = not self.is_whitened
            code = code_for(self.model, config, version=self.version, scrambles=scrambles)
        else:
            code = CipherCode(self.key, prior=self.model)
        if not self.is_whitened:
            return code
        return WhitenedCode(code, config.seed, Keystream(secret or config.seed, "point").random)

    def _header(self, setup: GameSetup, seed: int, fingerprint: str) -> Header:
        """Describe a sender. Nothing here depends on the message."""
        agent = setup.agent
        return {
            "format_version": self.version,
            "game": setup.name,
            "coupler": self.config.name,
            "seed": seed,
            "whitened": self.is_whitened,
            "keyed": self.key is not None,
            "noise": self.channel.noise,
            "states_only": self.channel.states_only,
            "agent": {"name": agent.name, "fingerprint": fingerprint, **agent.header_entries()},
            "prior": prior_header(self.model),
        }
