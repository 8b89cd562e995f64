from pathlib import Path

import pytest

import mcg
from mcg.codes import _text_code
from mcg.priors import LanguageModel
from mcg.priors.models import _compiled, _predictor
from mcg.priors.models._gpt2 import GPT2

SENTENCES = Path(__file__).parents[2] / "eval" / "data" / "everyday.txt"


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_a_sender_scores_its_own_message_in_batches(coupler, monkeypatch):
    forward, passes = GPT2._forward, []
    monkeypatch.setattr(
        GPT2, "_forward", lambda *given: passes.append(given[-1]) or forward(*given)
    )
    mcg.load("CodeCart", coupler=coupler).sender("We went to the house again. " * 10)
    assert sum(passes) > 70
    assert len(passes) == 3


@pytest.mark.parametrize(("kept_bytes", "times"), [(2**28, 1), (0, 2)])
def test_a_message_longer_than_the_predictors_cache_is_scored_once(kept_bytes, times, monkeypatch):
    message = " ".join(SENTENCES.read_text("utf-8").splitlines())[:600]
    expected = mcg.load("CodeCart", coupler="interval").send(message, seed=0)
    forward, passes = GPT2._forward, []
    monkeypatch.setattr(_predictor, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(_text_code, "_KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(
        GPT2, "_forward", lambda *given: passes.append(given[-1]) or forward(*given)
    )
    prior = LanguageModel()
    sent = mcg.load("CodeCart", prior=prior, coupler="interval").send(message, seed=0)
    assert sum(passes) == times * (len(prior.predictor.vocabulary.encode(message.encode())) + 1)
    assert (sent.actions == expected.actions).all()


@pytest.mark.parametrize("spare_slots", [3, 256])
def test_rivals_share_passes_and_change_no_action(spare_slots, monkeypatch):
    message, run, passes = SENTENCES.read_text("utf-8").replace("\n", " ")[:600], GPT2._run, []
    monkeypatch.setattr(GPT2, "_run", lambda *given: passes.append(1) or run(*given))
    monkeypatch.setattr(_compiled, "_SPARE_SLOTS", spare_slots)
    expected = mcg.load("CodeCart", prior=LanguageModel(), whiten=False).send(message, seed=0)
    alone = len(passes)
    monkeypatch.setattr(_compiled, "_LARGE", 0)  # Only a large model's passes are shared.
    sent = mcg.load("CodeCart", prior=LanguageModel(), whiten=False).send(message, seed=0)
    assert (sent.actions == expected.actions).all()
    assert spare_slots == 3 or len(passes) - alone < alone


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
@pytest.mark.parametrize("folder", ["gpt2", "llama"], indirect=True)
def test_other_models_carry_text_around_their_context_length(folder, coupler):
    # Random weights are dearer than bytes, unless the tokens are long.
    game = mcg.load("CodeCart", prior=LanguageModel(folder, temperature=5), coupler=coupler)
    for count in (22, 23, 24, 70):
        message = " something" * count
        trajectory = game.send(message, seed=count)
        assert mcg.receive(trajectory, prior=folder).message == message
        assert len(trajectory) < 5 * len(message) + 500


def test_a_normalising_tokenizer_leaves_the_message_alone(edited_model):
    steps = {"type": "Sequence", "normalizers": [{"type": "NFKC"}, {"type": "Lowercase"}]}
    prior = edited_model("tokenizer.json", lambda tokenizer: tokenizer.update(normalizer=steps))
    message = "Meet Me at the ﬁrst door of the house, and do not be late."
    assert mcg.receive(mcg.load("CodeCart", prior=prior).send(message, seed=0)).message == message
