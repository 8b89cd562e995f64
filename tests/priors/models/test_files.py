import importlib.util
import shutil

import numpy as np
import pytest
import torch
import transformers
from stored import GOLDEN
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

import mcg
from mcg import McgError
from mcg.priors import LanguageModel
from mcg.priors.models import Vocabulary, load_checkpoint

RELEASED = GOLDEN / "priors" / "misread"


def test_a_stored_head_is_used_as_transformers_uses_it(own_head):
    default = transformers.AutoModelForCausalLM.from_pretrained(own_head, dtype=torch.float64)
    expected = default(torch.tensor([[0, 5, 9]])).logits[0].detach()
    found = load_checkpoint(str(own_head)).network.logits((0, 5, 9), 3)
    np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)


def test_a_gguf_file_ignores_its_neighbours(crowded_gguf, tmp_path):
    alone = LanguageModel(shutil.copy(crowded_gguf, tmp_path)).describe()
    assert LanguageModel(crowded_gguf).describe() | {"name": alone["name"]} == alone
    assert (alone["fingerprint"], alone["tokenizer"]) == ("951147b025eeef02", "69be598e2d795b2a")


@pytest.mark.parametrize("name", ["own_head", "crowded_gguf"])
def test_what_was_sent_while_files_were_misread_is_still_read(name, request):
    model = request.getfixturevalue(name)
    assert mcg.receive(RELEASED / f"{name}.npz", prior=model).message == " the the the"
    cover = (RELEASED / f"{name}.txt").read_text("utf-8")
    assert mcg.stego.reveal(cover, model=model, prior=model) == " the"


@pytest.mark.filterwarnings("ignore:.* not a causal language model")
def test_a_cover_that_rests_on_a_wrong_cache_is_still_read(bert):
    cover = (RELEASED / "bert.txt").read_text("utf-8")
    assert mcg.stego.reveal(cover, model=bert, coupler="interval") == "Hi"


def test_what_was_sent_before_a_gguf_file_had_neighbours_is_still_read(crowded_gguf):
    assert mcg.receive(RELEASED / "lone_gguf.npz", prior=crowded_gguf).message == " the the the"
    cover = (RELEASED / "lone_gguf.txt").read_text("utf-8")
    assert mcg.stego.reveal(cover, model=crowded_gguf) == " the"


@pytest.mark.parametrize("name", ["own_head", "crowded_gguf"])
def test_new_messages_use_the_right_files(name, request):
    model = request.getfixturevalue(name)
    trajectory = mcg.load("CodeCart", prior=model).send(" the the the", seed=0)
    assert (
        trajectory.header["prior"] != mcg.Trajectory.load(RELEASED / f"{name}.npz").header["prior"]
    )
    assert mcg.receive(trajectory, prior=model).message == " the the the"


def test_a_sentencepiece_folder_names_the_extra_that_it_needs(llama, tmp_path):
    if importlib.util.find_spec("sentencepiece"):
        pytest.skip("the extra is installed")
    folder = shutil.copytree(llama, tmp_path / "model")
    (folder / "tokenizer.json").unlink()
    (folder / "tokenizer.model").write_bytes(b"\n\x0e\n\x05<unk>\x15\0\0\0\0\x18\x02")
    with pytest.raises(McgError, match=r"tokenizer.model needs .*\[sentencepiece\]"):
        LanguageModel(folder)


def marked_tokenizer(style):
    if style == "ends":
        pieces = ["<end>", "ta", "ke</w>", "me</w>", ".</w>"]
        model = models.BPE(dict(zip(pieces, range(5), strict=True)), [], end_of_word_suffix="</w>")
    else:
        pieces = ["<end>", "ta", "##ke", "me", "##."]
        model = models.WordPiece(dict(zip(pieces, range(5), strict=True)), unk_token="<end>")
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.decoder = decoders.BPEDecoder() if style == "ends" else decoders.WordPiece()
    tokenizer.add_special_tokens(["<end>"])
    return tokenizer


@pytest.mark.parametrize("style", ["ends", "parts"])
def test_word_marks_read_as_the_tokenizer_decodes_them(style):
    tokenizer, tokens = marked_tokenizer(style), [0, 1, 2, 3, 4, 1, 1, 2]
    pieces = Vocabulary(tokenizer, 5).readable
    assert b"".join(pieces[token] for token in tokens).decode().strip() == tokenizer.decode(tokens)


def test_covers_hold_no_word_marks_and_those_that_did_are_still_read(edited_model):
    def mark_ends(tokenizer):
        tokenizer["model"] |= {"end_of_word_suffix": "</w>", "merges": []}
        ids = tokenizer["model"]["vocab"]
        tokenizer["model"]["vocab"] = {
            (f"{text[1:]}</w>" if text[0] == "Ġ" else text): token for text, token in ids.items()
        }

    model = edited_model("tokenizer.json", mark_ends)
    cover = mcg.stego.hide("Hello", model=model)
    assert " " in cover
    assert "</w>" not in cover
    assert mcg.stego.reveal(cover, model=model) == "Hello"
    old = (RELEASED / "word_marks.txt").read_text("utf-8")
    assert "</w>" in old
    assert mcg.stego.reveal(old, model=model) == "Hello"
