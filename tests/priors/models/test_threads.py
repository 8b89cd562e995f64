import copy
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import mcg
from mcg._utils.files import data_folder
from mcg.priors import LanguageModel
from mcg.priors.models import load_checkpoint


@pytest.fixture
def together():
    """A `map` in four threads that take very short turns."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        yield lambda function, items: list(pool.map(function, items))
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("folder", ["english", "llama"], indirect=True)
def test_threads_that_share_a_model_get_its_own_probabilities(folder, together):
    texts = [range(first, first + 12) for first in (300, 400, 500, 600)]
    expected = [LanguageModel(folder, top_k=None, length=12).evaluate(text) for text in texts]
    shared = LanguageModel(folder, top_k=None, length=12)

    def stepwise(text):
        return [shared.conditional(text[:length]) for length in range(12)], shared.evaluate(text)

    assert [found for _, found in together(stepwise, texts)] == expected


def test_threads_that_share_a_cover_model_write_readable_covers(together):
    model, messages = LanguageModel(prompt="She said"), ["one", "two", "three", "four"]
    covers = together(lambda text: mcg.stego.hide(text, model=model, prior=model), messages)
    assert [mcg.stego.reveal(cover, model=model, prior=model) for cover in covers] == messages


def test_a_prompt_does_not_disturb_another_threads_message(together):
    vocabulary, text = load_checkpoint("english").vocabulary, "<|endoftext|>"
    expected = [[0], vocabulary.encode(text.encode())]
    tasks = [lambda: vocabulary.prompt(text), lambda: vocabulary.encode(text.encode())]
    assert together(lambda task: task(), tasks * 300) == expected * 300


def test_threads_that_load_at_once_get_one_copy(together, tmp_path):
    folder = str(shutil.copytree(data_folder("priors") / "english", tmp_path / "model"))
    assert len(set(map(id, together(load_checkpoint, [folder] * 4)))) == 1


@pytest.mark.parametrize("folder", ["english", "llama"], indirect=True)
def test_a_model_in_use_can_be_copied(folder):
    model = LanguageModel(folder, prompt="<|endoftext|>It")
    expected = model.conditional([300])
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (other.conditional([300]) == expected).all()
        assert other.predictor.vocabulary._tokenizer.encode_special_tokens
