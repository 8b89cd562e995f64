"""What may happen to footage on its way to a reader.

None of it shares code with the augmentation that watchers are trained under. To add a distortion of
video, write its edit in `_edits.py`, and give its name and its strengths in `_names.py`.
"""

from mcg.eval.distortions._applying import distort, distort_states, distort_video
from mcg.eval.distortions._names import Distortion, distortions_named

__all__: list[str] = []
