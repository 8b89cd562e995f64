"""The real GPT-2, and other models from the real hub."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from huggingface_hub import constants
from stored import GOLDEN, KEY_FILE

import mcg
from mcg import McgError
from mcg.priors import LanguageModel
from mcg.priors.models import load_checkpoint

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("real_hub")]

# Made at commit bbf54e1, with the models' long ids.
SENT, COVERS = GOLDEN / "trajectories" / "gpt2", GOLDEN / "covers" / "gpt2"
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."
OTHER_INSTRUCTIONS = {"NUMBA_CPU_NAME": "generic"}


def command(*arguments, **variables):
    line = [sys.executable, "-m", "mcg", *map(str, arguments)]
    done = subprocess.run(line, env=os.environ | variables, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("name", ["gpt2", "distilgpt2"])
def test_logits_match_transformers(name):
    checkpoint = load_checkpoint(name)
    text = "<|endoftext|>The minimum-entropy coupling of two distributions, déjà vu:\n\n  x = 1"
    tokens = tuple(checkpoint.vocabulary.prompt(text))
    theirs = transformers.AutoModelForCausalLM.from_pretrained(checkpoint.path, dtype=torch.float64)
    expected = theirs(torch.tensor([tokens])).logits[0].detach()
    found = checkpoint.network.fork().logits(tokens, len(tokens))
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["gpt2.arimec", "gpt2.interval", "distilgpt2.arimec"])
def test_golden_trajectory(name):
    assert mcg.receive(SENT / f"{name}.npz").message == MESSAGE


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_golden_trajectory_in_8_bits(coupler):
    assert mcg.receive(SENT.parent / "int8" / f"gpt2.{coupler}.npz").message == MESSAGE


def test_a_send_repeats_the_golden_trajectory():
    golden = mcg.Trajectory.load(SENT / "gpt2.arimec.npz")
    sent = mcg.load("CodeCart", prior="gpt2", whiten=False).send(MESSAGE, seed=0)
    assert np.array_equal(sent.actions, golden.actions)


def test_golden_covers():
    keyed, plain = ((COVERS / name).read_text("utf-8") for name in ("keyed.txt", "linguistic.txt"))
    assert mcg.stego.reveal(keyed, KEY_FILE, model="gpt2") == MESSAGE
    assert mcg.stego.reveal(plain, model="gpt2", prior="gpt2") == MESSAGE


@pytest.mark.parametrize("version", [2, 3])
def test_golden_covers_of_the_whole_vocabulary(version):
    """Format 3 came after that commit."""
    text = (COVERS / f"whole.format-{version}.txt").read_text("utf-8")
    model = mcg.priors.LanguageModel("distilgpt2", prompt="It was late.", top_k=None)
    assert mcg.stego.reveal(text, KEY_FILE, model=model, coupler="interval") == "Noon."


def test_a_saved_copy_reads_old_and_new_trajectories(tmp_path):
    original = load_checkpoint("gpt2").path
    transformers.AutoModelForCausalLM.from_pretrained(original).save_pretrained(tmp_path)
    transformers.AutoTokenizer.from_pretrained(original).save_pretrained(tmp_path)
    assert mcg.receive(SENT / "gpt2.arimec.npz", prior=tmp_path).message == MESSAGE
    trajectory = mcg.load("CodeCart", prior=tmp_path).send("Noon.", seed=0)
    assert mcg.receive(trajectory, prior="gpt2").message == "Noon."


@pytest.mark.parametrize("prior", ["gpt2", "gpt2:int8"])
def test_a_receiver_with_an_empty_cache_and_other_instructions(prior, tmp_path):
    path = tmp_path / "run.npz"
    command("send", "CodeCart", MESSAGE, "--prior", prior, "--seed", 1, "-o", path)
    empty = dict.fromkeys(["HF_HUB_CACHE", "XDG_CACHE_HOME"], str(tmp_path / "empty"))
    done = command("receive", path, **empty, **OTHER_INSTRUCTIONS)
    assert done.stdout.strip() == MESSAGE
    assert "Downloading the language model openai-community/gpt2 (549 MB)" in done.stderr


def test_1000_characters_through_pong(tmp_path):
    sentences = Path(__file__).parents[3] / "eval" / "data" / "everyday.txt"
    message = " ".join(sentences.read_text("utf-8").splitlines())[:999] + "."
    trajectory = mcg.load("CodePong", prior="gpt2").send(message, seed=0)
    assert trajectory.returns == [21]
    trajectory.save(tmp_path / "run.npz")
    assert command("receive", tmp_path / "run.npz", **OTHER_INSTRUCTIONS).stdout.strip() == message


def test_the_demo(cli):
    status, output, _ = cli("demo", "Noon.", "--prior", "distilgpt2")
    assert status == 0
    assert b"Received 'Noon.'" in output


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("google-t5/t5-small", "t5 is an encoder-decoder model"),
        ("distilbert/distilbert-base-uncased", "cannot continue a text"),
        ("dslim/bert-base-NER", "BertForTokenClassification, with no head"),
        ("sentence-transformers/all-MiniLM-L6-v2", "BertModel, with no head"),
    ],
)
def test_other_kinds_of_model_are_refused_before_their_weights_come(
    name, cause, tmp_path, monkeypatch
):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(McgError, match=cause):
        LanguageModel(name)
    assert not list(tmp_path.rglob("*.safetensors"))
