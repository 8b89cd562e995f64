"""What the two sides of a cover text agree on, and how a message becomes symbols under it."""

from collections.abc import Sequence
from dataclasses import dataclass

from mcg._utils.errors import McgError
from mcg._utils.files import PathLike
from mcg.codes import (
    CipherCode,
    Code,
    Compressed,
    Key,
    Message,
    Payload,
    arithmetic_decode,
    arithmetic_encode,
    code_for,
)
from mcg.coupling import CouplerConfig, CouplerLike
from mcg.priors import LanguageModel, PriorLike, load_prior, prior_variants


@dataclass(frozen=True)
class Scheme:
    """What the two sides agree on beforehand, since the text has no header.

    Attributes:
        key: The secret, if there is one.
        model: The cover model.
        config: The coupler.
        code: Gives the symbols that are coupled.
        compressor: The prior under which a message is compressed before it is encrypted.
    """

    key: Key | None
    model: LanguageModel
    config: CouplerConfig
    code: Code
    compressor: LanguageModel | None

    @classmethod
    def variants(
        cls,
        key: Key | PathLike | None,
        model: PriorLike,
        prior: PriorLike,
        coupler: CouplerLike,
        block_bits: int,
        version: int,
    ) -> list["Scheme"]:
        """Return a scheme for each way to load the models' files. Only format 1 has several."""
        config = CouplerConfig(coupler).for_steganography()
        codes: list[Code]
        compressor = None
        if key is None:
            priors = prior_variants(load_prior(prior), version)
            codes = [code_for(each, config, block_bits, version=version) for each in priors]
        else:
            key = key if isinstance(key, Key) else Key.load(key)
            codes = [CipherCode(key, block_bits)]
            compressor = None if prior is None else load_prior(prior)
        cover_model = load_prior(model)
        if cover_model is None:
            raise McgError("the cover must be a language model, not bytes")
        covers = prior_variants(cover_model, version)
        return [cls(key, cover, config, code, compressor) for cover in covers for code in codes]

    def compressed(self, payload: Payload) -> Payload:
        """Return what `code` is to encode: the payload, compressed if that makes it shorter."""
        if self.compressor is None:
            return payload
        # The cipher's tag vouches for the bytes, but only this check tells a wrong prior.
        data = arithmetic_encode(payload, self.compressor, len(payload.data) - 1, with_check=True)
        return payload if data is None else Compressed(data, is_text=False)

    def message(self, symbols: Sequence[int]) -> Message:
        """Return the message of symbols that `code` has verified."""
        payload, _ = self.code.decode(symbols)
        if not isinstance(payload, Compressed):
            return payload.message()
        if self.compressor is None:
            raise McgError(
                "the key is right, but the message is compressed under a prior; "
                "pass the sender's as --prior, or as prior= in Python"
            )
        payload, is_verified = arithmetic_decode(payload.data, self.compressor)
        if not is_verified:
            raise McgError("the key is right, but the prior, its prompt or a setting of it is not")
        return payload.message()
