import math
import stat
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from marginals import support
from scipy.stats import chisquare

from mcg import McgError
from mcg._legacy.covers import Format1Cover
from mcg.codes._cipher import CipherCode
from mcg.codes._code import Payload
from mcg.coupling import ARIMEC, FIMEC, IntervalCoupling
from mcg.priors import Factored, LanguageModel
from mcg.stego import Key, hide, reveal
from mcg.stego._channel import Cover

KEY = Key(bytes(range(32)))
MESSAGE = "Meet me at noon."


@pytest.fixture(autouse=True)
def seeded_nonces(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)


@pytest.mark.parametrize("key", [KEY, None])
@pytest.mark.parametrize("coupler", ["arimec", "fimec", "interval"])
def test_messages_come_back(key, coupler):
    for message in (MESSAGE, "", b"\0\xff", " é😀\r\n"):
        assert reveal(hide(message, key, coupler=coupler), key, coupler=coupler) == message


@pytest.mark.parametrize("block_bits", [1, 3, 11])
def test_fimec_block_sizes(block_bits):
    options = {"coupler": "fimec", "block_bits": block_bits}
    assert reveal(hide(MESSAGE, KEY, **options), KEY, **options) == MESSAGE


@pytest.mark.parametrize(
    ("coupler", "idle", "cause"),
    [
        ("fimec", {"prior": "english"}, "cannot use a prior"),
        ("fimec-shuffled", {"prior": "english"}, "cannot use a prior"),
        ("arimec", {"block_bits": 4}, "has no blocks"),
        ("interval", {"block_bits": 4, "prior": "english"}, "has no blocks"),
    ],
)
def test_an_idle_option_is_refused_but_opens_the_cover_that_it_gave(coupler, idle, cause):
    with pytest.raises(McgError, match=cause):
        hide("Hi.", coupler=coupler, **idle)
    assert reveal(hide("Hi.", coupler=coupler), coupler=coupler, **idle) == "Hi."


@pytest.mark.parametrize("options", [{"key": KEY}, {"prior": "bytes"}, {"coupler": "fimec"}])
def test_block_bits_apply_wherever_bytes_are_sent(options):
    text = hide("Hi.", block_bits=4, **options)
    assert reveal(text, block_bits=4, **options) == "Hi."
    with pytest.raises(McgError, match="no message found"):
        reveal(text, **options)


def test_the_papers_prompts_and_a_long_message():
    options = {
        "model": LanguageModel(prompt="Here's an innocuous message:", top_k=None),
        "prior": LanguageModel(prompt="Here's a secret message:"),
    }
    assert reveal(hide(MESSAGE * 30, **options), **options) == MESSAGE * 30


@pytest.mark.parametrize("key", [KEY, None])
def test_an_ambiguous_vocabulary(toy, key):
    text = hide(MESSAGE, key, model=toy)
    assert set(text) == {"a", "b"}
    assert reveal(text, key, model=toy) == MESSAGE


@pytest.mark.parametrize("coupler", [ARIMEC, FIMEC, IntervalCoupling])
def test_a_uniform_ciphertext_gives_the_cover_models_tokens(toy, coupler):
    ciphertext, cover = Factored([[0.25] * 4] * 2), LanguageModel(toy, top_k=3, length=3)
    coupling = coupler(ciphertext, cover, seed=0)
    for tokens, expected in support(cover).items():
        found = sum(math.exp(coupling.evaluate(x, tokens)) for x in support(ciphertext))
        assert found == pytest.approx(expected, abs=1e-12)


def byte_channel_texts(model, contexts, length):
    texts = {}
    for text in map(bytes, np.ndindex(*[2] * length)):
        cover, mass = Cover(model, contexts), 1.0
        for letter in text:
            mass *= cover.probabilities()[ord("a") + letter]
            cover.append(ord("a") + letter)
        texts[bytes(cover.text)] = mass
    return texts


def test_the_byte_channel_adds_up_every_tokenisation(toy):
    model, pieces = LanguageModel(toy), {1: b"a", 2: b"b", 3: b"ab"}
    expected = Counter()
    for tokens in np.ndindex(3, 3, 3, 3):
        tokens, mass = [token + 1 for token in tokens], 1.0
        for place, token in enumerate(tokens):
            masses = model.conditional(tokens[:place])
            mass *= masses[token] / masses[1:].sum()
        expected[b"".join(map(pieces.get, tokens))[:4]] += mass
    assert byte_channel_texts(model, 99, 4) == pytest.approx(expected, abs=1e-12)
    assert sum(byte_channel_texts(model, 1, 4).values()) == pytest.approx(1, abs=1e-12)


