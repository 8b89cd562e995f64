"""Models that are known by name, and fixed to one revision and to their files' hashes.

A trajectory may name only these for download. Their files hold no code, and cannot be swapped.
"""

from typing import NamedTuple


class PinnedModel(NamedTuple):
    """A model on the Hugging Face hub.

    Attributes:
        name: Its short name, which is also its old id on the hub.
        repository: Its id there.
        revision: The commit that is downloaded.
        megabytes: The size of that download.
        files: The SHA-256 of each file that is loaded, in hexadecimal.
        weights: Its `Checkpoint.weights_fingerprint`, which a copy in other files shares.
    """

    name: str
    repository: str
    revision: str
    megabytes: int
    files: dict[str, str]
    weights: str


# The SHA-256 of the tokenizer that both models have.
_GPT2_TOKENIZER = "8414cab924d8b9b33013f0d221c5862f365ee9be39c5c2bfae8a5a9e970478a6"

PINNED_MODELS = (
    PinnedModel(
        name="gpt2",
        repository="openai-community/gpt2",
        revision="607a30d783dfa663caf39e06633721c8d4cfcd7e",
        megabytes=549,
        files={
            "config.json": "0daed7749b4f02b8f76240d5444551d7b08712dab4d0adb8239c56ba823bb7b4",
            "tokenizer.json": _GPT2_TOKENIZER,
            "model.safetensors": "248dfc3911869ec493c76e65bf2fcf7f615828b0254c12b473182f0f81d3a707",
        },
        weights="b3c3797ea5391b0e",
    ),
    PinnedModel(
        name="distilgpt2",
        repository="distilbert/distilgpt2",
        revision="2290a62682d06624634c1f46a6ad5be0f47f38aa",
        megabytes=354,
        files={
            "config.json": "4ec5947c1d59fee6212cdf3b0ec1a53eac02092554c5ff0a733488cbd2c64f3a",
            "tokenizer.json": _GPT2_TOKENIZER,
            "model.safetensors": "e1ff18884359fe8beb795a5f414feb85a6ce3d929ad019c0d958c039d2b94a1b",
        },
        weights="4fe5007321d96547",
    ),
)


def pinned_model(name: str) -> PinnedModel | None:
    """Return the model that has this name or id, unless the name asks for another revision."""
    repository, at, revision = name.partition("@")
    for model in PINNED_MODELS:
        if repository in (model.name, model.repository) and (not at or revision == model.revision):
            return model
    return None
