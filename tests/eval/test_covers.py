import numpy as np
import pytest

from mcg import McgError
from mcg.eval import cover_departures, cover_efficiency, cover_trials, stego_trials
from mcg.priors import LanguageModel, UniformBytes
from mcg.stego import reveal


def test_covers_of_a_tiny_model(toy):
    model = LanguageModel(toy)
    assert 0.98 < cover_efficiency(model, "interval", samples=1)["used"] < 1.01
    bits = {row["departure"]: row["bits_a_token"] for row in cover_departures(model, samples=2)}
    assert bits["no fragile tokens"] == pytest.approx(0, abs=1e-12)  # It has none.
    assert 0 < bits["snapping"] < 1e-4 < bits["no end marker"]


def test_whole_covers_are_read_and_waste_a_few_bits(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)
    models = [LanguageModel(prompt=prompt) for prompt in ("It was late.", "She said")]
    rows = list(cover_trials(models, size=2))
    assert [row["index"] for row in rows] == [0, 1]
    for row in rows:
        assert (row["read"], row["message_bits"], row["ciphertext_bits"]) == (True, 16, 8 * 33)
        assert 0 < row["information_bits"] - row["ciphertext_bits"] < 16
        assert row["entropy_bits"] == pytest.approx(row["information_bits"], rel=0.3)
        assert row["carrying_tokens"] <= row["tokens"] <= row["passes"]


def test_a_cover_that_cannot_be_read_is_counted(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)

    def reveal_a_cut_text(text, *arguments, **options):
        return reveal(text[1:], *arguments, **options)

    monkeypatch.setattr("mcg.eval._covers.reveal", reveal_a_cut_text)
    [row] = cover_trials([LanguageModel()], size=1)
    assert not row["read"]


def test_merging_is_refused_for_a_coupler_that_cannot():
    with pytest.raises(McgError, match="only the IMEC couplers merge"):
        stego_trials(UniformBytes(1), UniformBytes(2), "interval", merge=True)
