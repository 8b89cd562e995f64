"""The distortions by name, with the strengths that each takes."""

from collections.abc import Iterable
from typing import NamedTuple

from mcg._utils.errors import McgError
from mcg.watching import View


class _Strengths(NamedTuple):
    """The strengths that `all` stands for, the first being the default, and their bounds."""

    usual: tuple[float, ...] = (0,)
    least: float = 0
    most: float = 0


_VIDEO = {
    "none": _Strengths(),
    "mirror": _Strengths(),
    "rotate": _Strengths((10, 90), 0, 360),
    "resize": _Strengths((0.55,), 0.05, 4),
    "perspective": _Strengths((0.5,), 0, 0.9),
    "crop": _Strengths((0.85, 0.71), 0.05, 1),
    "brightness": _Strengths((0.5, 1.5), 0, 10),
    "contrast": _Strengths((0.5, 1.5), 0, 10),
    "saturation": _Strengths((0.5, 1.5), 0, 10),
    "hue": _Strengths((0.25,), 0, 1),
    "grey": _Strengths(),
    "blur": _Strengths((9,), 1, 99),
    "crf": _Strengths((30, 40, 50), 0, 51),
    "caption": _Strengths(),
    "window": _Strengths(),
    "tripod": _Strengths((360,), 120, 2160),
    "handheld": _Strengths((360,), 120, 2160),
}
_STATES = {
    "none": _Strengths(),
    "noise": _Strengths((0.1,), 0, 10),
    "drop": _Strengths((0.02,), 0, 0.9),
}


class Distortion(NamedTuple):
    """A kind of distortion, and its strength if it has one."""

    kind: str
    strength: float

    def __str__(self) -> str:
        has_strength = (_VIDEO | _STATES)[self.kind].most
        return f"{self.kind}-{self.strength:g}" if has_strength else self.kind


def distortions_named(names: Iterable[str], view: View) -> list[Distortion]:
    """Parse names such as "mirror", "crop-0.85" and "all"."""
    table = _VIDEO if view == "video" else _STATES
    found = []
    for name in names:
        kind, dash, given = name.partition("-")
        if name == "all":
            found += [Distortion(kind, float(each)) for kind in table for each in table[kind].usual]
            continue
        if kind not in table:
            raise McgError(f"{name!r} is no distortion of {view}; choose from {', '.join(table)}")
        usual, least, most = table[kind]
        is_number = given.replace(".", "", 1).isdecimal()
        if dash and not (most and is_number and least <= float(given) <= most):
            takes = f"a strength from {least:g} to {most:g}" if most else "no strength"
            raise McgError(f"the distortion {kind} takes {takes}, so {name!r} is not one")
        found.append(Distortion(kind, float(given or usual[0])))
    return list(dict.fromkeys(found))
