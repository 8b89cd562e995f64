import numpy as np
import pytest

from mcg import McgError
from mcg.eval import distort
from mcg.eval.watching._distortions import EDITS, distortions_named
from mcg.watching import read_frames, write_video


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("mirror", lambda frame: frame[:, ::-1]),
        ("rotate-90", np.rot90),
        ("crop-0.5", lambda frame: frame[5:15, 10:30]),
        ("brightness-1.5", lambda frame: (frame * 1.5).clip(max=255)),
        ("grey", lambda frame: (frame @ [0.299, 0.587, 0.114])[..., None].repeat(3, axis=2)),
        ("hue-0.333", lambda frame: np.roll(frame, 1, axis=2)),
    ],
)
def test_an_edit(name, wanted):
    rng, [(kind, strength)] = np.random.default_rng(0), distortions_named([name], "video")
    frame = rng.integers(256, size=(20, 40, 3), dtype=np.uint8)
    edited = EDITS[kind](frame, strength, rng)(frame)
    assert np.abs(edited - wanted(frame).astype(float)).mean() < 2


def test_each_distortion_gives_its_own_video(tmp_path):
    frames = np.random.default_rng(0).integers(256, size=(3, 20, 400, 3), dtype=np.uint8)
    write_video(frames, tmp_path / "a.mp4", 15, crf=18)
    names, firsts = list(map(str, distortions_named(["all"], "video"))), set()
    for name in names:
        distort(tmp_path / "a.mp4", tmp_path / "b.mp4", name)
        firsts.add(next(read_frames(tmp_path / "b.mp4"))[1].tobytes())
    assert len(firsts) == len(names) == 24
    with pytest.raises(McgError, match="mirror is not random"):
        distort(tmp_path / "a.mp4", tmp_path / "b.mp4", "mirror", seed=1)
