"""Recognising TorchScript files, which are code and so cannot be played portably."""

import zipfile
from contextlib import suppress
from pathlib import Path

from mcg._utils.errors import McgError


def refuse_torchscript(path: Path) -> None:
    """If `torch.jit.save` wrote this file, raise an `McgError` that says how to convert it."""
    names: list[str] = []
    # A file that is no sound archive is left for its own reader to report.
    unsound = OSError, ValueError, NotImplementedError, zipfile.BadZipFile
    with suppress(*unsound), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    # `torch.save` writes an archive too, but without this member.
    if any(name.partition("/")[2] == "constants.pkl" for name in names):
        target = path.with_name(f"{path.stem}-exported.onnx")
        raise McgError(
            f"{path} is a TorchScript file, which cannot be played as it is. Export it to ONNX, "
            "with SHAPE as the shape of one observation, and name the new file: "
            f"import torch; policy = torch.jit.load({str(path)!r}, map_location='cpu').eval(); "
            f"torch.onnx.export(policy, (torch.zeros(1, *SHAPE),), {str(target)!r}, dynamo=False)"
        )