def test_every_byte_of_a_ciphertext_looks_uniform_under_one_key():
    code = CipherCode(KEY, 8)
    packets = np.array([code.encode(Payload.of(b"\0\0")) for _ in range(2000)])
    for column in packets.T:
        assert chisquare(np.bincount(column >> 4, minlength=16)).pvalue > 1e-4


def test_a_cover_saved_again_by_an_editor(cli):
    KEY.save("key")
    cli("stego", "hide", MESSAGE * 12, "--key", "key", "-o", "cover.txt")
    text = Path("cover.txt").read_bytes().decode()
    assert "\n" in text
    for content in (
        text.encode(),
        (text + "\n").replace("\n", "\r\n").encode("utf-8-sig"),
        (text + "\n").encode("utf-16"),
    ):
        Path("saved.txt").write_bytes(content)
        assert cli("stego", "reveal", "saved.txt", "--key", "key")[1] == MESSAGE.encode() * 12


def test_a_wrong_key_model_or_text_gives_no_output(refused, toy):
    KEY.save("key")
    Key.generate().save("other")
    text = hide(MESSAGE, KEY)
    Path("cover.txt").write_text(text, "utf-8")
    assert "the key" in refused("stego", "reveal", "cover.txt", "--key", "other")
    assert "missing key" in refused("stego", "reveal", "cover.txt")
    assert "model" in refused("stego", "reveal", "cover.txt", "--key", "key", "--model", toy)
    words = text.split(" ")
    edits = [" ".join([*words[:place], "the", *words[place:]]) for place in range(len(words))]
    for edited in [*edits[::5], edits[-1], text[:-1], text + " The end.", ""]:
        with pytest.raises(McgError, match="edited"):
            reveal(edited, KEY)


def test_a_key_file_is_private_and_never_overwritten(cli, refused):
    assert cli("stego", "keygen", "-o", "key")[0] == 0
    content = Path("key").read_bytes()
    assert stat.S_IMODE(Path("key").stat().st_mode) == 0o600
    assert "already exists" in refused("stego", "keygen", "-o", "key")
    assert "never replaced" in refused("stego", "hide", "hi", "--key", "key", "-o", "key")
    assert Path("key").read_bytes() == content
    Path("cut").write_bytes(content[:-9])
    assert "not a key file" in refused("stego", "hide", "hi", "--key", "cut")


def test_a_key_in_place_of_its_file_is_not_repeated(cli, refused):
    cli("stego", "keygen", "-o", "key")
    line = Path("key").read_text().strip()
    secret = line.partition(":")[2]
    for given in (line, secret):
        error = refused("send", "CodeGrid", "hi", "-o", "run.npz", "--key", given)
        assert "the file's name" in error
        assert secret not in error


def test_a_cover_with_no_entropy_is_refused():
    with pytest.raises(McgError, match=r"repeating itself.*no entropy"):
        hide(MESSAGE, KEY, model=LanguageModel(top_k=1))


WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"


@pytest.mark.parametrize("prompt", ["", "It was a quiet evening.", "She said"])
@pytest.mark.parametrize("key", [None, Key(bytes(32))])
def test_a_cover_survives_a_chat_box(prompt, key):
    options = {"model": LanguageModel(prompt=prompt), "coupler": "interval"}
    cover = hide("Hi.", key, **options)
    assert cover[0].isspace() == bool(prompt)
    for text in (cover.strip(), WHITE_SPACE + cover + WHITE_SPACE, cover.replace(" ", "\xa0")):
        assert reveal(text, key, **options) == "Hi."


def test_a_cover_never_holds_a_space_that_revealing_would_rewrite(edited_model):
    def make_a_common_word_a_no_break_space(tokenizer):
        vocabulary = tokenizer["model"]["vocab"]
        vocabulary["Âł"], tokenizer["model"]["merges"] = vocabulary.pop("Ġthe"), []

    model = edited_model("tokenizer.json", make_a_common_word_a_no_break_space)
    chances = []
    for channel in Format1Cover, Cover:
        cover = channel(LanguageModel(model, top_k=None))
        for byte in b"I went to":
            cover.append(byte)
        chances.append(cover.probabilities()[0xC2])
    assert chances[0] > 0.05
    assert chances[1] == 0
