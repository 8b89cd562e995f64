import math

from mcg.priors import LanguageModel
from mcg.priors.models._checkpoint import load_checkpoint


def test_a_trained_prior_learns_its_text_however_the_file_was_saved(cli, refused, tmp_path):
    lines = ["The café is closed today.", "Bring the señor his hat."] * 20
    options = "--steps", 40, "--layers", 1, "--width", 32, "--vocabulary", 300
    (tmp_path / "clean.txt").write_text("\n".join(lines), "utf-8")
    (tmp_path / "wide.txt").write_bytes("\r\n\r\n".join(lines).encode("utf-16"))
    (tmp_path / "legacy.txt").write_text("\n".join(lines), "cp1252")
    assert cli("train-prior", "clean.txt", "-o", "clean", *options)[0] == 0
    assert cli("train-prior", "wide.txt", "-o", "wide", *options)[0] == 0
    assert load_checkpoint("clean").fingerprint == load_checkpoint("wide").fingerprint
    assert "line 1: byte 0xe9" in refused("train-prior", "legacy.txt", "-o", "legacy")
    assert "already exists" in refused("train-prior", "clean.txt", "-o", "clean")

    tokens = load_checkpoint("clean").vocabulary.encode(lines[0].encode())
    likelihood = LanguageModel("clean", length=len(tokens), top_k=None).evaluate(tokens)
    assert likelihood > 0.5 * len(tokens) * math.log(1 / 300)
    cli("send", "CodeCart", lines[0], "-o", "run.npz", "--prior", "clean", "--seed", 0)
    assert cli("receive", "run.npz")[1] == lines[0].encode()
