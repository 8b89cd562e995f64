"""Folders as saving and fine-tuning leave them."""

import shutil
import warnings

import pytest
import transformers
from safetensors.numpy import load_file, save_file
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg._utils.files import data_folder
from mcg.priors import LanguageModel

ENGLISH = data_folder("priors") / "english"
# Made at commit bbf54e1, which ignored the adapter.
RELEASED = GOLDEN / "priors" / "adapter"


def with_adapter(folder):
    shutil.copytree(ENGLISH, folder)
    (folder / "adapter_config.json").write_text('{"peft_type": "LORA"}')
    (folder / "adapter_model.safetensors").write_bytes(b"changes")
    return folder


def with_weights(folder, edit):
    shutil.copytree(ENGLISH, folder)
    weights = edit(load_file(folder / "model.safetensors"))
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


@pytest.mark.parametrize("options", [{}, {"max_shard_size": "2MB"}])
def test_a_saved_copy_is_the_same_prior(tmp_path, options):
    """The copy is in float32, and the sharded one is run by transformers."""
    model = transformers.AutoModelForCausalLM.from_pretrained(ENGLISH, dtype="float32")
    model.save_pretrained(tmp_path, **options)
    shutil.copy(ENGLISH / "tokenizer.json", tmp_path)
    for sender, receiver in [("english", tmp_path), (tmp_path, "english")]:
        trajectory = mcg.load("CodeCart", prior=sender).send("Hi", seed=0)
        assert mcg.receive(trajectory, prior=receiver).message == "Hi"


def test_a_change_that_no_short_text_shows_makes_another_prior(tmp_path):
    def change_last_position(weights):
        weights["transformer.wpe.weight"][-1, 0] += 1
        return weights

    trajectory = mcg.load("CodeCart").send("Hi", seed=0)
    with pytest.raises(McgError, match="the prior differs"):
        mcg.receive(trajectory, prior=with_weights(tmp_path / "model", change_last_position))


def test_an_adapter_is_refused_with_or_without_its_base(tmp_path):
    folder = with_adapter(tmp_path / "model")
    with pytest.raises(McgError, match=r"adapter .* merge_and_unload"):
        LanguageModel(folder)
    for name in ("config.json", "model.safetensors"):
        (folder / name).unlink()
    with pytest.raises(McgError, match=r"adapter .* merge_and_unload"):
        LanguageModel(folder)


def test_what_was_sent_while_an_adapter_was_ignored_is_still_read(tmp_path, cli):
    folder = with_adapter(tmp_path / "model")
    assert mcg.receive(RELEASED / "run.npz", prior=folder).message == "Hi"
    options = "--model", folder, "--top-k", 40
    assert cli("stego", "reveal", RELEASED / "cover.txt", *options)[1].strip() == b"Hi"
    with pytest.raises(McgError, match="adapter"):
        mcg.load("CodeCart", prior=folder)


def test_a_trainers_output_folder_names_its_checkpoints(tmp_path):
    shutil.copytree(ENGLISH, tmp_path / "checkpoint-20")
    with pytest.raises(McgError, match=r"models inside it, such as .*checkpoint-20"):
        LanguageModel(tmp_path)


@pytest.mark.parametrize(
    ("prefix", "cause"),
    [("_orig_mod.", "torch.compile"), ("module.", "DataParallel"), ("lora_A.", "unmerged LoRA")],
)
def test_weights_saved_through_a_wrapper_name_it(tmp_path, prefix, cause):
    def rename(weights):
        return {prefix + name: weight for name, weight in weights.items()}

    with pytest.raises(McgError, match=cause):
        LanguageModel(with_weights(tmp_path / "model", rename))


def test_a_clone_without_git_lfs_is_named(tmp_path):
    folder = shutil.copytree(ENGLISH, tmp_path / "model")
    (folder / "model.safetensors").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(McgError, match="Git LFS pointer"):
        LanguageModel(folder)


def test_a_classifier_is_named(bert):
    config = transformers.AutoConfig.from_pretrained(bert)
    transformers.BertForSequenceClassification(config).save_pretrained(bert)
    with pytest.raises(McgError, match="BertForSequenceClassification, with no head"):
        LanguageModel(bert)


def test_only_a_model_that_is_not_causal_gets_a_warning(bert, llama):
    with pytest.warns(UserWarning, match="not a causal language model"):
        LanguageModel(bert)
    with warnings.catch_warnings(action="error", category=UserWarning):
        LanguageModel(llama)
